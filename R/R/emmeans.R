# Methods for emmeans, which R registers when that package is loaded. Fields and random effects are held at zero.

recover_data.fns_fit <- function(object, data = NULL, ...) {
  # emmeans shows a string as the error, and would hide one that is raised.
  tryCatch(marginal_data(object, data), pyfns_error = conditionMessage)
}

marginal_data <- function(fit, data) {
  refuse_delta(fit, "A marginal mean")
  if (is_loaded(fit$design)) {
    fail("This fit comes from a file, which does not hold the raw data that emmeans needs. Use `fns_effects()`, or fit it in R.")
  }
  terms <- marginal_terms(fit)
  table <- if (is.null(data)) fitted_design(fit)$table else plain_table(data, "data")
  constants <- setdiff(all.vars(terms), names(fit$design$prototypes))
  require_columns(table, setdiff(all.vars(terms), constants), "The formula")
  # emmeans reads any function on the left as a transform to undo, which the `y > 0` of a binomial is not.
  left <- if (isTRUE(family(fit)$family %in% with_trials)) quote(response) else fit$formula[[2]]
  emmeans::recover_data(call("fns_fit", formula = call("~", left, 1)), terms, na.action = NULL, data = table, params = constants)
}

# The terms that the mean depends on, with those of smooths and gp() as their covariates.
marginal_terms <- function(fit) {
  design <- fit$design
  penalised <- Filter(function(term) term$kind %in% c("s", "gp"), design[["specials"]])
  joined <- function(term) {
    paste(vapply(all_inputs(list(term)), deparse1, "", backtick = TRUE), collapse = if (term$kind == "s") "*" else "+")
  }
  offsets <- as.list(attr(design$terms, "variables"))[-1][attr(design$terms, "offset")]
  if (!ask("has_offset", fit = stored(fit))) offsets <- NULL # it belongs to a delta fit's other part
  labels <- c("1", attr(design$terms, "term.labels"), vapply(penalised, joined, ""), labels_of(offsets))
  terms <- terms(reformulate(labels, env = environment(design$terms)))
  variables <- function(terms) labels_of(as.list(attr(terms, "variables")))
  structure(terms, predvars = attr(design$terms, "predvars")[match(variables(terms), variables(design$terms))])
}

emm_basis.fns_fit <- function(object, trms, xlev, grid, vcov. = NULL, ...) {
  if (!is.null(vcov.)) {
    fail("`vcov.` cannot replace the covariance of a fit's coefficients. Leave it out.")
  }
  # The covariates that the mean does not depend on, such as the dispersion's, take any fitted value.
  table <- fitted_design(object)$table[rep(1, nrow(grid)), names(object$design$prototypes), drop = FALSE]
  varied <- intersect(names(grid), names(table))
  table[varied] <- Map(as_fitted, grid[varied], object$design$prototypes[varied])
  rows <- c(coded_rows(object$design, table), count = nrow(grid))
  basis <- ask("linear_basis", fit = stored(object), rows = rows)
  list(
    X = basis$X, bhat = basis$coef, V = basis$covariance, nbasis = matrix(NA), # all is estimable
    dffun = function(k, dfargs) Inf, dfargs = list(), misc = emmeans::.std.link.labels(family(object), list())
  )
}
