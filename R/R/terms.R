# The one parser of a formula's terms beyond its fixed effects. The engine's registry says which kinds there are.

# The formula as `fixed`, without such terms, and those as `terms`. Each term is what pyfns.terms.TermSpec holds, with
# its inputs still as expressions. They stay among the variables of `fixed`, so that R's own rules evaluate them.
split_terms <- function(formula) {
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
  if (length(found)) {
    ask("check_terms", terms = lapply(found, term_for_engine))
  }
  for (input in unique(unlist(lapply(found, inputs_of), use.names = FALSE))) {
    start <- call("+", call("(", call("-", input, input)), start)
  }
  formula[[3]] <- Reduce(function(sum, term) as.call(list(term[[1]], sum, term[[2]])), kept, start)
  refuse_nested(formula, registry$kinds)
  list(fixed = formula, terms = found, groups = unique(as.character(unlist(lapply(found, `[[`, "groups")))))
}

is_bar <- function(expression) is.call(expression) && deparse1(expression[[1]]) %in% c("|", "||")

# The term that a summand of the formula is, or NULL for a fixed effect.
as_term <- function(expression, registry, env) {
  name <- if (is.call(expression)) deparse1(expression[[1]]) else ""
  if (name == "(" && is_bar(bar <- expression[[2]])) {
    left <- terms(as.formula(call("~", bar[[2]])), allowDotAsName = TRUE)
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
  list(
    kind = name, inputs = lapply(unname(arguments[!nzchar(keys)]), as_variable), named_inputs = lapply(arguments[named], as_variable),
    options = lapply(arguments[nzchar(keys) & !named], eval, env)
  )
}

# Within a term, an operator is arithmetic.
as_variable <- function(expression) {
  operators <- c("+", "-", "*", "/", "^", ":", "(", "%in%", "|", "||")
  if (is.call(expression) && deparse1(expression[[1]]) %in% operators) call("I", expression) else expression
}

inputs_of <- function(term) c(term$inputs, term$named_inputs)

# Refuse a term that is not a summand by itself, such as one in an interaction.
refuse_nested <- function(formula, kinds) {
  parsed <- terms(formula, specials = kinds, allowDotAsName = TRUE)
  variables <- as.list(attr(parsed, "variables"))[-1]
  for (k in setdiff(c(which(vapply(variables, is_bar, NA)), unlist(attr(parsed, "specials"))), 1)) {
    fail(
      "The formula has ", deparse1(variables[[k]]), " within another term. Add it as a term of its own, in brackets if it ",
      "has a bar: the only random effects are intercepts by one column, as in + (1 | vessel)."
    )
  }
}

# An input goes by the name that model.frame() gives it.
term_for_engine <- function(term) {
  list(
    kind = term$kind, inputs = lapply(term$inputs, deparse1), named_inputs = lapply(term$named_inputs, deparse1),
    groups = as.list(term$groups), options = term$options
  )
}

# The values of the terms' inputs in a model `frame`, or NULL if they have none.
input_columns <- function(terms, frame, rows) {
  labels <- unique(vapply(unlist(lapply(terms, inputs_of), use.names = FALSE), deparse1, ""))
  column <- function(label) {
    values <- unclass_asis(frame[[label]])
    if (NCOL(values) > 1) {
      fail(label, " has several columns, and a term takes one for each covariate. Give one.")
    }
    (if (is.numeric(values) || is.logical(values)) as.double(values) else as_labels(values, label))[rows]
  }
  if (length(labels)) list2DF(sapply(labels, column, simplify = FALSE))
}

# The grouping columns, as labels.
group_columns <- function(table, groups, remedy = NULL) {
  require_columns(table, groups, "The formula", remedy)
  if (length(groups)) list2DF(Map(as_labels, table[groups], groups))
}
