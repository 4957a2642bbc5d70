catches <- once(function() {
  set.seed(3)
  data <- transform(survey(), day = as.Date("2020-01-01") + 10 * (year - 2001))
  eta <- 0.5 + 0.5 * data$depth + (data$soil == "sand")
  transform(data,
    count = rpois(150, effort * exp(eta)), size = exp(eta + sin(2 * depth) + rnorm(150, sd = 0.3)),
    catch = rbinom(150, 1, plogis(eta - 0.5)) * rgamma(150, 3, 3 / (effort * exp(eta)))
  )
})
no_field <- function(formula, ..., data = catches()) fns_fit(formula, data, model = fns_model(field = FALSE), method = "ml", ...)
counted <- once(function() no_field(count ~ soil * factor(year) + poly(depth, 2) + offset(log(effort)), family = poisson))
two_parts <- once(function() no_field(catch ~ soil + depth + offset(log(effort)), family = "delta_gamma"))
means_of <- function(fit, ...) {
  table <- as.data.frame(suppressMessages(emmeans::emmeans(fit, ...)))
  unname(as.matrix(table[match("SE", names(table)) - 1:0]))
}

test_that("type and se.fit give vectors, as for glm", {
  theirs <- glm(formula(counted()), poisson, catches())
  new <- catches()[c(9, 60, 120), ]
  ours <- predict(counted(), new, se.fit = TRUE)
  expect_equal(ours$se.fit, predict(theirs, new, se.fit = TRUE)$se.fit, tolerance = 1e-3)
  expect_equal(ours$fit, predict(theirs, new), tolerance = 0.02) # a posterior mean, against a mode
  expect_equal(predict(counted(), new, type = "response"), exp(ours$fit + ours$se.fit^2 / 2), tolerance = 1e-6)
  expect_equal(predict(counted(), type = "resp"), fitted(counted()))
  expect_equal(simulate(counted(), 2, 1, type = "response"), simulate(counted(), 2, 1, noise = TRUE))
  expect_equal(simulate(counted(), 2, 1, type = "link"), simulate(counted(), 2, 1))
  expect_refusal(predict(counted(), type = "terms"), "link.*response")
  expect_refusal(predict(counted(), type = "link", level = 0.9), "one kind")
  expect_refusal(simulate(counted(), type = "link", noise = TRUE), "Drop one")
})

test_that("fixef and sdmTMB's words for tidy work", {
  expect_equal(nlme::fixef(plain()), coef(plain()))
  expect_equal(generics::tidy(plain(), "fixed")$term, c("(Intercept)", "depth"))
  expect_equal(generics::tidy(plain(), effects = "ran_pars")$term, c("nu", "range", "sigma", "noise"))
})

test_that("marginal means are glm's, with factors, polynomials, a link and an offset", {
  need_package("emmeans")
  theirs <- glm(formula(counted()), poisson, catches())
  expect_equal(means_of(counted(), ~soil), means_of(theirs, ~soil, offset = log(mean(catches()$effort))), tolerance = 1e-3)
  for (options in list(list(~ soil | year, type = "response", offset = 1), list(~depth, at = list(depth = 0:1), offset = 0))) {
    expect_equal(do.call(means_of, c(list(counted()), options)), do.call(means_of, c(list(theirs), options)), tolerance = 1e-3)
  }
})

test_that("marginal means follow smooths and dates, undo a transform, and pass over the dispersion", {
  need_package("emmeans")
  fit <- no_field(log(size) ~ s(depth) + day, dispersion = ~soil)
  effect <- fns_effects(fit, "depth", c(-1, 0.7), scale = "response")
  expect_equal(means_of(fit, ~depth, at = list(depth = c(-1, 0.7)), type = "response"), cbind(effect$estimate, effect$std_error))
  expect_named(emmeans::ref_grid(fit)@levels, c("day", "depth"))
  expect_equal(means_of(plain(), ~1, at = list(depth = 0)), cbind(coef(plain())[[1]], sqrt(vcov(plain())[1])))
})

test_that("each part of a delta fit has marginal means, and only the amount an offset", {
  need_package("emmeans")
  presence <- glm(catch > 0 ~ soil + depth, binomial, catches())
  expect_equal(
    means_of(two_parts()$presence, ~soil, at = list(effort = 9), type = "response")[, 1], plogis(means_of(presence, ~soil)[, 1]),
    tolerance = 1e-3
  )
  amount <- function(effort) means_of(two_parts()$amount, ~soil, at = list(effort = effort), type = "response")
  expect_equal(amount(3), 3 * amount(1))
  expect_error(emmeans::emmeans(two_parts(), ~soil), "fit\\$presence")
  expect_error(emmeans::emmeans(fns_load(fns_save(plain(), tempfile())), ~depth), "from a file")
})

test_that("left-out draws are a plain matrix that is calibrated, where draws given all rows are not", {
  set.seed(4)
  data <- transform(catches(), count = rpois(150, exp(2 + sin(x / 1.5) + cos(y / 1.5))))
  fit <- fns_fit(count ~ 1, sf::st_as_sf(data, coords = xy), model = fns_model(nu = 1, anisotropic = FALSE), family = poisson)
  draws <- simulate(fit, 400, seed = 1, type = "loo")
  expect_true(is.matrix(draws) && all(dim(draws) == c(150, 400)) && all(draws %% 1 == 0))
  # DHARMa's residual, away from ties and the extreme ranks
  spread <- function(draws) sd(qnorm((rowSums(draws < fit$y) + rowSums(draws == fit$y) / 2 + 0.5) / 401))
  expect_equal(spread(draws), 1, tolerance = 0.12)
  expect_lt(spread(as.matrix(sf::st_drop_geometry(simulate(fit, 400, 1, type = "response")))), 0.85)
  expect_lt(abs(mean(cor(t(draws))[upper.tri(diag(150))])), 0.005)

  normal <- simulate(plain(), 2000, seed = 1, type = "loo")
  expect_equal((plain()$y - rowMeans(normal)) / apply(normal, 1, sd), residuals(plain(), "quantile"), tolerance = 0.05)
  expect_equal(mean(simulate(two_parts(), 200, 1, type = "loo") == 0), mean(catches()$catch == 0), tolerance = 0.05)
  expect_warning(simulate(no_field(z ~ soil, data = changed("soil", 7, "peat")), 3, type = "loo"), "NA in row 7")
  expect_refusal(simulate(fit, newdata = data, type = "loo"), "fitted rows")
})

test_that("autoplot's maps hold the predictions, and take sf's layers", {
  need_package("ggplot2")
  cells <- transform(expand.grid(x = 1:9, y = 1:9), depth = x / 9)
  map <- ggplot2::autoplot(plain(), "high", cells, level = 0.8)
  expect_equal(map$data, data.frame(cells[xy], value = predict(plain(), cells, level = 0.8)$high), ignore_attr = TRUE)
  expect_s3_class(map$layers[[1]]$geom, "GeomRaster")
  expect_match(map$labels$title, "Upper end of the 80%")
  expect_equal(ggplot2::autoplot(plain(), "residuals")$data$value, unname(residuals(plain(), "quantile")))
  for (kind in setdiff(c(map_kinds, "importance", "variogram"), c("high", "low", "obs_low", "median"))) {
    drawn <- ggplot2::layer_data(ggplot2::autoplot(plain(), kind, if (kind %in% predictions) cells, exceed = if (kind == "exceed") 2))
    expect_true(nrow(drawn) > 0 && !anyNA(drawn[xy]), label = kind)
  }
  expect_refusal(ggplot2::autoplot(plain(), "overview"), "plot\\(\\)` has more")
  expect_refusal(ggplot2::autoplot(plain(), "mean", bins = 3), "belongs to the plot 'variogram'")

  points <- sf::st_as_sf(transform(survey(), x = 5e5 + 1e3 * x, y = 5e6 + 1e3 * y), coords = xy, crs = 32632)
  map <- ggplot2::autoplot(fns_fit(z ~ depth, points, model = fns_model(field = FALSE)))
  both <- ggplot2::layer_data(map + ggplot2::geom_sf(data = sf::st_transform(points, 4326)), 3)
  expect_equal(sf::st_coordinates(both$geometry), sf::st_coordinates(points), ignore_attr = TRUE)
})

test_that("autoplot draws each time, the index and the effects", {
  need_package("ggplot2")
  fit <- quick(data = catches(), time = "day", model = fns_model(nu = 1, anisotropic = FALSE, temporal = "iid", persistent = FALSE))
  cells <- transform(expand.grid(x = 2:8, y = 2:8), depth = 0, size = x)
  days <- unique(catches()$day)
  expect_equal(levels(ggplot2::autoplot(fit, "sd", cells)$data$time), format(days))
  index <- ggplot2::autoplot(fit, "index", cells, area = "size")$data
  expect_equal(index$time, days)
  expect_equal(index$estimate, fns_total(fit, merge(cells, data.frame(day = days)), "size", "day")$estimate)

  effects <- ggplot2::autoplot(two_parts(), "effects")
  expect_equal(effects$data$estimate, fns_effects(two_parts(), "depth")$estimate)
  expect_match(effects$labels$caption, "soil")
  expect_equal(levels(ggplot2::autoplot(counted(), "effects", covariate = "soil")$data$value), c("clay", "loam", "sand"))
  expect_refusal(ggplot2::autoplot(two_parts(), "effects", covariate = c("soil", "depth")), "apart")
})

test_that("varying coefficients are drawn, and are at their means for emmeans", {
  need_package("ggplot2")
  fit <- suppressWarnings(quick(log(size) ~ depth + spatial(depth) + temporal(effort) + (1 + depth | soil), catches(), time = "day"))
  cells <- transform(expand.grid(x = 2:8, y = 2:8), depth = 0, effort = 0, soil = "new", day = catches()$day[1])
  slope <- function(...) predict(fit, transform(cells, ...))$mean - predict(fit, cells)$mean
  expect_equal(ggplot2::autoplot(fit, "coefficients", cells, covariate = "depth")$data$value, slope(depth = 1))
  expect_equal(ggplot2::autoplot(fit, "coefficients", covariate = "effort")$data$estimate[1], slope(effort = 1)[1])
  expect_refusal(ggplot2::autoplot(fit, "coefficients"), "'spatial\\(depth\\)' or 'temporal\\(effort\\)'")
  expect_equal(ggplot2::autoplot(fit, "random_effects", covariate = "depth")$data$estimate, nlme::ranef(fit)$soil$depth)
  expect_equal(means_of(fit, ~depth, at = list(depth = 2))[1], sum(coef(fit) * 1:2))
})
