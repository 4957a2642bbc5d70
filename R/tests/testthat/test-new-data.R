# What a fit saw means the same in new data: trials, offsets, dates and rasters.

test_that("the trials of cbind() come from new data that have them, and are otherwise missed aloud", {
  data <- transform(survey(), n = rep(2:11, 15))
  data$k <- rbinom(150, data$n, plogis(data$z - 2))
  fit <- quick(cbind(k, n - k) ~ depth, data, family = binomial())
  expected <- predict(fit, scale = "response")$mean
  expect_equal(predict(fit, data, scale = "response")$mean, expected)
  expect_equal(predict(fit, data[names(data) != "k"], scale = "response")$mean, expected)
  expect_warning(one <- predict(fit, survey(), scale = "response"), "for one trial")
  expect_equal(one$mean, expected / data$n)
  expect_warning(fns_total(fit, survey()), "for one trial")
  expect_warning(simulate(fit, newdata = survey(), noise = TRUE), "for one trial")
  expect_silent(predict(fit, survey(), scale = "response", trials = 1))
  expect_equal(fitted(fit, data), fitted(fit))
})

test_that("a term from outside the data is refused for new rows, even as many as were fitted", {
  data <- survey()
  for (formula in c(z ~ offset(log(data$effort)), z ~ data$depth, z ~ I(depth * data$effort))) {
    expect_refusal(predict(quick(formula), data), "from outside the data")
  }
  power <- 2
  expect_equal(predict(fit <- quick(z ~ I(depth^power)), data), predict(fit))
})

test_that("an effort of 1 is no code for no data", {
  fit <- quick(z ~ offset(log(effort)), transform(survey(), effort = 1000 + effort))
  expect_silent(predict(fit, transform(survey(), effort = 1)))
})

test_that("an effort that was not logged is blamed", {
  data <- transform(survey(), effort = 5 * effort, n = rpois(150, effort * exp(z - 2)))
  expect_warning(quick(n ~ offset(effort), data, family = poisson()), "offset\\(effort\\).*logarithm")
})

test_that("a plain date is in the time zone of the fit, in a saved fit too", {
  data <- transform(survey(), when = as.POSIXct("2024-01-01", tz = "Pacific/Auckland") + 86400 * (year - 2001))
  fit <- suppressWarnings(quick(data = data, time = "when", model = fns_model(nu = 1, temporal = "iid")))
  expected <- predict(fit)$mean[1:2]
  for (each in list(fit, fns_load(fns_save(fit, tempfile())))) {
    for (when in list("2024-01-01", as.Date("2024-01-01"), structure(data$when[1], tzone = "UTC"))) {
      expect_equal(predict(each, replace(data[1:2, ], "when", list(when)))$mean, expected)
    }
  }
})

test_that("model.frame() is that of lm(), and AIC() doubts likelihoods of different kinds", {
  data <- transform(changed("depth", 3, NA), n = round(exp(z / 2)))
  formula <- n ~ log(effort) + soil + depth
  counts <- quick(formula, data, family = poisson())
  expect_equal(model.frame(counts), model.frame(lm(formula, data)), ignore_attr = TRUE)
  expect_equal(row.names(model.frame(counts)), row.names(model.frame(lm(formula, data))))
  amounts <- suppressWarnings(quick(formula, data))
  expect_warning(AIC(counts, amounts), "probabilities of counts")
  expect_warning(BIC(amounts, quick(log1p(n) ~ log(effort) + soil + depth, data)), "different responses")
  expect_silent(AIC(counts, suppressWarnings(quick(formula, data, family = "nbinom2"))))
})

layer <- function(values, name) {
  need_package("terra")
  raster <- terra::rast(xmin = -1, xmax = 11, ymin = -1, ymax = 11, resolution = 0.25, crs = "EPSG:32632", names = name)
  terra::setValues(raster, values(terra::xFromCell(raster, 1:2304), terra::yFromCell(raster, 1:2304)))
}
placed <- function(...) quick(..., crs = 32632)

test_that("a raster is compared with the column that was fitted", {
  fit <- placed(z ~ poly(height, 2), transform(survey(), height = x + y))
  expect_silent(predict(fit, survey(), covariates = list(height = layer(`+`, "height"))))
  sunk <- list(height = layer(function(x, y) 1.5 * (x + y), "height"))
  expect_match(capture_warnings(fns_raster(fit, size = 10, covariates = sunk)), "about 1.5 times", all = FALSE)
  expect_match(capture_warnings(predict(fit, survey(), covariates = sunk)), "about 1.5 times", all = FALSE)
})

test_that("classes are a factor, and one that no row has is left out of a map", {
  cover <- layer(function(x, y) ifelse(x < 5, 11, 41), "cover")
  classes <- data.frame(id = c(11, 41, 90), cover = c("water & <ice>", "forest", "marsh"))
  levels(cover) <- classes
  fit <- placed(z ~ cover, covariates = cover)
  expect_equal(names(coef(fit)), c("(Intercept)", "coverforest"))
  terra::writeRaster(cover, file <- tempfile(fileext = ".tif"))
  expect_equal(predict(fit, survey(), covariates = list(cover = file)), predict(fit))
  rare <- layer(function(x, y) ifelse(abs(x - 5) < 1 & abs(y - 5) < 1, 90, ifelse(x < 5, 11, 41)), "cover")
  levels(rare) <- classes
  expect_warning(map <- fns_raster(fit, size = 20, covariates = rare), "no observation has: 'marsh'")
  expect_equal(is.na(terra::extract(map[[1]], cbind(c(5, 7.5), 5))[[1]]), c(TRUE, FALSE))
  expect_refusal(predict(fit, transform(survey(), cover = "marsh")), "\\(1 \\| cover\\)")
})

test_that("a folder gives the covariates, and each year takes its own layer", {
  dir.create(folder <- tempfile())
  terra::writeRaster(layer(`+`, "lyr"), file.path(folder, "height.tif"))
  fit <- placed(z ~ height + depth, covariates = folder)
  expect_equal(fit$data$height, with(survey(), x + y))
  expect_equal(predict(fit, survey(), covariates = folder), predict(fit))
  expect_equal(predict(fns_load(fns_save(fit, tempfile())), survey(), covariates = folder)$mean, predict(fit)$mean)

  yearly <- layer(`+`, "heat") + 0:2
  terra::time(yearly) <- as.Date(paste0(2001:2003, "-07-01"))
  model <- fns_model(nu = 1, temporal = "iid")
  fit <- suppressWarnings(placed(z ~ heat, time = "year", model = model, covariates = list(heat = yearly)))
  expect_equal(fit$data$heat, with(survey(), x + y + year - 2001))
  expect_equal(predict(fit, survey(), covariates = list(heat = yearly)), predict(fit))
  expect_equal(terra::nlyr(fns_raster(fit, size = 8, covariates = list(heat = yearly))), 21)
})
