# R's usual methods. Those that only read the estimates need no Python.

print.fns_fit <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  cat(sprintf(
    "%s fit of %s: %d rows, log-likelihood %.2f%s\n",
    x$model_class, if (is.character(x$formula)) x$formula else deparse1(x$formula), x$nobs, x$loglik, if (x$converged) "" else ", NOT CONVERGED"
  ))
  estimates <- setNames(x$estimates$estimate, x$estimates$term)
  kinds <- list("Fixed effects" = "fixed", "Covariance" = c("covariance", "held"))
  for (title in names(kinds)) {
    shown <- estimates[x$estimates$kind %in% kinds[[title]]]
    if (length(shown)) {
      cat("\n", title, ":\n", sep = "")
      print(noquote(vapply(shown, format, "", digits = digits)), right = TRUE)
    }
  }
  invisible(x)
}

summary.fns_fit <- function(object, ...) {
  error <- sqrt(diag(object$vcov))
  z <- object$coefficients / error
  coefficients <- cbind(Estimate = object$coefficients, "Std. Error" = error, "z value" = z, "Pr(>|z|)" = 2 * pnorm(-abs(z)))
  parts <- unclass(object)[c("call", "estimates", "loglik", "converged", "report")]
  structure(c(list(coefficients = coefficients), parts), class = "summary.fns_fit")
}

print.summary.fns_fit <- function(x, ...) {
  writeLines(x$report)
  invisible(x)
}

coef.fns_fit <- function(object, ...) object$coefficients

vcov.fns_fit <- function(object, ...) object$vcov

nobs.fns_fit <- function(object, ...) object$nobs

sigma.fns_fit <- function(object, ...) object$params$noise

deviance.fns_fit <- function(object, ...) -2 * object$loglik

logLik.fns_fit <- function(object, ...) {
  structure(object$loglik, df = object$df, nobs = object$nobs, class = "logLik")
}

model.matrix.fns_fit <- function(object, ...) {
  if (is_loaded(object$design)) {
    return(object$design$X)
  }
  apply_design(object$design, plain_table(object$data, "data")[object$used, , drop = FALSE])$X
}

fitted.fns_fit <- function(object, ...) {
  result <- predict(object)
  setNames(result$mean, row.names(result))
}

residuals.fns_fit <- function(object, ...) {
  naresid(object$na.action, object$y) - fitted(object)
}

estimates_at <- function(fit, level, profile) {
  table <- fit$estimates
  if (!identical(level, 0.95) || !isFALSE(profile)) {
    limits <- c("conf_low", "conf_high")
    table[limits] <- ask("tidy", fit = stored(fit), level = level, profile = profile)[limits]
  }
  table
}

confint.fns_fit <- function(object, parm = NULL, level = 0.95, profile = FALSE, ...) {
  table <- estimates_at(object, level, profile)
  table <- table[table$kind %in% c("fixed", "covariance"), ]
  limits <- cbind(table$conf_low, table$conf_high)
  dimnames(limits) <- list(table$term, paste(format(50 * (1 + c(-level, level)), trim = TRUE, digits = 3), "%"))
  for (name in setdiff(if (is.character(parm)) parm, table$term)) {
    fail("`parm` cannot be '", name, "'. ", suggest(name, table$term))
  }
  limits[parm %||% TRUE, , drop = FALSE]
}
