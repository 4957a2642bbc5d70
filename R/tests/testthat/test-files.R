odd_survey <- once(function() {
  data <- transform(survey(), wet = depth > 0.3, day = as.Date("2020-03-01") + year - 2001, grade = ordered(soil))
  data$`rain (mm)` <- data$effort^2
  data$lambda <- data$se
  changed("depth", 7, NA, changed("z", 1:4, NA, data))
})

# Rows beyond the fitted ones, to which transforms must extend alike.
further <- function() within(odd_survey()[11:70, ], {
  depth <- 1.5 * depth
  x <- 10 - x
})

through_a_file <- function(fit) fns_load(fns_save(fit, tempfile()))

test_that("a fit predicts the same after it has passed through a file", {
  centre <- 1.5
  formulas <- list(
    z ~ 1, z ~ 0, log(z + 9) ~ x + I(depth^2 - 1) + log(effort, 3) + I(-(effort - centre)^2 / 2) + `rain (mm)` + lambda,
    z ~ 0 + soil * wet + soil:scale(effort), z ~ poly(depth, 3) + relevel(factor(soil), "sand") * factor(year),
    z ~ splines::bs(depth, df = 5) + splines::ns(effort, df = 3) + poly(se, 2, raw = TRUE):wet,
    z ~ splines::ns(depth, knots = 0) + grade + factor(day) + cut(effort, c(0, 1, 1.5, 2, 4)),
    cumsum(year) / 1e5 ~ pmin(depth, 1) + ifelse(soil == "clay" | !wet, effort, 0) + I(year %in% c(2001, 2003)) + as.numeric(se > 0.1)
  )
  for (formula in formulas) {
    suppressWarnings({
      fit <- quick(formula, odd_survey(), fixed = list(range = 4, noise = 0.3))
      expected <- predict(fit, further())
    })
    loaded <- through_a_file(fit)
    expect_equal(predict(loaded, further()), expected, tolerance = 1e-9)
    expect_equal(sort(unname(coef(loaded))), sort(unname(coef(fit))))
    expect_equal(residuals(loaded), residuals(fit), tolerance = 1e-9)
  }
})

test_that("contrasts, replicates and known errors pass", {
  for (coding in list("contr.sum", "contr.helmert", "contr.SAS", cbind(c(1, 0, 2), c(0, 3, 1)))) {
    fit <- quick(z ~ soil * effort, odd_survey(), contrasts = list(soil = coding), repl = "day", noise_sd = "se")
    expect_equal(predict(through_a_file(fit), further()), predict(fit, further()), tolerance = 1e-9)
  }
})

test_that("a loaded fit does what a fit does, and is saved as it was", {
  path <- fns_save(plain(), tempfile())
  loaded <- fns_load(path)
  expect_same_fit(loaded, plain())
  expect_equal(coef(loaded), coef(plain()))
  expect_equal(loaded$model, plain()$model)
  expect_equal(model.matrix(loaded), model.matrix(plain()), ignore_attr = "assign")
  expect_output(print(loaded), "fit of z ~ depth: 150 rows")
  expect_equal(simulate(loaded, seed = 1, newdata = further()), simulate(plain(), seed = 1, newdata = further()))
  expect_equal(fns_local(loaded, further()), fns_local(plain(), further()))
  scores <- fns_compare(loaded, plain(), folds = 2, refit = FALSE)$table$crps
  expect_equal(scores[1], scores[2])
  expect_equal(unname(tools::md5sum(fns_save(loaded, tempfile()))), unname(tools::md5sum(path)))
  expect_refusal(update(loaded, . ~ 1), "comes from a file")
  expect_refusal(predict(loaded, further()[xy]), "needs the column 'depth'")
  expect_refusal(fns_load(tempfile()), "Cannot read")
  expect_refusal(fns_save(plain(), NA), "`path` must be")
})

test_that("points keep their reference system", {
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(survey(), coords = xy, crs = 32633)
  fit <- quick(data = points, loc = NULL)
  elsewhere <- sf::st_transform(points[1:5, ], 4326)
  expect_equal(predict(through_a_file(fit), elsewhere), predict(fit, elsewhere))
  expect_true(sf::st_crs(predict(through_a_file(fit))) == sf::st_crs(points))
})

test_that("a term that cannot pass is named, and nothing is written", {
  twice <- function(values) 2 * values
  outside <- survey()$effort
  sqrt <- function(values) values^3
  path <- tempfile()
  terms <- c(
    "twice(effort)", "I(effort - mean(effort))", "outside", "day", "poly(x, y, degree = 2)", "sqrt(effort)",
    "cut(effort, 3)", "I(scale(effort)^2)", "offset(cumsum(effort))", "as.numeric(grade)", 'factor(year, labels = c("a", "b", "c"))'
  )
  for (term in terms) {
    fit <- suppressWarnings(quick(reformulate(c("se", term), "z"), odd_survey(), fixed = list(range = 4, noise = 0.3)))
    expect_match(tryCatch(fns_save(fit, path), pyfns_input_error = conditionMessage), paste("the term", term), fixed = TRUE)
  }
  expect_false(file.exists(path))
})

test_that("a formula that is too large is refused at once, and an identifier draws a warning", {
  expect_refusal(quick(reformulate(paste0("a", 1:20, collapse = "*"), "z")), "too many terms")
  expect_refusal(quick(reformulate(sprintf("(%s)^9", paste0("a", 1:20, collapse = "+")), "z")), "too many terms")
  data <- transform(survey(), id = factor(seq_along(z) %% 100), other = factor(seq_along(z) %% 60))
  expect_warning(expect_refusal(quick(z ~ id:other, data), "fixed effects, and the limit is 5,000"), "id has 100 levels.*identifier")
})
