# Delta and hurdle families: a fit of presence and a fit of the positive part.

is_delta <- function(fit) !is.null(fit[["presence"]])

refuse_delta <- function(fit, what) {
  if (is_delta(fit)) {
    fail(what, " belongs to one part, and a delta or hurdle fit has two. Ask `fit$presence` or `fit$amount`.")
  }
}

# Each argument as a list of one value, or of the presence's and the amount's.
by_part <- function(family, ...) {
  parts <- c("presence", "amount")
  two_parts <- isTRUE(family %in% ask("registry")$hurdles)
  lapply(list(...), function(given) {
    pair <- two_parts && is.list(given) && !is.object(given) && length(given) == 2
    if (pair && setequal(names(given), parts)) {
      unname(given[parts])
    } else if (pair && is.null(names(given))) {
      given
    } else {
      list(given)
    }
  })
}

one_or_two <- function(values) if (length(values) == 1) values[[1]] else values

# The names of a table's estimates, each after that of its part if it has one.
terms_of <- function(table) if (is.null(table[["part"]])) table$term else paste0(table$part, ":", table$term)

as_delta_fit <- function(fit, more, models, mesh) {
  presence <- amount <- more[names(more) != "call"]
  presence$y <- as.double(more$y > 0)
  presence$formula <- fit$presence_formula
  if (!is.character(more$formula)) {
    presence$formula <- as.formula(presence$formula, environment(more$formula))
  }
  by_row <- c("y", "used", "weights")
  amount[by_row] <- lapply(by_row, function(name) more[[name]][more$y > 0])
  amount$na.action <- structure(setdiff(seq_len(nrow(more$data)), amount$used), class = "omit")
  if (is_loaded(more$design)) {
    amount$design$X <- more$design$X[more$y > 0, , drop = FALSE]
  }
  if (!is.null(fit[["link"]])) { # the two predictors of one fit
    for (name in c("presence", "amount")) fit[[name]][c("state", "predictor")] <- list(fit$state, name)
  }
  parts <- Map(as_fit, fit[c("presence", "amount")], list(presence, amount), lapply(models, list), list(mesh))
  fit[names(parts)] <- parts
  fit$presence_formula <- NULL

  each <- function(name) lapply(parts, `[[`, name)
  fixed <- fit$estimates[fit$estimates$kind == "fixed", ]
  vcov <- matrix(0, nrow(fixed), nrow(fixed), dimnames = list(terms_of(fixed), terms_of(fixed)))
  for (name in names(parts)) {
    vcov[fixed$part == name, fixed$part == name] <- parts[[name]]$vcov
  }
  vcov[] <- fit[["vcov"]] %||% vcov
  fit$vcov <- NULL
  both <- list(
    coefficients = setNames(fixed$estimate, terms_of(fixed)), vcov = vcov, params = each("params"),
    model = each("model"), priors = each("priors"), mesh = parts$presence$mesh, groups = parts$presence[["groups"]],
    model_class = paste(unique(each("model_class")), collapse = " and "), df.residual = fit$nobs - fit$df
  )
  structure(c(fit, both, more), class = "fns_fit")
}
