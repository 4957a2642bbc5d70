# Comparing fits by their likelihoods.

AIC.fns_fit <- function(object, ..., k = 2) {
  doubt_likelihoods(list(object, ...))
  NextMethod()
}

BIC.fns_fit <- function(object, ...) {
  doubt_likelihoods(list(object, ...))
  NextMethod()
}

# A restricted likelihood changes with the fixed effects, and even with their units.
doubt_likelihoods <- function(fits) {
  for (name in setdiff(names(Filter(Negate(is.object), fits)), "")) {
    fail("There is no use for `", name, "`. Give fits to compare.")
  }
  ours <- vapply(fits, inherits, NA, "fns_fit")
  doubt_measures(fits)
  restricted <- vapply(fits[ours], function(fit) fit$method != "ml", NA)
  if (length(fits) < 2 || !any(restricted)) {
    return(invisible())
  }
  design <- function(fit) {
    X <- model.matrix(fit)
    c(X[, order(colSums(X), colSums(X^2))])
  }
  alike <- function(fit) isTRUE(all.equal(design(fit), design(fits[[1]])))
  if (!all(ours) || !all(restricted) || !all(vapply(fits, alike, NA))) {
    doubt(
      'A "map" or "reml" fit has a restricted likelihood, which compares only with another that has the same fixed ',
      'effects. Use `anova()`, which refits by ML, or `method = "ml"`, or `fns_compare()`.'
    )
  }
}

# Probabilities of counts and densities of amounts do not compare, and nor do densities of different responses.
doubt_measures <- function(fits) {
  measure <- function(fit) {
    name <- if (inherits(fit, "fns_fit")) fit[["family"]] %||% "gaussian" else tryCatch(family(fit)$family[1], error = function(error) NA)
    if (is.na(name)) {
      NA_character_
    } else if (grepl("^((beta)?binomial|poisson|nbinom|negative binomial|hurdle|truncated)", name, ignore.case = TRUE)) {
      "probabilities of counts"
    } else if (grepl("^(tweedie|delta)", name, ignore.case = TRUE) && any(fit[["y"]] == 0)) {
      "densities with a probability of zero"
    } else {
      "densities"
    }
  }
  measures <- unique(na.omit(vapply(fits, measure, "")))
  responses <- lapply(Filter(function(fit) inherits(fit, "fns_fit"), fits), function(fit) sort(as.double(fit$y)))
  if (length(measures) > 1) {
    doubt(
      "These likelihoods cannot be compared: one family gives ", measures[1], ", and another ", measures[2],
      ". Compare families of one kind, or their held-out CRPS."
    )
  } else if (length(unique(lapply(Filter(function(fit) inherits(fit, "fns_fit"), fits), density_weights))) > 1) {
    doubt("These fits have different `weights`, so their likelihoods cannot be compared. Fit them with the same.")
  } else if (length(unique(lengths(responses))) == 1 && !all(vapply(responses, function(y) isTRUE(all.equal(y, responses[[1]])), NA))) {
    doubt("These fits have different responses, as after a transform, so their likelihoods cannot be compared. Use `fns_compare()`.")
  }
}

# The factors on the rows' log densities, or NULL if all are 1.
density_weights <- function(fit) {
  weights <- fit[["weights"]]
  if (!isTRUE(fit[["proportions"]]) && any(weights != 1)) as.double(weights)
}

anova.fns_fit <- function(object, ..., test = "Chisq") {
  if (!isTRUE(test %in% c("Chisq", "LRT"))) {
    fail("`test` is ", deparse1(test), ', but the only test is "Chisq". Leave it out.')
  }
  if (!...length()) {
    return(wald_table(object))
  }
  fits <- named_fits(list(object, ...), unname(as.list(substitute(list(object, ...)))[-1]))
  states <- Map(stored, fits, names(fits))
  for (name in names(fits)) {
    if (!identical(fits[[name]][c("y", "used")], object[c("y", "used")])) {
      fail(names(fits)[1], " and ", name, " differ in their rows or their response. Fit both to the same.")
    }
    if (!identical(density_weights(fits[[name]]), density_weights(object))) {
      fail(names(fits)[1], " and ", name, " differ in their `weights`. Fit both with the same.")
    }
  }
  if (any(vapply(fits, function(fit) fit$method != "ml", NA))) {
    message("Refitting by maximum likelihood.")
  }
  table <- ask("likelihood_ratios", models = states)
  fits <- fits[table$model]
  table <- with(table, data.frame(
    npar = df, AIC = 2 * (df - loglik), BIC = log(object$nobs) * df - 2 * loglik, logLik = loglik, Chisq = statistic,
    Df = added, "Pr(>Chisq)" = pchisq(statistic, added, lower.tail = FALSE), row.names = model, check.names = FALSE
  ))
  models <- paste0(names(fits), ": ", vapply(fits, function(fit) paste0(paste(format(fit$formula), collapse = ""), ", ", fit$model_class), ""))
  heading <- "Maximum likelihood. A model is tested against the one above it, if that is a special case of it.\n"
  structure(table, heading = c(heading, models), class = c("anova", "data.frame"))
}

# A Wald test of each term of the formula, given all the others.
wald_table <- function(fit) {
  loaded <- is_loaded(fit$design) # it knows only its columns
  labels <- if (loaded) fit$design$columns else attr(fit$terms, "term.labels")
  assign <- if (loaded) seq_along(labels) else attr(model.matrix(fit), "assign")
  columns <- lapply(seq_along(labels), function(k) which(assign == k))
  statistic <- vapply(columns, function(k) if (fit$converged) sum(coef(fit)[k] * solve(vcov(fit)[k, k], coef(fit)[k])) else NA_real_, 0)
  table <- data.frame(
    Chisq = statistic, Df = lengths(columns), "Pr(>Chisq)" = pchisq(statistic, lengths(columns), lower.tail = FALSE),
    row.names = labels, check.names = FALSE
  )
  penalised <- any(vapply(fit$design[["specials"]], function(term) term$kind %in% c("s", "gp"), NA))
  heading <- c("Wald tests of each term, given the others", if (penalised) "Smooths and gp() have no test: see summary() and fns_importance()")
  structure(table, heading = paste0(heading, "\n", collapse = ""), class = c("anova", "data.frame"))
}
