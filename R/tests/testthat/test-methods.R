test_that("the usual methods agree with each other", {
  fit <- fns_fit(z ~ depth, survey(), xy, mesh())
  expect_named(fit$params[1:10], c("nu", "range", "sigma", "noise", "v", "coefs", "box", "noise_coefs", "effects", "background"))
  expect_output(print(fit), "F-S fit of z ~ depth: 150 rows")
  expect_output(print(summary(fit)), "fit of z ~ depth\n.*\\(Intercept\\)")
  expect_equal(coef(summary(fit))[, "Std. Error"], sqrt(diag(vcov(fit))))
  expect_equal(AIC(fit), -2 * fit$loglik + 2 * 8)
  expect_equal(df.residual(fit), 142)
  expect_equal(unname(fitted(fit) + residuals(fit)), survey()$z)
  expect_equal(confint(fit, "depth", level = 0.8), confint.default(fit, "depth", level = 0.8))
  expect_equal(confint(fit)[1:2, ], confint.default(fit))
  expect_named(predict(fit), c("mean", "sd", "sd_obs", "fixed", "field"))
  expect_named(coef(update(fit, . ~ . + effort)), c("(Intercept)", "depth", "effort"))
})

test_that("profile intervals replace those that are asked for", {
  fit <- plain()
  symmetric <- confint(fit)
  profiled <- confint(fit, profile = c("range", "noise"))
  expect_equal(names(which(rowSums(profiled != symmetric) == 2)), c("range", "noise"))
  table <- generics::tidy(fit, profile = TRUE)
  expect_equal(table$conf.high[table$term == "range"], profiled["range", 2])
  expect_error(confint(fit, profile = "rnage"), "Did you mean 'range'")
})

test_that("broom's methods have rSPDE's columns", {
  table <- generics::tidy(plain(), conf.level = 0.5)
  expect_named(table, c("term", "estimate", "std.error", "conf.low", "conf.high", "kind"))
  expect_equal(table$conf.high[2] - table$estimate[2], qnorm(0.75) * table$std.error[2])
  expect_equal(
    as.list(generics::glance(plain()))[c("nobs", "sigma", "BIC", "deviance", "df.residual", "model", "alpha")],
    list(
      nobs = 150, sigma = plain()$params$noise, BIC = -2 * plain()$loglik + 5 * log(150),
      deviance = -2 * plain()$loglik, df.residual = 145, model = "NF-S", alpha = 2
    )
  )
  own <- generics::augment(quick(data = changed("z", 2, NA)))
  expect_equal(own$.resid, survey()$z[-2] - own$.fixed - own$.random, ignore_attr = TRUE)
  new <- generics::augment(plain(), survey()[1:2, ], se_fit = TRUE, conf_int = TRUE, pred_int = TRUE, level = 0.9)
  expect_equal(new$.fitted - new$.fittedlwrconf, qnorm(0.95) * new$.se_fit)
  expect_equal(new$.fitteduprpred - new$.fitted, qnorm(0.95) * predict(plain())$sd_obs[1:2])
  expect_s3_class(generics::augment(quick(data = sf::st_as_sf(survey(), coords = xy), loc = NULL)), "sf")
})

test_that("posterior draws have the predicted moments, and follow set.seed()", {
  new <- survey()[1:2, ]
  predicted <- predict(plain(), new)
  draws <- simulate(plain(), 2000, seed = 1, newdata = new, noise = TRUE)
  expect_lt(max(abs(rowMeans(draws) - predicted$mean) / predicted$sd_obs), 0.1)
  expect_equal(unname(apply(draws, 1, sd)), predicted$sd_obs, tolerance = 0.06)
  set.seed(3)
  first <- simulate(plain(), 2)
  expect_false(identical(simulate(plain(), 2)$sim_1, first$sim_1))
  set.seed(3)
  expect_identical(simulate(plain(), 2), first)
})

test_that("prior draws have the local SD and the correlation", {
  points <- cbind(c(5, 6.5), 5)
  draws <- fns_simulate(mesh(), plain()$params, points, plain()$model, n = 3000, seed = 1)
  expect_equal(apply(draws, 1, sd), fns_local(plain(), points)$marginal_sd, tolerance = 0.05)
  expect_equal(cor(t(draws))[1, ], fns_correlation(plain(), c(5, 5), points), tolerance = 0.05)
  expect_equal(fns_correlation(plain(), survey()[4, ])[4], 1)
  expect_equal(dim(fns_simulate(mesh(), c(nu = 0.5, range = 3, sigma = 1))), c(mesh()$n, 1))
  expect_refusal(fns_simulate(mesh(), list(range = 3, sigma = 1)), "lacks 'nu'")
  expect_refusal(fns_simulate(mesh(), list(nu = 1, rang = 3, sigma = 1)), "Did you mean 'range'")
})

test_that("the health check names a coarse mesh, with advice for R", {
  health <- fns_check(quick(fixed = list(range = 1)))
  expect_false(health$ok)
  expect_true("edges" %in% health$problems)
  expect_true(with(as.data.frame(health), ok[name == "convergence"]))
  expect_output(print(health), "WARNING +edges.*fns_mesh\\(.*Needs a look")
})

test_that("maps go to the device or to a file", {
  file <- tempfile(fileext = ".pdf")
  pdf(file)
  margins <- par("mar")
  plot(yearly(), "mean", transform(fns_grid(survey()[xy], size = 20), depth = 0), replicate = 2002)
  expect_equal(par("mar"), margins)
  dev.off()
  expect_length(grepRaw("/Subtype /Image", readBin(file, "raw", file.size(file))), 1)

  file <- tempfile(fileext = ".svg")
  plot(plain(), "mean", as.matrix(survey()[xy]), boundary = cbind(c(0, 9, 9), c(0, 0, 9)), units = "km", file = file)
  expect_match(paste(readLines(file), collapse = ""), "x \\(km\\).*effect of depth held")
  plot(plain(), "correlation", centres = c(5, 5), file = file)
  expect_match(paste(readLines(file), collapse = ""), "Contours of correlation")
  expect_refusal(plot(plain(), "maen", file = file), "Did you mean 'mean'")
  expect_refusal(plot(plain(), "mesh", file = tempfile(fileext = ".doc")), "`file` cannot be '.doc'")
})

test_that("a fit survives saveRDS() and a restart of R", {
  data <- sf::st_as_sf(changed("z", 1, NA), coords = xy)
  fit <- quick(z ~ soil + poly(depth, 2), data, NULL, repl = "year", model = fns_model(nonstationary = 3))
  file <- tempfile(fileext = ".rds")
  saveRDS(list(fit = fit, new = survey()[c(2, 99), ]), file)
  printed <- in_new_r(FILE = file, RETICULATE_PYTHON = reticulate::py_config()$python, {
    saved <- readRDS(Sys.getenv("FILE"))
    print(summary(saved$fit))
    cat("Python is running:", reticulate::py_available(), "\n")
    saveRDS(list(predict(saved$fit), predict(saved$fit, saved$new, loc = c("x", "y"))), Sys.getenv("FILE"))
  })
  expect_match(printed, "F-NS fit.*Python is running: FALSE")
  expect_equal(readRDS(file), list(predict(fit), predict(fit, survey()[c(2, 99), ], loc = xy)), tolerance = 1e-12)

  fit$state <- head(fit$state, -50)
  expect_refusal(predict(fit), "The fit is damaged")
})

test_that("a fit that version 0.1.0 saved still predicts", {
  need_python()
  saved <- readRDS(test_path("fit-0.1.0.rds"))
  expect_equal(predict(saved$fit, saved$newdata), saved$predicted, tolerance = 1e-8)
  expect_output(print(saved$fit), "F-NS fit")
})

test_that("predict and simulate take the arguments that they have for glm", {
  fit <- quick(I(z > 2) ~ depth, family = binomial(), priors = fns_priors(range = c(2, 0.25)))
  expect_equal(fit$priors$range, 4)
  new <- survey()[c(4, 9), ]
  for (type in c("link", "response")) {
    table <- predict(fit, new, scale = type)
    expect_equal(predict(fit, new, type = type), c("4" = table$mean[1], "9" = table$mean[2]))
    expect_equal(unname(predict(fit, new, type = type, se.fit = TRUE)$se.fit), table$sd)
  }
  expect_equal(simulate(fit, 2, 1, type = "response"), simulate(fit, 2, 1, noise = TRUE))
  expect_refusal(predict(fit, type = "terms"), "`type` cannot be")
  expect_refusal(predict(fit, type = "link", level = 0.9), "arguments of one kind")
  expect_refusal(simulate(fit, type = "link", noise = TRUE), "Drop one")
})
