xy <- c("x", "y")

# Without Python the tests skip, unless PYFNS_REQUIRE_PYTHON is set, as `make test-r` sets it.
need_python <- function() {
  problem <- tryCatch(engine(), pyfns_setup_error = identity)
  if (inherits(problem, "error")) {
    if (nzchar(Sys.getenv("PYFNS_REQUIRE_PYTHON"))) stop(problem) else skip("No Python with pyfns")
  }
}

need_package <- function(name) {
  skip_if_not(requireNamespace(name, quietly = TRUE), paste(name, "is not installed: Debian has no package of it"))
}

once <- function(make) {
  value <- NULL
  function() {
    need_python()
    value <<- value %||% make()
  }
}

mesh <- once(function() fns_mesh(boundary = cbind(c(0, 10, 10, 0), c(0, 0, 10, 10)), max_edge = c(1.6, 5)))

survey <- once(function() {
  set.seed(1)
  n <- 150
  data <- data.frame(
    x = runif(n, 0, 10), y = runif(n, 0, 10), depth = rnorm(n), effort = runif(n, 1, 3), se = runif(n, 0.05, 0.2),
    soil = sample(c("clay", "loam", "sand"), n, TRUE), year = rep(2001:2003, each = n / 3)
  )
  field <- fns_simulate(mesh(), list(nu = 0.8, range = 5, sigma = 1), data[xy], seed = 1)
  transform(data, z = 2 + 0.5 * depth + (soil == "sand") + field[, 1] + rnorm(n, sd = 0.25))
})

# A quick model, for tests that are not about the field.
quick <- function(formula = z ~ depth, data = survey(), loc = xy, ..., model = fns_model(nu = 1, anisotropic = FALSE)) {
  fns_fit(formula, data, loc = loc, mesh = mesh(), model = model, ...)
}

plain <- once(quick)
yearly <- once(function() quick(repl = "year"))

expect_same_fit <- function(a, b, tolerance = 1e-10) {
  expect_equal(a$estimates[-1], b$estimates[-1], tolerance = tolerance)
  expect_equal(a$loglik, b$loglik, tolerance = tolerance)
}

expect_refusal <- function(call, pattern) {
  expect_error({{ call }}, pattern, class = "pyfns_input_error")
}

changed <- function(column, rows, value, data = survey()) {
  data[[column]][rows] <- value
  data
}

# What `code` prints in a new R, which has the package attached and these environment variables.
in_new_r <- function(code, ...) {
  script <- tempfile(fileext = ".R")
  writeLines(c("library(pyfns)", deparse(substitute(code))), script)
  values <- c(R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep), R_TESTS = "", ...)
  settings <- paste0(names(values), "=", shQuote(values))
  paste(system2(file.path(R.home("bin"), "Rscript"), shQuote(script), TRUE, TRUE, env = settings), collapse = "\n")
}
