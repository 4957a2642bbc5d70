# The design matrix, by R's own rules. A design is what new rows need in order to be coded as the fitted ones were.

# The `design`, the `na.action` record, and `y`, `trials`, `X`, `offset` and the `frame` for the `used` rows.
# `split` comes from split_terms(), and `gaps` marks further rows with a missing value. The rows `idle` are left out too.
learn_design <- function(split, table, gaps, na.action, contrasts, family, idle) {
  terms <- terms(split$fixed, data = table)
  variables <- variables_of(terms, table)
  frame <- tryCatch(learn_frame(terms, table, variables, gaps, na.action, split$optional, idle), error = function(error) {
    require_numbers(table[variables])
    fail("Cannot evaluate the formula: ", conditionMessage(error))
  })
  used <- match(row.names(frame), seq_len(nrow(table)))
  if (!length(used)) {
    require_numbers(table[variables])
    fail("Too few rows: none of the ", nrow(table), " is free of missing values. Fill those in, or do without that column.")
  }
  terms <- attr(frame, "terms")
  require_numbers(table[intersect(variables, names(Filter(is.character, frame)))])
  response <- response_of(frame, family)
  screen(table[variables], used, intersect(variables, names(Filter(is.character, frame))))
  xlevels <- .getXlevels(terms, frame)
  xlevels[split$optional] <- NULL
  for (name in names(which(lengths(xlevels) < 2))) {
    fail("The factor ", name, " has only the level '", xlevels[[name]], "' in the rows used. Drop it from the formula.")
  }
  require_few_columns(terms, frame, xlevels)
  X <- model.matrix(terms, blanked(frame, split$optional), contrasts)
  covariates <- intersect(variables, all.vars(delete.response(terms)))
  design <- list(
    terms = terms, xlevels = xlevels, contrasts = attr(X, "contrasts"), columns = as.character(colnames(X)),
    prototypes = table[0, covariates, drop = FALSE], response = if (has_unit(frame[[1]])) frame[[1]][0],
    not_rowwise = not_rowwise(terms, table), specials = split$terms, optional = split$optional
  )
  doubt_rowwise(design)
  list(
    design = design, used = used, na.action = attr(frame, "na.action"), y = response$y, trials = response$trials, X = X,
    frame = frame, offset = offset_in(frame, design), label = names(frame)[1],
    offset_label = paste(names(frame)[attr(terms, "offset")], collapse = " + ")
  )
}

as_formula <- function(formula, env) {
  if (is.character(formula) && length(formula) == 1) {
    formula <- tryCatch(as.formula(formula, env), error = function(error) NULL)
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    fail("`formula` must have a response and covariates, as in `z ~ depth` or `z ~ 1`.")
  }
  count_terms(formula[[3]])
  formula
}

most_terms <- 5000 # pyfns.inputs.sizes.MOST_COLUMNS

# At most how many terms an expression expands to. terms() would take hours over a long product.
count_terms <- function(expression) {
  total <- 0
  while (is.call(expression) && deparse1(expression[[1]]) %in% c("+", "-") && length(expression) == 3) {
    total <- total + count_terms(expression[[3]]) # in a loop, since a sum may be thousands deep
    expression <- expression[[2]]
  }
  operator <- if (is.call(expression)) deparse1(expression[[1]]) else ""
  sizes <- if (operator %in% c("(", "*", ":", "/", "^")) vapply(as.list(expression)[-1], count_terms, 0) else 1
  total <- total + switch(operator,
    "*" = sum(sizes) + prod(sizes),
    ":" = prod(sizes),
    "^" = sum(choose(sizes[1], seq_len(min(sizes[1], if (is.numeric(expression[[3]])) max(expression[[3]], 1))))),
    sum(sizes)
  )
  if (total > most_terms) {
    fail(
      "The formula expands to too many terms: the limit is ", format(most_terms, big.mark = ","),
      ". Join covariates with +, or write (a + b + c)^2 for all their pairs."
    )
  }
  total
}

require_few_columns <- function(terms, frame, xlevels) {
  factors <- attr(terms, "factors")
  widths <- vapply(frame[seq_len(NROW(factors))], NCOL, 0)
  widths[names(xlevels)] <- lengths(xlevels)
  parts <- sapply(colnames(factors), function(term) as.list(unname(widths[factors[, term] > 0])), simplify = FALSE)
  if (getOption("warn") == 0) { # R would hold the warning back until the long fit is over
    old <- options(warn = 1)
    on.exit(options(old))
  }
  ask("require_few_columns", rows = nrow(frame), levels = as.list(lengths(xlevels)), terms = parts)
}

# The columns that the formula uses. As in lm(), it may use objects from its environment too.
variables_of <- function(terms, table) {
  names <- all.vars(terms)
  if (!any(c("$", "@", "::", "function") %in% all.names(terms))) {
    bare <- as.character(Filter(is.name, as.list(attr(terms, "variables"))))
    found <- vapply(names, function(name) {
      value <- get0(name, environment(terms))
      !is.null(value) && !(is.function(value) && name %in% bare)
    }, NA)
    require_columns(table, names[!found], "The formula")
  }
  names <- intersect(names, names(table))
  require_columns(table, names, "The formula")
  names
}

# A model frame with zeros for its `optional` variables, so that R minds neither their gaps nor their levels.
blanked <- function(frame, optional) {
  if (length(optional)) frame[optional] <- list(numeric(nrow(frame)))
  frame
}

learn_frame <- function(terms, table, variables, gaps, na.action, optional, idle) {
  act <- function(whole) {
    frame <- match.fun(na.action %||% na.omit)(blanked(whole, optional))
    frame <- if (all(complete.cases(frame))) frame else na.omit(frame)
    if (length(idle)) frame <- without_rows(frame, idle, nrow(whole))
    if (length(optional)) frame[optional] <- whole[match(row.names(frame), row.names(whole)), optional, drop = FALSE]
    frame
  }
  build <- function(terms) {
    do.call(model.frame, list(terms, table, na.action = act, drop.unused.levels = TRUE, gaps = ifelse(gaps, NA, 0)))
  }
  tryCatch(build(terms), error = function(error) {
    # poly() refuses missing values, until it has learnt its coefficients from the complete rows.
    complete <- complete.cases(blanked(table[variables], intersect(optional, variables)))
    if (all(complete)) stop(error)
    build(attr(model.frame(terms, table[complete, , drop = FALSE], na.action = na.pass), "terms"))
  })
}

# A model frame without further `rows`, which join its record of those left out. There were `count` rows in all.
without_rows <- function(frame, rows, count) {
  kind <- oldClass(attr(frame, "na.action")) %||% "omit"
  frame <- frame[!row.names(frame) %in% rows, , drop = FALSE]
  structure(frame, na.action = structure(setdiff(seq_len(count), as.integer(row.names(frame))), class = kind))
}

# Infinite values are an error. So is text among many numbers, which R would turn into hundreds of levels.
require_numbers <- function(table) {
  is_amount <- function(values) {
    if (!is.character(values)) {
      return(is.numeric(values) && is.null(dim(values)))
    }
    numbers <- suppressWarnings(as.numeric(values[!is.na(values)]))
    mean(!is.na(numbers)) >= 0.5 && length(unique(numbers)) > 20
  }
  amounts <- Filter(is_amount, table)
  if (length(amounts)) {
    ask("require_numbers", columns = list2DF(lapply(amounts, as_numbers)))
  }
}

is_plain_number <- function(values) is.numeric(values) && is.null(dim(values))

# Have the engine look at the `used` rows of numeric columns, and of the `text` columns that become factors.
screen <- function(table, used, text = NULL) {
  columns <- c(lapply(Filter(is_plain_number, table), as.double), lapply(table[text], as.character))
  if (length(columns)) {
    ask("screen", columns = list2DF(lapply(columns, replace, -used, NA)), where = "")
  }
}

# The terms like I(z - mean(z)), whose value in one row changes when other rows are taken away.
not_rowwise <- function(terms, table) {
  n <- nrow(table)
  value <- function(call, rows) {
    values <- suppressWarnings(eval(call, table[rows, , drop = FALSE], environment(terms)))
    matrix(if (is.factor(values)) as.character(values) else unclass(values), NROW(values))
  }
  differs <- function(call, rows) {
    compare <- function(part) {
      nrow(part) == length(rows) && !isTRUE(all.equal(part, value(call, seq_len(n))[rows, , drop = FALSE]))
    }
    tryCatch(compare(value(call, rows)), error = function(error) FALSE) # as relevel() does for an absent level
  }
  calls <- as.list(attr(terms, "predvars"))[-(1:2)]
  found <- vapply(calls, function(call) {
    is.call(call) && n > 3 && (differs(call, seq_len(n %/% 2)) || differs(call, seq(n %/% 2 + 1, n)))
  }, NA)
  vapply(as.list(attr(terms, "variables"))[-(1:2)][found], deparse1, "")
}

doubt_rowwise <- function(design) {
  for (term in design$not_rowwise) {
    doubt(
      "The value of ", term, " in one row depends on the other rows, so predictions for new data will be wrong. ",
      "Use scale() or poly(), or compute it as a column first."
    )
  }
}

# The sum of the offsets, in the unit of the response if both have one.
offset_in <- function(frame, design) {
  offsets <- lapply(frame[attr(attr(frame, "terms"), "offset")], function(values) {
    as.double(if (is.null(design$response)) values else as_response(values, design$response, "offset"))
  })
  Reduce(`+`, offsets)
}

# What turns the values of `noise_sd` into numbers in the unit of the `response`.
noise_reader <- function(response) {
  function(values, argument) as_numbers(as_response(values, response, argument))
}

# `X`, `offset` and `inputs` for every row of `table`, with NA where a covariate is missing; or for the `used` rows of the fit's own.
apply_design <- function(design, table, used = NULL) {
  if (is_loaded(design)) {
    return(list(covariates = raw_columns(table, design$variables)))
  }
  n <- nrow(table)
  if (is.null(used)) {
    doubt_rowwise(design)
  }
  table[names(design[["stand_ins"]])] <- lapply(design[["stand_ins"]], rep, n)
  require_columns(table, names(design$prototypes), "The formula")
  for (name in names(design$prototypes)) {
    table[[name]] <- as_in_fit(table[[name]], design$prototypes[[name]], name)
  }
  terms <- delete.response(design$terms)
  if (is.null(used)) {
    refuse_outside(terms, table)
  }
  # In poly(x, y), a y of length 1 would be taken for the degree.
  rows <- if (n == 1) table[c(1, 1), , drop = FALSE] else table
  frame <- tryCatch(model.frame(terms, rows, na.action = na.pass), error = function(error) {
    require_numbers(table[names(design$prototypes)])
    fail("Cannot evaluate the formula on the new data: ", conditionMessage(error))
  })
  frame <- frame[used %||% seq_len(nrow(frame)), , drop = FALSE]
  kept <- seq_len(if (is.null(used)) n else length(used))
  for (name in names(design$xlevels)) {
    frame[[name]] <- with_levels(frame[[name]], design$xlevels[[name]], name)
  }
  classes <- attr(terms, "dataClasses")
  labelled <- names(classes) %in% names(design$xlevels) | classes %in% c("character", "factor", "ordered")
  tryCatch(.checkMFClasses(classes[!labelled], frame), error = function(error) {
    fail("In the new data, ", conditionMessage(error), ". Give each covariate the type that it had in the fit.")
  })
  X <- model.matrix(terms, blanked(frame, design[["optional"]]), design$contrasts)
  list(
    X = structure(X[kept, , drop = FALSE], assign = attr(X, "assign")), offset = offset_in(frame, design)[kept],
    inputs = input_columns(design[["specials"]], frame, kept)
  )
}

# The same, as the engine takes it.
coded_rows <- function(design, table) coded_for_engine(apply_design(design, table), design)

coded_for_engine <- function(coded, design) {
  list(
    X = unname(coded$X)[, , drop = FALSE], columns = as.list(design$columns), inputs = coded$inputs,
    offset = if (!is.null(coded$offset)) list2DF(coded["offset"])
  )
}

# A term such as offset(log(d$effort)) has the fitted values whatever the new rows are, even if there are as many.
refuse_outside <- function(terms, table) {
  two <- table[c(1, 1), , drop = FALSE]
  calls <- as.list(attr(terms, "predvars"))[-1]
  for (k in seq_along(calls)) {
    values <- tryCatch(suppressWarnings(eval(calls[[k]], two, environment(terms))), error = function(error) NULL)
    if (NROW(values) > 2) {
      fail(
        "The term ", deparse1(attr(terms, "variables")[[k + 1]]), " takes a variable from outside the data, so it has no ",
        "value in the new rows. Make it a column, name it without `$`, and fit again."
      )
    }
  }
}

# The trials of cbind(successes, failures) in new rows, or NULL. After cbind(k, n - k), the column n is enough.
trials_in <- function(design, table) {
  response <- design$terms[[2]]
  if (!is.call(response) || deparse1(response[[1]]) != "cbind" || any(c("$", "[[") %in% all.names(response))) {
    return(NULL)
  }
  given <- function(value) {
    table[setdiff(all.vars(response), names(table))] <- value
    tryCatch(rowSums(eval(response, table, environment(design$terms))), error = function(error) NULL)
  }
  trials <- given(0)
  if (length(trials) == nrow(table) && !anyNA(trials) && identical(trials, given(1))) list2DF(list(value = as.double(trials)))
}

# A new column with the type, the unit and the levels that the fitted one had, so that relevel() and the like still work.
as_in_fit <- function(values, prototype, name) {
  if (is.factor(prototype)) {
    levels <- union(levels(prototype), as.character(values[!is.na(values)]))
    factor(as.character(values), levels, exclude = NULL, ordered = is.ordered(prototype))
  } else if (is.null(dim(values)) && all(is.na(values))) {
    prototype[rep(NA_integer_, length(values))]
  } else {
    converted(values, prototype, paste0("In the new data, the column '", name, "'"), "in the fit it was")
  }
}

with_levels <- function(values, levels, name) {
  values <- as.character(values)
  row <- which(!is.na(values) & !values %in% levels)[1]
  if (!is.na(row)) {
    fail(
      "The factor ", name, " has the level '", values[row], "' in row ", row, ", which the model does not know. ",
      suggest(values[row], levels), " To predict new levels, fit it as a random intercept: (1 | ",
      sub("^(as\\.)?factor\\((.*)\\)$", "\\2", name), ")."
    )
  }
  factor(values, levels, exclude = NULL)
}
