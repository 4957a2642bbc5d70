# broom's methods, with rSPDE's column names.

as_tidy_table <- function(table) {
  if (inherits(table, "sf") || !requireNamespace("tibble", quietly = TRUE)) table else tibble::as_tibble(table)
}

tidy.fns_fit <- function(x, conf.level = 0.95, profile = FALSE, conf.int = TRUE, effects = "parameters", ...) {
  refuse_dots(...)
  if (is.character(conf.level) && missing(effects)) { # as in sdmTMB's tidy(fit, "ran_pars")
    effects <- conf.level
    conf.level <- 0.95
  }
  if (!isTRUE(effects %in% c("parameters", "fixed", "ran_pars", "ran_vals"))) {
    fail("`effects` is ", deparse1(effects), '. Give "parameters", its parts "fixed" or "ran_pars", or "ran_vals" for the random effects.')
  }
  table <- if (effects == "ran_vals") random_effects(x, conf.level) else estimates_at(x, conf.level, profile)
  if (effects %in% c("fixed", "ran_pars")) {
    table <- table[(table$kind == "fixed") == (effects == "fixed"), ]
  }
  if (!conf.int) {
    table[c("conf_low", "conf_high")] <- NULL
  }
  as_tidy_table(setNames(table, chartr("_", ".", names(table))))
}

glance.fns_fit <- function(x, ...) {
  refuse_dots(...)
  as_tidy_table(data.frame(
    nobs = x$nobs, sigma = x$params[["noise"]] %||% NA_real_, logLik = x$loglik, AIC = AIC(x), BIC = BIC(x), deviance = deviance(x),
    df.residual = x$df.residual, model = x$model_class, alpha = (x$params[["nu"]] %||% NA) + 1, converged = x$converged
  ))
}

augment.fns_fit <- function(x, newdata = NULL, loc = NULL, se_fit = FALSE, conf_int = FALSE, pred_int = FALSE,
                            level = 0.95, repl = NULL, noise_sd = NULL, time = NULL, ...) {
  refuse_dots(...)
  if (!is.numeric(level) || !isTRUE(level > 0 & level < 1)) {
    fail("`level` is ", deparse1(level), ". Give a number between 0 and 1.")
  }
  refuse_delta(x, "`augment()`")
  if (pred_int && !is_gaussian(x)) {
    fail("`pred_int` is for the Gaussian family with the identity link. Use `predict()` on the response's scale.")
  }
  predicted <- predict(x, newdata, loc = loc, repl = repl, noise_sd = noise_sd, time = time)
  interval <- function(sd, kind) {
    half <- qnorm((1 + level) / 2) * sd
    setNames(list(predicted$mean - half, predicted$mean + half), paste0(".fitted", c("lwr", "upr"), kind))
  }
  added <- c(
    list(.fitted = predicted$mean, .fixed = predicted$fixed, .random = predicted$field),
    if (is.null(newdata)) list(.resid = unname(residuals(x))),
    if (se_fit) list(.se_fit = predicted$sd),
    if (conf_int) interval(predicted$sd, "conf"),
    if (pred_int) interval(predicted$sd_obs, "pred")
  )
  table <- if (is.null(newdata)) fitted_data(x) else as_new_data(x, newdata, loc, "newdata")$data
  table <- if (inherits(table, "sf")) table else as.data.frame(table)
  for (name in names(added)) {
    table[[name]] <- added[[name]]
  }
  as_tidy_table(table)
}
