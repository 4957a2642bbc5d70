# Values keep their meaning, and arguments are honoured or refused.

expect_doubt <- function(call, pattern) expect_warning({{ call }}, pattern, class = "pyfns_warning")

test_that("codes for no data draw a warning with their rows, in a fit and in a prediction", {
  coded <- changed("depth", c(3, 9), -9999)
  expect_doubt(quick(data = coded), "'depth' has -9999 in rows 3 and 9.*replace it with NA")
  expect_doubt(quick(z ~ scale(depth), coded), "'depth' has -9999 in rows 3 and 9")
  expect_doubt(quick(data = changed("z", 4, -9999)), "'z' has -9999 in row 4")
  expect_doubt(predict(plain(), coded[1:3, ]), "-9999 in row 3")
  expect_doubt(predict(quick(z ~ log(effort)), changed("effort", 2, 9999)[1:2, ]), "9999 in row 2")
  expect_no_warning(quick(z ~ soil:I(1000 + effort) + offset(depth / 2)))
})

test_that("text that holds amounts, and degrees, are named", {
  expect_refusal(quick(data = transform(survey(), depth = paste(round(depth, 3), "m"))), "'depth' is text")
  expect_doubt(quick(data = transform(survey(), depth = sprintf("%04d", 100 * round(effort)))), "stored as text")
  degrees <- transform(survey(), lon = x, lat = y)
  expect_doubt(quick(data = degrees, loc = c("lon", "lat")), 'look like degrees.*st_transform\\(points, "\\+proj=stere')
})

test_that("dates and spans of time are converted to those of the fit", {
  data <- transform(survey(), day = as.Date("2020-01-01") + round(20 * effort), span = as.difftime(effort, units = "days"))
  data$time <- as.POSIXct(format(data$day), tz = "Asia/Tokyo")
  by_day <- quick(z ~ depth + day + span, data)
  new <- transform(data, day = time, span = as.difftime(24 * effort, units = "hours"))
  expect_equal(predict(by_day, new), predict(by_day, data))
  by_time <- quick(z ~ depth + time, data)
  expect_equal(predict(by_time, transform(data, time = day)), predict(by_time, data))
  expect_refusal(predict(by_day, transform(data, span = effort)), "'span' is a plain number, and in the fit it was in days")
  expect_refusal(predict(plain(), transform(data, depth = day)), "'depth' is a Date")
  stages <- quick(data = transform(data, stage = as.difftime(year - 2000, units = "days")), repl = "stage")
  new <- transform(data, stage = as.difftime(24 * (year - 2000), units = "hours"))
  expect_equal(predict(stages, new), predict(stages))
})

test_that("units are converted, or refused", {
  need_package("units")
  with_unit <- function(x, unit) units::set_units(x, unit, mode = "standard")
  data <- transform(survey(), x = with_unit(x, "m"), y = with_unit(y / 1000, "km"), depth = with_unit(depth, "m"), z = with_unit(z, "mm"))
  fit <- quick(data = data, fixed = list(range = with_unit(0.003, "km")), noise_sd = with_unit(data$se / 10, "cm"))
  expected <- quick(fixed = list(range = 3), noise_sd = "se")
  expect_same_fit(fit, expected, 1e-7)
  new <- transform(data, x = with_unit(x, "km"), depth = with_unit(depth, "km"))
  expect_equal(predict(fit, new)$mean, predict(expected)$mean, tolerance = 1e-7)
  expect_refusal(predict(fit, transform(data, depth = with_unit(effort, "s"))), "'depth' is in s")
  expect_refusal(predict(fit, survey()), "'depth' is a plain number")
  expect_refusal(quick(fixed = list(range = with_unit(0.3, "km"))), "`range` is in km")
  expect_refusal(quick(noise_sd = with_unit(data$se, "cm")), "`noise_sd` is in cm")
  expect_refusal(fns_mesh(survey()[xy], max_edge = with_unit(2, "km")), "`max_edge` is in km")
  expect_refusal(fns_simulate(mesh(), list(nu = 1, range = with_unit(2, "km"), sigma = 1)), "`range` is in km")
  need_package("sf")
  points <- sf::st_as_sf(survey(), coords = xy, crs = 32632)
  expect_equal(fns_mesh(points, max_edge = with_unit(0.002, "km"))$loc, fns_mesh(points, max_edge = 2)$loc)
})

test_that("a term that depends on the other rows draws a warning", {
  expect_doubt(fit <- quick(z ~ I(depth - mean(depth))), "I\\(depth - mean\\(depth\\)\\) in one row depends")
  expect_doubt(predict(fit, survey()[1:3, ]), "depends on the other rows")
  expect_doubt(quick(z ~ depth + cut(effort, 3)), "depends on the other rows")
  expect_no_warning(quick(z ~ poly(depth, 2) + scale(effort) + relevel(factor(soil), "sand")))
})

test_that("likelihoods are compared only where they can be", {
  wider <- quick(z ~ depth + soil)
  expect_doubt(AIC(plain(), wider), "restricted likelihood")
  expect_doubt(BIC(plain(), quick(z ~ I(1000 * depth))), "restricted likelihood")
  expect_no_warning(criteria <- AIC(plain(), yearly()))
  expect_equal(row.names(criteria), c("plain()", "yearly()"))

  ml <- list(quick(method = "ml"), quick(z ~ depth + soil, method = "ml"))
  expect_no_warning(expected <- AIC(ml[[1]], ml[[2]]))
  narrow <- plain()
  expect_message(table <- anova(wider, narrow), "maximum likelihood")
  expect_equal(row.names(table), c("narrow", "wider"))
  expect_equal(table$AIC, expected$AIC, tolerance = 1e-4)
  expect_equal(table$Chisq[2], 2 * (ml[[2]]$loglik - ml[[1]]$loglik), tolerance = 1e-4)
  expect_equal(table$Df, c(NA, 2))
  expect_true(is.na(anova(ml[[1]], quick(z ~ soil, method = "ml"))$Chisq[2]))
  expect_refusal(anova(narrow, quick(effort ~ 1, method = "ml") |> suppressWarnings()), "differ in their rows or their response")
  expect_equal(anova(wider)["depth", "Chisq"], summary(wider)$coefficients["depth", "z value"]^2)
})

test_that("methods honour their arguments", {
  fit <- plain()
  new <- survey()[1:3, ]
  expect_equal(residuals(fit, type = "pearson"), residuals(fit) / sigma(fit))
  expect_equal(fitted(fit, newdata = new), fitted(fit)[1:3])
  expect_equal(model.matrix(fit, data = new)[, "depth"], new$depth, ignore_attr = TRUE)
  expect_equal(fns_local(fit, cbind(y = 1, x = 9)), fns_local(fit, c(9, 1)))
  expect_equal(predict(fit, new, loc = cbind(Y = new$y, X = new$x)), predict(fit, new))
  level <- quick(z ~ 1)
  expect_equal(predict(level, cbind(y = new$y, x = new$x))$mean, predict(level, new)$mean)
  expect_refusal(residuals(fit, type = "deviance"), "`type` cannot be")
  expect_refusal(logLik(fit, REML = FALSE), "`REML` cannot be FALSE")
  expect_refusal(fns_local(fit, loc = xy), "`loc` describes `points`")
})

test_that("no method ignores an argument that it does not know", {
  need_package("generics")
  objects <- list(
    fns_fit = plain(), summary.fns_fit = summary(plain()), fns_check = fns_check(plain()), fns_mesh = mesh(),
    fns_options = fns_model(), fns_cv = fns_cv(plain(), refit = FALSE),
    fns_comparison = fns_compare(a = plain(), b = quick(z ~ 1), refit = FALSE)
  )
  methods <- getNamespaceInfo("pyfns", "S3methods")
  methods <- methods[!methods[, 1] %in% c("emm_basis", "recover_data"), ] # emmeans hands them all its own arguments
  for (k in which(methods[, 2] %in% names(objects) & !(methods[, 1] == "plot" & methods[, 2] == "fns_mesh"))) {
    call <- function() capture.output(get(methods[k, 3], asNamespace("pyfns"))(objects[[methods[k, 2]]], unheard_of = 1))
    said <- tryCatch(call(), condition = conditionMessage)
    expect_match(said[1], "unheard_of", label = methods[k, 3])
  }
})
