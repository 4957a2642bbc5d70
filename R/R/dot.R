# The dot of gp(.): the columns and rasters that a call does not use otherwise.

is_dot <- function(expression) identical(expression, quote(.))

is_call_of <- function(expression, names) is.call(expression) && deparse1(expression[[1]]) %in% names

# Whether an input is `.` or `. - a - b`.
starts_with_dot <- function(input) {
  while (is_call_of(input, "-") && length(input) == 3) input <- input[[2]]
  is_dot(input)
}

# The names that `. - a - (b + c)` leaves out.
left_out <- function(input) {
  names_in <- function(part) {
    if (is_call_of(part, c("(", "+"))) {
      return(unlist(lapply(as.list(part)[-1], names_in)))
    }
    if (!is.name(part)) {
      fail("In gp(", deparse1(input), "), ", deparse1(part), " is not the name of a column. Subtract only names, as in gp(. - id).")
    }
    as.character(part)
  }
  if (!is_dot(input)) c(left_out(input[[2]]), names_in(input[[3]]))
}

# A term with any dot written out, as the `available` names that are not `used`.
without_dot <- function(term, available, used) {
  inputs <- term$inputs
  dotted <- vapply(inputs, starts_with_dot, NA)
  if (!any(dotted)) {
    return(term)
  }
  for (name in setdiff(unlist(lapply(inputs[dotted], left_out)), available)) {
    fail("gp(.) is to leave out '", name, "', which the data lack. ", suggest(name, available))
  }
  free <- setdiff(available, c(used, NA, ""))
  if (!length(free) && all(dotted)) {
    fail(
      "gp(.) has no columns left: the call uses them all otherwise, or leaves them out. ",
      "Add covariates to the data, or drop the term."
    )
  }
  term[c("inputs", "dot")] <- list(c(lapply(free, as.name), inputs[!dotted]), free)
  term
}

# The dot takes only what is plainly one covariate.
require_plain_dot <- function(terms, table) {
  for (name in intersect(unlist(lapply(terms, `[[`, "dot")), names(table))) {
    values <- table[[name]]
    holds <- if (is_timed(values)) "dates or times" else if (is.list(values) || NCOL(values) > 1) "several values in a row"
    if (!is.null(holds)) {
      fail(
        "The '.' of the formula takes in '", name, "', which holds ", holds, ". Make a column of numbers from it, ",
        "or leave it out with gp(. - ", deparse1(as.name(name), backtick = TRUE), ")."
      )
    }
  }
}

# The names that the dot may stand for: the columns of the `table` that are no geometry, and those of `covariates`.
dot_names <- function(table, covariates, formula) {
  rasters <- names(covariates)
  if (is.character(covariates) && is.null(rasters)) {
    known <- c(names(table), all.vars(formula))
    rasters <- ask("raster_names", stacks = as.list(path.expand(covariates)), known = as.list(known))
    rasters <- rasters[rasters %in% known | !tolower(rasters) %in% tolower(known)] # it answers to its name in any case
  }
  union(names(table)[!vapply(table, is_geometry, NA)], rasters)
}

# The columns that the arguments in `...` name or hold, of which each is NULL, a name, a vector or a matrix.
columns_used <- function(table, ...) {
  holding <- function(given) {
    if (is.character(given) && is.null(dim(given)) && length(given) <= 2) {
      given
    } else if (length(dim(given)) == 2) {
      unlist(lapply(as.data.frame(given), holding))
    } else if (!is.null(given)) {
      columns_with(given, table)
    }
  }
  unlist(lapply(list(...), holding), use.names = FALSE)
}

# update.formula() would take the dot of gp(.) for the old right-hand side.
update.fns_fit <- function(object, formula., ..., evaluate = TRUE) {
  changes <- match.call(expand.dots = FALSE)$...
  call <- eval(as.call(c(list(update.default, object, evaluate = FALSE), changes)))
  if (!missing(formula.)) {
    rename <- function(expression, ...) do.call(substitute, list(expression, list(...)))
    shield <- function(part) {
      if (is_call_of(part, "gp")) {
        rename(part, . = quote(`(dot)`))
      } else if (is_call_of(part, c("~", "+", "-", "("))) {
        as.call(lapply(as.list(part), shield))
      } else {
        part
      }
    }
    old <- as.formula(shield(formula(object)), environment(formula(object)))
    call$formula <- update(old, shield(as.formula(formula.)))
    call$formula[[3]] <- rename(call$formula[[3]], `(dot)` = quote(.))
  }
  if (evaluate) eval(call, parent.frame()) else call
}
