hauls <- once(function() {
  set.seed(2)
  data <- transform(survey(), vessel = sample(letters[1:6], 150, TRUE), tries = rpois(150, 6) + 1)
  eta <- (data$z - 2) / 2 + c(-0.6, 0.5, 0, 0.8, -0.3, 0.1)[factor(data$vessel)]
  transform(data,
    count = rpois(150, effort * exp(eta)), hits = rbinom(150, tries, plogis(eta)), weight = rgamma(150, 4, 4 / exp(eta)),
    day = as.Date("2020-02-27") + c(0, 2, 7)[year - 2000]
  )
})

counts <- once(function() quick(count ~ depth + offset(log(effort)) + (1 | vessel), hauls(), family = poisson))

test_that("R's own families are taken with their links, and others by name", {
  expect_same_fit(quick(weight ~ depth, hauls(), family = Gamma("log")), quick(weight ~ depth, hauls(), family = "gamma"))
  expect_refusal(quick(weight ~ depth, hauls(), family = Gamma), "link 'inverse'.*Gamma\\(link = \"log\"\\)")
  expect_refusal(quick(hits ~ depth, hauls(), family = binomial("log")), "link 'log'")
  expect_refusal(quick(count ~ depth, hauls(), family = quasipoisson()), "quasipoisson.*nbinom2")
  expect_refusal(quick(count ~ depth, hauls(), family = "poison"), "poisson")
  expect_refusal(quick(weight ~ depth, hauls(), family = "poisson"), "weight is not a whole number in rows 1, 2")
})

test_that("successes and failures are trials, and a factor is presence", {
  paired <- quick(cbind(hits, tries - hits) ~ depth, hauls(), family = binomial())
  expect_same_fit(paired, quick(hits ~ depth, hauls(), family = "binomial", trials = "tries"))
  expect_equal(unname(residuals(paired) + fitted(paired)), hauls()$hits / hauls()$tries)
  expect_gt(max(simulate(paired, 20, 1, hauls()[1:5, ], noise = TRUE, trials = 50)), 20)
  expect_equal(predict(fns_load(fns_save(paired, tempfile())), hauls()), predict(paired, hauls()))
  expect_same_fit(
    quick(factor(count > 1) ~ depth, hauls(), family = binomial), quick(count > 1 ~ depth, hauls(), family = binomial)
  )
  expect_refusal(quick(cbind(hits, tries) ~ depth, hauls()), "family = binomial")
  expect_refusal(quick(cbind(hits, tries) ~ depth, hauls(), family = binomial, trials = "tries"), "Drop one")
})

test_that("the usual methods know the family", {
  fit <- counts()
  link <- predict(fit)
  expect_equal(unname(fitted(fit)), exp(link$mean + link$sd^2 / 2), tolerance = 1e-6)
  expect_equal(unname(residuals(fit) + fitted(fit)), hauls()$count)
  expect_equal(predict(fit, transform(hauls(), effort = 2 * effort))$mean, link$mean + log(2))
  expect_equal(family(fit)[c("family", "link")], list(family = "poisson", link = "log"))
  expect_equal(attr(logLik(fit), "df"), 5)
  expect_output(print(fit), "family poisson")
  expect_refusal(sigma(fit), "'poisson' has no noise")
  expect_equal(generics::glance(fit)$sigma, NA_real_)
  expect_refusal(generics::augment(fit, pred_int = TRUE), "Gaussian")
  expect_equal(family(quick(count ~ 1, hauls(), family = "nbinom2", fixed = list(phi = 3)))$linkinv(1), exp(1))
})

test_that("anova tests nested families and intercepts, and sets no density against a probability", {
  bare <- quick(count ~ depth + offset(log(effort)), hauls(), family = poisson)
  expect_equal(suppressMessages(anova(bare, counts()))$Df, c(NA, 1))
  expect_refusal(suppressMessages(anova(bare, suppressWarnings(quick(count ~ depth, hauls())))), "probability and .*gaussian. a density")
})

test_that("random intercepts are estimated, held, listed and predicted", {
  fit <- counts()
  expect_named(fit$params$group_sd, "vessel")
  listed <- generics::tidy(fit, effects = "ran_vals")
  expect_equal(listed$level, letters[1:6])
  expect_gt(cor(listed$estimate, c(-0.6, 0.5, 0, 0.8, -0.3, 0.1)), 0.9)
  expect_equal(nlme::ranef(fit)$vessel["d", "(Intercept)"], listed$estimate[4])
  expect_true(all(predict(fit, transform(hauls(), vessel = "new"))$sd > predict(fit)$sd))
  expect_refusal(predict(fit, survey()), "'vessel'.*any new label")
  held <- quick(z ~ (1 | vessel) - 1 + depth, changed("vessel", 3, NA, hauls()), fixed = list(group_sd = c(vessel = 0.2)))
  expect_equal(list(held$params$group_sd, names(coef(held)), nobs(held)), list(c(vessel = 0.2), "depth", 149))
  again <- quick(formula(fit), hauls(), family = poisson, start = fit, priors = fit$priors)
  expect_lt(again$evaluations, fit$evaluations)
  for (formula in list(z ~ (1 | vessel:year), z ~ depth * (1 | vessel), z ~ 1 | vessel)) {
    expect_refusal(quick(formula, hauls()), "as in .*1 \\+ depth \\| vessel")
  }
})

test_that("offsets, intercepts and the family pass through a file", {
  loaded <- fns_load(fns_save(counts(), tempfile()))
  new <- transform(hauls(), effort = 3, vessel = rev(replace(vessel, 1:9, "new")))
  expect_equal(predict(loaded, new), predict(counts(), new))
  expect_equal(fitted(loaded), fitted(counts()))
  expect_equal(loaded$params, counts()$params)
})

test_that("a censored row counts by its side, and has no residual", {
  data <- transform(survey(), side = -(z < 1.5), z = pmax(z, 1.5))
  fit <- quick(data = data, censored = "side")
  expect_lt(abs(coef(fit)[["depth"]] - coef(plain())[["depth"]]), abs(coef(quick(data = data))[["depth"]] - coef(plain())[["depth"]]))
  expect_equal(unname(is.na(residuals(fit))), data$side != 0)
  expect_refusal(quick(data = data, censored = data$side != 0), "which side")
})

test_that("dates and times count in days", {
  model <- fns_model(nu = 1, anisotropic = FALSE, temporal = "ar1", share_range = TRUE)
  in_time <- function(time) quick(data = hauls(), time = time, model = model, fixed = list(rho = 0.8))
  dated <- in_time("day")
  expect_same_fit(dated, in_time(as.double(hauls()$day)))
  expect_same_fit(dated, in_time(as.POSIXct(format(hauls()$day), tz = "Asia/Tokyo")), 1e-7)
  expect_equal(predict(dated, transform(hauls(), day = as.POSIXct(format(day), tz = "Asia/Tokyo"))), predict(dated))
  later <- predict(dated, hauls()[1:3, c(xy, "depth")], time = as.Date("2020-03-09"))
  expect_equal(predict(fns_load(fns_save(dated, tempfile())), transform(hauls()[1:3, ], day = as.Date("2020-03-09"))), later)
  expect_refusal(predict(dated, hauls(), time = 3), "plain number.*Date")
})

test_that("a fit that kept its offset apart, as those of pyfns 0.1.0 do, predicts with it", {
  fit <- quick(z ~ depth + offset(effort))
  old <- fit
  old$state <- quick(I(z - effort) ~ depth)$state
  old$offset <- survey()$effort
  expect_equal(predict(old, changed("effort", 1:9, 7)), predict(fit, changed("effort", 1:9, 7)), tolerance = 1e-7)
  expect_equal(residuals(old), residuals(fit), tolerance = 1e-7)
})
