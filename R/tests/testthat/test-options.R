test_that("the arguments and their defaults are Python's", {
  need_python()
  python <- reticulate::py_run_string(local = TRUE, "
def defaults(name):
    import inspect, operator, pyfns
    arguments = inspect.signature(operator.attrgetter(name)(pyfns)).parameters.values()
    return {a.name: a.default if isinstance(a.default, (int, float, str, tuple)) else None for a in arguments}
")
  faces <- c(
    fns_model = "Model", fns_priors = "Priors", fns_fit = "fit", fns_blocks = "Blocks", fns_mesh = "make_mesh",
    fns_stations = "Stations", fns_future = "Future",
    fns_replicates = "Replicates", fns_grid = "make_grid", fns_simulate = "simulate", fns_cv = "cross_validate",
    fns_compare = "compare", fns_scores = "scores", plot.fns_fit = "Fit.plot", predict.fns_fit = "Fit.predict"
  )
  for (face in names(faces)) {
    theirs <- python$defaults(faces[[face]])
    ours <- formals(get(face))
    expect_equal(setdiff(names(theirs), c(names(ours), "self", "executor", "ax", "unnamed", "fits", "named")), character())
    for (name in names(Filter(Negate(is.null), theirs))) {
      expect_equal(eval(ours[[name]]), unlist(theirs[[name]]), label = paste(face, name))
    }
  }
})

test_that("parameters can be held, and a fit can start from another", {
  held <- quick(model = fns_model(), fixed = list(nu = 0.6, noise = 0.3, v = c(0.2, -0.1)))
  expect_equal(held$params[c("nu", "noise", "v")], list(nu = 0.6, noise = 0.3, v = c(0.2, -0.1)))
  expect_equal(quick(fixed = c(range = 4))$params$range, 4)
  again <- quick(start = plain()$params, priors = plain()$priors, threads = 1)
  expect_lt(again$evaluations, plain()$evaluations)
  expect_same_fit(again, plain(), 1e-3)
})

test_that("every part may vary, with penalties from the data", {
  model <- fns_model(nu = 1, nonstationary = c(1, 2), varying = c("range", "noise"), box = c(0, 10, 0, 10))
  fit <- quick(model = model, priors = fns_priors(ns_range = "auto"))
  expect_equal(dim(fit$params$coefs), c(4, 5))
  expect_equal(rowSums(fit$params$coefs != 0), c(5, 0, 0, 0))
  expect_length(fit$params$noise_coefs, 5)
  expect_equal(fit$params$box, c(0, 10, 0, 10))
  expect_output(print(summary(fit)), "range .*chosen from the data")
  expect_equal(with(predict(fit), sqrt(sd_obs^2 - sd^2)), fns_local(fit)$noise)

  single <- fns_model(nu = 1, nonstationary = c(1, 0), varying = c("sigma", "noise"))
  fit <- quick(model = single)
  expect_same_fit(quick(model = single, start = fit), fit, 1e-2)
})

test_that("known standard errors add to the noise", {
  fit <- quick(noise_sd = "se")
  expect_same_fit(quick(noise_sd = survey()$se), fit)
  noise_of <- function(...) with(predict(fit, ...), sd_obs^2 - sd^2)
  expect_equal(noise_of(survey()), fit$params$noise^2 + survey()$se^2)
  expect_equal(noise_of(survey()[1, c(xy, "depth")]), fit$params$noise^2)
  expect_equal(noise_of(survey()[1:2, ], noise_sd = 2), rep(fit$params$noise^2 + 4, 2))
})

test_that("a background field can be predicted apart", {
  fit <- quick(model = fns_model(nu = 1, background = TRUE))
  expect_length(fit$params$background, 2)
  parts <- predict(fit, survey()[1:4, ], parts = TRUE)
  expect_equal(parts$detail + parts$background, parts$field)
  expect_refusal(predict(plain(), parts = TRUE), "`fns_model\\(background = TRUE\\)`")
})

test_that("the covariance's covariates are values at the vertices, or functions", {
  with_north <- function(north) fns_model(nu = 1, covariates = list(range = list(north = north)))
  fit <- quick(model = with_north(function(xy) xy[, "y"]))
  expect_same_fit(quick(model = with_north(mesh()$loc[, 2])), fit)
  expect_identical(fit$model$covariates$range$north, mesh()$loc[, 2])
  ranges <- fns_local(fit, cbind(5, c(2, 7)))$range
  expect_equal(fit$params$effects, c("range:north" = diff(log(ranges)) / 5))
  expect_same_fit(quick(model = fit$model, start = fit$params), fit, 1e-2)
  expect_refusal(quick(model = with_north(1:5)), "has 5 values, and the mesh has")
  expect_refusal(quick(model = with_north(replace(mesh()$loc[, 2], 1, NA))), "at vertex 1\\.")
  expect_refusal(quick(model = fns_model(covariates = list(range = mesh()$loc[, 2]))), "a name of its own")
})

test_that("a function of the coordinates gets the default mesh", {
  data <- changed("z", 41:150, NA)
  model <- fns_model(nu = 1, anisotropic = FALSE)
  default <- suppressWarnings(fns_fit(z ~ depth, data, xy, model = model))
  model$covariates <- list(sigma = list(east = function(xy) xy[, 1]))
  varying <- suppressWarnings(fns_fit(z ~ depth, data, xy, model = model))
  expect_identical(varying$mesh, default$mesh)
  expect_true(default$model$subgrid && varying$model$subgrid)
  expect_match(varying$report, "with subgrid variance")
  expect_false(plain()$model$subgrid)
})

test_that("options print", {
  model <- fns_model(nu = 1, covariates = list(range = list(depth = 1:9, slope = identity)))
  expect_output(print(model), "varying +range, sigma, anisotropy.*covariates +range on depth, slope")
})
