fleet <- once(function() {
  set.seed(4)
  data <- transform(survey(), vessel = sample(letters[1:10], 150, TRUE), heat = rnorm(150), day = as.Date("2020-01-01") + 1:150 %% 8)
  by_vessel <- function(sd) rnorm(10, sd = sd)[factor(data$vessel)]
  transform(data, z = z + depth * cos(y / 2) + sin(1:150 %% 8), grouped = by_vessel(1) + by_vessel(0.7) * heat + rnorm(150, sd = 0.4))
})

varying <- once(function() {
  quick(z ~ depth + spatial(depth) + temporal(1, kind = "ar1") + (1 + scale(heat) || vessel), fleet(), time = "day")
})

test_that("random slopes are nlme's", {
  need_package("nlme")
  fit <- fns_fit(grouped ~ heat + (heat | vessel), fleet(), model = fns_model(field = FALSE), method = "reml")
  theirs <- nlme::lme(grouped ~ heat, fleet(), random = ~ heat | vessel)
  expect_equal(fit$loglik, c(logLik(theirs)), tolerance = 1e-6)
  expect_equal(as.matrix(nlme::ranef(fit)$vessel), as.matrix(nlme::ranef(theirs)), tolerance = 1e-3)
  expect_equal(fit$params$terms$`heat|vessel`$cor, cov2cor(nlme::getVarCov(theirs))[1, 2], tolerance = 1e-2)
  again <- update(fit, start = fit, fixed = list(terms = list("heat|vessel" = list(cor = -0.5))))
  expect_equal(again$params$terms$`heat|vessel`$cor, -0.5)
  table <- suppressMessages(anova(update(fit, grouped ~ heat + (1 | vessel)), fit))
  expect_gt(table$Chisq[2], 50)
})

test_that("varying coefficients have the engine's labels, and pass through a file", {
  fit <- varying()
  expect_equal(
    tail(fit$estimates$term, 5),
    c("sd:spatial(depth)", "sd:temporal(1)", "group_sd:vessel", "sd:scale(heat)|vessel", "rho:temporal(1)")
  )
  new <- transform(fleet()[1:20, ], day = day + 3, vessel = replace(vessel, 1, "new"))
  found <- predict(fit, new, parts = TRUE)
  expect_gt(cor(found$`coef:spatial(depth)`, cos(new$y / 2)), 0.9)
  expect_equal(predict(fns_load(fns_save(fit, tempfile())), new, parts = TRUE), found)
  expect_named(nlme::ranef(fit)$vessel, c("(Intercept)", "scale(heat)"))
  expect_equal(dim(simulate(fit, 2, seed = 1)), c(150, 2))
})

test_that("they are drawn", {
  for (kind in c("coefficients", "random_effects")) {
    plot(varying(), kind, file = file <- tempfile(fileext = ".png"))
    expect_gt(file.size(file), 10000)
  }
  plot(varying(), "coefficients", fns_grid(fleet()[xy], spacing = 1), covariate = "depth", file = file)
  expect_refusal(plot(varying(), "coefficients", covariate = "heat", file = file), "no such coefficient")
})

test_that("what cannot vary is refused", {
  expect_refusal(quick(z ~ temporal(depth)), "no `time`")
  expect_refusal(quick(z ~ spatial(1)), "the model's own field")
  expect_refusal(quick(z ~ spatial(factor(year))), "which is a factor")
  expect_refusal(quick(z ~ spatial(depth, own_range = 2)), "TRUE or FALSE")
  expect_refusal(quick(z ~ (depth * effort | year)), "a sum of covariates")
  expect_refusal(quick(z ~ (I(year - 2002) | year)), "constant within each level")
  expect_refusal(quick(z ~ (depth | year) + (1 | year)), "twice")
})
