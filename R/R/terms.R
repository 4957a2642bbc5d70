# The one parser of a formula's terms beyond its fixed effects. The engine's registry says which kinds there are.

# The formula as `fixed`, without such terms, and those as `terms`. Each term is what pyfns.terms.TermSpec holds, with
# its inputs still as expressions. They stay among the variables of `fixed`, so that R's own rules evaluate them.
# Each formula of `others` is one more term. The dot of gp(.) stands for the `available` names that neither the formula
# nor the rest of the call has `used`. The variables that are `optional` may be missing, and have new levels in new data.
split_terms <- function(formula, others = NULL, available = NULL, used = NULL) {
  registry <- ask("registry")
  found <- list()
  take <- function(expression) {
    term <- as_term(expression, registry, environment(formula))
    found <<- c(if (!is.null(term)) list(term), found)
    !is.null(term)
  }
  first <- formula[[3]]
  kept <- list()
  while (is.call(first) && length(first) == 3 && deparse1(first[[1]]) %in% c("+", "-")) {
    if (deparse1(first[[1]]) == "-" || !take(first[[3]])) kept <- c(list(first[-2]), kept)
    first <- first[[2]]
  }
  start <- if (take(first)) 1 else first
  formula[[3]] <- Reduce(function(sum, term) as.call(list(term[[1]], sum, term[[2]])), kept, start)
  groups <- unique(as.character(unlist(lapply(found, `[[`, "groups"))))
  scatter <- argument_terms(others, registry$kinds)
  in_formula <- c(groups, unlist(lapply(c(formula, all_inputs(c(found, scatter))), all.vars)))
  found <- c(lapply(found, without_dot, available, c(used, in_formula)), scatter)
  if (length(found)) {
    ask("check_terms", terms = lapply(found, term_for_engine))
  }
  if (deparse1(formula[[2]]) %in% labels_of(all_inputs(found))) {
    fail("The response ", deparse1(formula[[2]]), " is also a covariate of a term. Take it out of that term.")
  }
  refuse_nested(formula, registry$kinds)
  lenient <- vapply(found, function(term) term$kind %in% registry$takes_missing, NA)
  required <- c(as.list(attr(terms(formula, allowDotAsName = TRUE), "variables"))[-1], all_inputs(found[!lenient]))
  if (length(inputs <- all_inputs(found))) {
    formula[[3]] <- call("+", formula[[3]], call("(", call("-", sum_of(inputs), sum_of(inputs))))
  }
  list(
    fixed = formula, terms = found, groups = groups,
    optional = setdiff(labels_of(all_inputs(found[lenient])), labels_of(required))
  )
}

# A balanced tree, since gp() may have thousands of inputs.
sum_of <- function(parts) {
  half <- seq_len(length(parts) %/% 2)
  if (length(half)) call("(", call("+", sum_of(parts[half]), sum_of(parts[-half]))) else parts[[1]]
}

is_bar <- function(expression) is.call(expression) && deparse1(expression[[1]]) %in% c("|", "||")

# The term that a summand of the formula is, or NULL for a fixed effect.
as_term <- function(expression, registry, env) {
  name <- if (is.call(expression)) deparse1(expression[[1]]) else ""
  if (name == "(" && is_bar(bar <- expression[[2]])) {
    left <- terms(as.formula(call("~", bar[[2]])), allowDotAsName = TRUE)
    if (any(attr(left, "order") > 1) || !is.null(attr(left, "offset")) || "." %in% all.vars(bar[[2]])) {
      fail(
        "Before a |, the formula takes a sum of covariates, with 1 or 0 for the intercept. ",
        "Write it like (1 + depth | vessel), with any product inside I(), as in I(a * b)."
      )
    }
    return(list(
      kind = "|", inputs = lapply(attr(left, "term.labels"), str2lang), groups = if (is.name(bar[[3]])) as.character(bar[[3]]),
      options = list(intercept = attr(left, "intercept") == 1, correlated = deparse1(bar[[1]]) == "|")
    ))
  }
  if (is_bar(expression) || !name %in% registry$kinds) {
    return(NULL)
  }
  arguments <- as.list(expression)[-1]
  keys <- names(arguments) %||% character(length(arguments))
  named <- keys %in% registry$named_inputs[[name]]
  inputs <- unname(arguments[!nzchar(keys)])
  if (name %in% registry$takes_one && identical(labels_of(inputs), "1")) {
    inputs <- list()
  }
  dotted <- name == "gp" & vapply(inputs, starts_with_dot, NA)
  named_inputs <- Filter(Negate(is.null), arguments[named])
  for (input in c(inputs[!dotted], named_inputs)) {
    if ("." %in% all.vars(input)) {
      fail("The term ", deparse1(expression), " has a dot, which only gp(.) and gp(. - a) take. Name its covariates.")
    }
    if (!length(all.vars(input))) {
      fail(
        "The term ", deparse1(expression), " has the constant ", deparse1(input), " as a covariate. ",
        "Name columns without quotes, and give options by name, as in s(depth, k = 5)."
      )
    }
  }
  inputs[!dotted] <- lapply(inputs[!dotted], as_variable)
  option <- function(value) {
    tryCatch(eval(value, env), error = function(error) {
      fail(
        "The term ", deparse1(expression), " has an option that cannot be evaluated: ", conditionMessage(error),
        ". Write out its numbers, and put text in quotes."
      )
    })
  }
  list(
    kind = name, inputs = inputs, named_inputs = lapply(named_inputs, as_variable),
    options = lapply(arguments[nzchar(keys) & !named], option)
  )
}

# Within a term, an operator is arithmetic.
as_variable <- function(expression) {
  operators <- c("+", "-", "*", "/", "^", ":", "(", "%in%", "|", "||")
  if (is.call(expression) && deparse1(expression[[1]]) %in% operators) call("I", expression) else expression
}

all_inputs <- function(terms) unique(unlist(lapply(terms, function(term) c(term$inputs, term$named_inputs)), use.names = FALSE))

labels_of <- function(expressions) vapply(expressions, deparse1, "")

# Refuse a term that is not a summand by itself, such as one in an interaction.
refuse_nested <- function(formula, kinds) {
  parsed <- terms(formula, specials = kinds, allowDotAsName = TRUE)
  variables <- as.list(attr(parsed, "variables"))[-1]
  for (k in setdiff(c(which(vapply(variables, is_bar, NA)), unlist(attr(parsed, "specials"))), 1)) {
    fail(
      "The formula has ", deparse1(variables[[k]]), " within another term. Add it as a term of its own, in brackets if it ",
      "has a bar, as in + (1 + depth | vessel)."
    )
  }
}

# An input goes by the name that model.frame() gives it. But a term's label is the same in every language.
engine_label <- function(input) {
  deparse1(if (is_call_of(input, c("factor", "as.factor")) && length(input) == 2) call("C", input[[2]]) else input)
}

term_for_engine <- function(term) {
  list(
    kind = term$kind, inputs = lapply(term$inputs, engine_label), named_inputs = lapply(term$named_inputs, engine_label),
    groups = as.list(term$groups), options = term$options
  )
}

# The values of the terms' inputs in a model `frame`, or NULL if they have none.
input_columns <- function(terms, frame, rows) {
  inputs <- all_inputs(terms)
  labels <- setNames(labels_of(inputs), vapply(inputs, engine_label, ""))
  column <- function(label) {
    values <- unclass_asis(frame[[label]])
    if (NCOL(values) > 1) {
      fail(label, " has several columns, and a term takes one for each covariate. Give one.")
    }
    # Dates and times count as numbers and text as a factor, as in lm().
    (if (is.character(values) || is.factor(values)) as_labels(as.factor(values), label) else as.double(values))[rows]
  }
  if (length(labels)) list2DF(lapply(labels[!duplicated(names(labels))], column))
}

# The grouping columns, as labels.
group_columns <- function(table, groups, remedy = NULL) {
  require_columns(table, groups, "The formula", remedy)
  if (length(groups)) list2DF(Map(as_labels, table[groups], groups))
}
