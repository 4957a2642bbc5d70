test_that("with no field to speak of, the fixed effects and predictions are lm's", {
  data <- transform(survey(), grade = cut(effort, 3, ordered_result = TRUE), deep = depth > 0, soil = factor(soil))
  data$z[4] <- NA
  formulas <- c(
    z ~ soil * depth + offset(log(effort)),
    z ~ poly(depth, 2) + scale(effort) + grade + deep,
    exp(z / 5) ~ 0 + soil + splines::ns(depth, 3)
  )
  for (formula in formulas) {
    fit <- quick(formula, data, method = "ml", fixed = list(sigma = 1e-6, range = 3, noise = 1))
    reference <- lm(formula, data)
    expect_equal(coef(fit), coef(reference), tolerance = 1e-7)
    expect_equal(vcov(fit), vcov(reference) / sigma(reference)^2, tolerance = 1e-7)
    expect_equal(fitted(fit), fitted(reference), tolerance = 1e-7)
    expect_equal(residuals(fit), residuals(reference), tolerance = 1e-7)
    expect_equal(predict(fit, data[7, ])$mean, unname(predict(reference, data[7, ])), tolerance = 1e-7)
    expect_equal(model.matrix(fit), model.matrix(reference), ignore_attr = TRUE)
  }
})

test_that("one new row is coded as it was among the fitted rows", {
  data <- transform(survey(), soil = factor(soil))
  fit <- quick(z ~ relevel(soil, "sand") + poly(depth, effort, degree = 2) + factor(year) + x, data)
  row <- transform(data[9, ], soil = as.character(soil))
  expect_equal(predict(fit, row), predict(fit)[9, ], tolerance = 1e-10)
})

test_that("contrasts stay those of the fit", {
  fit <- quick(z ~ soil, contrasts = list(soil = "contr.sum"))
  expect_named(coef(fit), c("(Intercept)", "soil1", "soil2"))
  expect_equal(predict(fit, survey()[1:3, ]), predict(quick(z ~ soil))[1:3, ], tolerance = 1e-6)
})

test_that("an offset is a known part of the mean, everywhere", {
  fit <- quick(z ~ depth + offset(effort), transform(survey(), z = z + effort))
  effort <- survey()$effort
  expect_same_fit(fit, plain(), 1e-8)
  expect_equal(predict(fit, survey())$fixed, predict(plain())$fixed + effort)
  expect_equal(simulate(fit, seed = 1)$sim_1, simulate(plain(), seed = 1)$sim_1 + effort)
  expect_equal(fns_cv(fit, 2, refit = FALSE)$predictions$observed, survey()$z + effort)
  expect_warning(predict(fit, changed("effort", 2, NA)), "missing in row 2")
})

test_that("a formula may have no fixed effects, one, a dot, or objects of its environment", {
  none <- quick(z ~ 0)
  expect_length(coef(none), 0)
  expect_equal(predict(none, cbind(1, 2))$fixed, 0)
  expect_output(print(none), "Covariance")
  expect_equal(dim(vcov(quick(z ~ 1))), c(1, 1))
  expect_same_fit(quick(z ~ . - x - y, survey()[c("x", "y", "z", "depth")]), plain())
  expect_same_fit(quick("z ~ depth"), plain())
  power <- 1
  expect_same_fit(quick(z ~ I(depth^power)), plain())
  outside <- survey()$depth
  expect_refusal(suppressWarnings(predict(quick(z ~ outside), survey()[1:2, ])), "outside the data")
})

test_that("odd names stay text", {
  data <- survey()
  data[["water `depth` (m) \\ \u00e5"]] <- data$depth
  data$Intercept <- data$effort
  fit <- quick(z ~ . - x - y, data[c("x", "y", "z", "Intercept", names(data)[9])])
  expect_same_fit(fit, quick(z ~ effort + depth))
  expect_equal(fit$estimates$term[1:3], names(coef(fit)))
  expect_equal(predict(fit, data[2, ])$mean, fitted(fit)[[2]])
})

test_that("na.action means what it means in lm", {
  data <- changed("depth", 5, NA, changed("z", 2, NA))
  row.names(data) <- paste0("s", seq_len(nrow(data)))
  omitted <- quick(data = data)
  expect_same_fit(omitted, quick(data = data[-c(2, 5), ]))
  expect_equal(na.action(omitted), na.action(lm(z ~ depth, data)))
  expect_named(fitted(omitted), row.names(data)[-c(2, 5)])
  expect_output(print(summary(omitted)), "148 observations \\(2 left out")

  excluded <- quick(data = data, na.action = na.exclude)
  expect_equal(which(is.na(residuals(excluded))), c(s2 = 2, s5 = 5))
  expect_equal(predict(excluded)[-c(2, 5), ], predict(omitted))
  expect_same_fit(quick(data = data, na.action = "na.pass"), omitted)
  expect_refusal(quick(data = data, na.action = na.fail), "missing values")
  expect_equal(nobs(quick(z ~ poly(depth, 2), data)), 148)
})

test_that("a level that only omitted rows have is dropped", {
  data <- changed("z", survey()$soil == "loam", NA, transform(survey(), soil = factor(soil)))
  fit <- quick(z ~ soil, data)
  expect_named(coef(fit), c("(Intercept)", "soilsand"))
  expect_refusal(predict(fit, data), "level 'loam' in row")
})

test_that("a new row that lacks a covariate keeps its place", {
  fit <- quick(z ~ depth + soil)
  expect_warning(result <- predict(fit, changed("soil", 2, NA)[1:3, ]), "row 2 of", class = "pyfns_warning")
  expect_identical(result$mean[2], NA_real_)
  expect_equal(result[-2, ], predict(fit)[c(1, 3), ])
  expect_warning(result <- predict(fit, data.frame(x = 1, y = 1, depth = NA, soil = NA)), "row 1 of")
  expect_identical(result$mean, NA_real_)
  expect_equal(dim(predict(fit, survey()[0, ])), c(0, 5))
})
