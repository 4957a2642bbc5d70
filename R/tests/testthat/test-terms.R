farm <- once(function() {
  set.seed(2)
  data <- transform(survey()[c("x", "y", "depth", "effort", "soil", "year")], wet = rnorm(150) > 0, noise = rnorm(150))
  data$`rain (mm)` <- runif(150)
  data$z <- with(data, sin(2 * depth) + (soil == "sand") + wet + 0.5 * sin(y / 2) + rnorm(150, sd = ifelse(soil == "clay", 0.6, 0.2)))
  data
})

no_field <- function(formula, data = farm(), ..., method = "reml") {
  fns_fit(formula, data, model = fns_model(field = FALSE), method = method, ...)
}

gappy <- function() changed("depth", 1:5, NA, changed("soil", 4:8, NA, changed("wet", 9, NA, farm())))
curved <- once(function() no_field(z ~ soil + wet + s(depth, bs = "cr")))
learnt <- once(function() quick(z ~ gp(. - noise), gappy()))
reopened <- function(fit) fns_load(fns_save(fit, tempfile()))

test_that("without a field, REML is lm's, and needs no coordinates", {
  fit <- no_field(z ~ depth + soil)
  theirs <- lm(z ~ depth + soil, farm())
  expect_equal(coef(fit), coef(theirs), tolerance = 1e-6)
  expect_equal(vcov(fit), vcov(theirs), tolerance = 1e-3)
  expect_equal(c(logLik(fit, REML = TRUE)), c(logLik(theirs, REML = TRUE)), tolerance = 1e-6)
  new <- farm()[1:3, c("depth", "soil")]
  expect_equal(predict(fit, new)$mean, unname(predict(theirs, new)), tolerance = 1e-6)
  expect_equal(predict(reopened(fit), new), predict(fit, new))
  expect_null(fit$mesh)
  expect_null(fit$params[["range"]])
  expect_output(print(fit), "Non-spatial fit of .* REML log-likelihood")
  expect_refusal(logLik(fit, REML = FALSE), "restricted likelihood")
  expect_refusal(predict(fit, farm(), loc = xy), "fitted without any")
  expect_refusal(fns_raster(fit), "needs coordinates")
  smaller <- update(fit, . ~ depth, data = farm(), method = "reml")
  expect_warning(AIC(smaller, fit), "restricted likelihood")
  expect_message(table <- anova(smaller, fit), "Refitting")
  expect_equal(table$Chisq[2], 2 * c(logLik(theirs) - logLik(lm(z ~ depth, farm()))), tolerance = 1e-5)
})

test_that("a smooth's linear part is a fixed effect, and s() is never called", {
  s <- function(...) stop("called")
  k <- 6
  fit <- no_field(z ~ depth:wet + s(log(effort), k = k, by = soil), transform(farm(), k = 1))
  expect_equal(tail(names(coef(fit)), 3), paste0("s(log(effort)):soil[", c("clay", "loam", "sand"), "]:linear"))
  expect_equal(fit$estimates$term[fit$estimates$kind == "fixed"], names(coef(fit)))
  expect_equal(colnames(model.matrix(fit)), names(coef(fit)))
  expect_equal(c(model.matrix(fit, farm()[2:3, ]) %*% coef(fit)), predict(fit, farm()[2:3, ], parts = TRUE)$fixed)
  expect_warning(AIC(no_field(z ~ depth:wet), fit), "restricted likelihood")
  expect_refusal(predict(fit, changed("soil", 2, "peat", farm())), "'peat' in row 2")
  expect_equal(nobs(no_field(z ~ s(depth), gappy())), 145)
})

test_that("the dot is what the call does not use otherwise", {
  inputs <- function(fit) sort(vapply(fit$design$specials[[1]]$inputs, deparse1, ""), method = "radix")
  expect_equal(inputs(learnt()), c("depth", "effort", "rain (mm)", "soil", "wet", "year"))
  data <- transform(farm()[c(xy, "z", "depth", "effort", "soil", "year", "wet", "noise")], se = effort / 20)
  fit <- no_field(z ~ gp(.) + offset(log(effort)) + (1 | year), data, loc = as.matrix(data[xy]), noise_sd = data$se, dispersion = ~wet)
  expect_equal(inputs(fit), c("depth", "noise", "soil"))
  expect_equal(deparse(update(curved(), . ~ soil + gp(. - x), evaluate = FALSE)$formula), "z ~ soil + gp(. - x)")
  expect_equal(deparse(update(learnt(), log(.) ~ . + effort, evaluate = FALSE)$formula), "log(z) ~ gp(. - noise) + effort")
})

test_that("the dot takes in rasters, and leaves out the geometry", {
  need_python()
  raster <- terra::rast(xmin = -1, xmax = 11, ymin = -1, ymax = 11, resolution = 0.25, crs = "EPSG:32633", names = "east")
  raster <- terra::setValues(raster, replace(terra::xFromCell(raster, seq_len(48^2)), 1:480, NA))
  dir.create(folder <- tempfile())
  terra::writeRaster(raster, file.path(folder, "east.tif"))
  points <- sf::st_as_sf(transform(farm(), z = z + sin(x))[c(xy, "z", "depth")], coords = xy, crs = 32633)
  expect_silent(fit <- no_field(z ~ gp(.), points, covariates = folder))
  expect_equal(names(no_field(z ~ gp(. - east), points, covariates = folder)$design$prototypes), "depth")
  expect_equal(c(nobs(fit), anyNA(fit$data$east)), c(150, TRUE))
  expect_setequal(fns_importance(fit)$covariate, c("depth", "east"))
  map <- fns_raster(fit, spacing = 1, covariates = list(east = raster, depth = 9), applicability = TRUE)
  cells <- terra::as.data.frame(map, xy = TRUE)
  new <- sf::st_as_sf(transform(cells[xy], depth = 9), coords = xy, crs = 32633)
  expect_equal(cells$mean, predict(fit, new, covariates = raster)$mean, tolerance = 1e-6)
  expect_equal(unique(cells$applicable), 0)
  expect_false(any(fns_applicability(fit, new, covariates = raster)$applicable))
})

test_that("gp() keeps rows with missing values, and predicts them and new levels", {
  fit <- learnt()
  expect_equal(nobs(fit), 150)
  expect_equal(predict(fit, gappy()), predict(fit), ignore_attr = TRUE)
  new <- changed("soil", 1, "peat", changed("effort", 2, NA, farm()[1:3, ]))
  expect_false(anyNA(predict(fit, new)))
  expect_equal(predict(fit, changed("effort", 1:3, NA, new))[2, ], predict(fit, new)[2, ])
  expect_equal(nobs(no_field(z ~ wet + gp(wet, depth), gappy())), 149)
  expect_error(no_field(z ~ wet + gp(depth), gappy(), na.action = na.fail), "missing values")
  expect_refusal(predict(fit, changed("depth", 1:3, "deep", new)), "depth")
})

test_that("a dispersion formula gives each level its noise", {
  fit <- no_field(z ~ 0 + soil, dispersion = ~soil)
  sds <- tapply(farm()$z, farm()$soil, sd)
  expect_equal(with(predict(fit, data.frame(soil = names(sds))), sqrt(sd_obs^2 - sd^2)), as.vector(sds), tolerance = 1e-3)
  expect_equal(fit$params$dispersion, c("soil[loam]" = log(sds[[2]] / sds[[1]]), "soil[sand]" = log(sds[[3]] / sds[[1]])), tolerance = 1e-2)
  expect_equal(tail(rownames(confint(fit)), 1), "dispersion:soil[sand]")
  expect_output(print(fit), "Dispersion:")
  again <- no_field(z ~ 0 + soil, dispersion = "~ soil", start = fit)
  expect_lt(again$evaluations, fit$evaluations)
  wider <- no_field(z ~ 0 + soil, dispersion = ~ soil * depth)
  expect_equal(suppressMessages(anova(fit, wider))$Df, c(NA, 3))
})

test_that("a simulation takes a dispersion formula", {
  params <- list(nu = 1, range = 3, sigma = 1e-9, noise = 0.5)
  draw <- function(points, ..., slopes = NULL) {
    c(fns_simulate(mesh(), c(params, list(dispersion = slopes)), points, seed = 1, family = "gaussian", ...))
  }
  slopes <- c("C(year)[2002]" = 1, "C(year)[2003]" = 0, "log(effort)" = -0.5)
  eta <- with(farm(), (year == 2002) - 0.5 * log(effort))
  for (points in list(farm(), sf::st_as_sf(farm(), coords = xy))) {
    found <- draw(points, dispersion = ~ factor(year) + log(effort), slopes = slopes)
    expect_equal(found, draw(farm()[xy]) * exp(eta - mean(eta)), tolerance = 1e-6)
  }
  expect_refusal(draw(NULL, dispersion = ~soil), "needs its covariates in `points`")
})

test_that("the terms pass through a file, and through saveRDS", {
  mixed <- no_field(
    z ~ poly(noise, 2) + s(depth^2, by = factor(year), k = 5) + s(effort, bs = "cc", knots = c(1, 3)) + gp(factor(year), log(effort), soil, wet),
    dispersion = ~ wet + scale(depth):soil
  )
  new <- within(farm()[11:30, ], depth <- 1.2 * depth)
  for (fit in list(curved(), learnt(), mixed)) {
    loaded <- reopened(fit)
    expect_equal(predict(loaded, new), predict(fit, new), tolerance = 1e-8)
    expect_equal(fns_effects(loaded, "depth"), fns_effects(fit, "depth"), tolerance = 1e-8)
    expect_equal(fns_cv(loaded, 2, FALSE, 1)$scores, fns_cv(fit, 2, FALSE, 1)$scores, tolerance = 1e-6)
    saveRDS(fit, path <- tempfile())
    expect_equal(simulate(readRDS(path), 1, 1, new), simulate(loaded, 1, 1, new), tolerance = 1e-6)
  }
  expect_equal(reopened(learnt())$formula, "z ~ gp(.)")
  sqrt <- function(values) values^3
  expect_refusal(reopened(no_field(z ~ s(sqrt(effort)))), "the term s\\(sqrt\\(effort\\)\\) has a transformed covariate")
})

test_that("effects are R's own predictions, averaged over the data", {
  twice <- function(values) 2 * values
  data <- transform(farm(), day = as.Date("2020-01-01") + seq_along(z), batch = seq_along(z) %% 12)
  fit <- no_field(z ~ twice(depth) * wet + factor(batch) + day + offset(effort), data)
  theirs <- lm(formula(fit), data)
  for (name in c("depth", "wet", "batch", "day")) {
    found <- fns_effects(fit, name)
    expect_equal(class(found[[name]]), class(data[[name]]))
    averaged <- function(k) mean(predict(theirs, `[[<-`(data, name, value = found[[name]][k])))
    expect_equal(found$estimate[1:2], c(averaged(1), averaged(2)), tolerance = 1e-6)
  }
  expect_equal(fns_effects(fit, "day", as.Date("2020-02-01"))$day, as.Date("2020-02-01"))
  expect_equal(fns_effects(curved(), "soil", "sand"), fns_effects(curved(), "soil")[3, ], ignore_attr = TRUE)
  expect_refusal(fns_effects(fit, "effort"), "no column of a fixed effect")
  expect_refusal(fns_effects(no_field(z ~ 1), "depth"), "has no covariates.*fns_variogram")
})

test_that("importance, applicability and the variogram are tables, plots and parts of the report", {
  fit <- learnt()
  expect_setequal(fns_importance(fit, 1)$covariate[1:3], c("depth", "soil", "wet"))
  new <- changed("depth", 2:3, c(30, NA), changed("effort", 1, NA, farm()[21:23, ]))
  found <- fns_applicability(fit, new)
  expect_equal(row.names(found), row.names(new))
  expect_equal(found$applicable[1:2], c(TRUE, FALSE))
  expect_equal(found$applicable, found$dissimilarity <= attr(found, "threshold"))
  expect_equal(nrow(fns_variogram(fit, c(0, 1, 2), 2)), 4)
  drawn <- function(...) {
    plot(fit, ..., file = path <- tempfile(fileext = ".svg"))
    paste(readLines(path), collapse = "")
  }
  expect_match(drawn("effects", covariate = "soil"), "loam")
  expect_match(drawn("importance"), "rain (mm)", fixed = TRUE)
  expect_match(drawn("variogram", bins = 5), "Variogram")
  expect_match(drawn("applicability", farm()), "Area of applicability")
  linear <- quick(z ~ poly(depth, 2) + soil, farm())
  page <- paste(readLines(fns_report(linear, tempfile(fileext = ".html"), covariates = list(depth = 0, soil = "clay"), folds = "loo")), collapse = "")
  for (name in c("depth", "soil")) expect_true(grepl(paste0("Their effects.*<b>", name, "</b>"), page), label = name)
})

test_that("a bad term is named, with the remedy", {
  need_python()
  expect_refusal(no_field(z ~ s(soil)), "smooth of soil, which is a factor")
  expect_refusal(no_field(z ~ s(year)), "only 3 distinct values")
  expect_refusal(no_field(z ~ s(depth, 5)), "constant 5 as a covariate")
  expect_refusal(no_field(z ~ s(depth, bs = cr)), "put text in quotes")
  expect_refusal(no_field(z ~ s(depth, kk = 5)), "no option 'kk'")
  expect_refusal(no_field(z ~ s(.)), "only gp\\(.\\)")
  expect_refusal(no_field(z ~ soil:s(depth)), "within another term")
  expect_refusal(no_field(z ~ gp(z, depth)), "response z is also a covariate")
  expect_refusal(no_field(z ~ gp(. - dept)), "leave out 'dept'.*depth")
  expect_refusal(no_field(z ~ gp(. - log(depth))), "Subtract only names")
  expect_refusal(no_field(z ~ depth + gp(.), farm()[c("z", "depth")]), "no columns left")
  expect_refusal(no_field(z ~ gp(.), transform(farm(), day = Sys.Date())), "holds dates or times.*gp\\(. - day\\)")
  expect_refusal(no_field(z ~ 1, dispersion = z ~ soil), "has no response")
  expect_refusal(no_field(z ~ 1, dispersion = ~ s(depth)), "only covariates and their interactions")
  expect_refusal(no_field(z ~ 1, dispersion = ~gear), "column 'gear'")
  expect_refusal(no_field(wet ~ 1, family = "binomial", dispersion = ~soil), "has no dispersion")
})
