# rSPDE's side of benchmarks/rspde.py: Rscript rspde.R JOB.rds RESULT.rds

paths <- commandArgs(trailingOnly = TRUE)
job <- readRDS(paths[1])
suppressPackageStartupMessages(library(rSPDE))

timed <- function(work) {
  start <- Sys.time()
  value <- work
  list(value = value, seconds = as.numeric(Sys.time() - start, units = "secs"))
}

on_all_cores <- function(items, work) {
  results <- parallel::mclapply(items, work, mc.cores = job$cores)
  for (result in results) if (inherits(result, "try-error")) stop(result)
  results
}

# Minus the log-likelihood of the logs of nu and the noise, and then theta, as in rspde_lme. That function also
# assembles the finite-element matrices at every evaluation; here they are assembled once, off the clock.
objective <- function(case, basis, type) {
  columns <- cbind(1, basis)
  B.sigma <- cbind(0, columns, 0 * columns)
  B.range <- cbind(0, 0 * columns, columns)
  A <- if (type == "operator") case$A else do.call(cbind, rep(list(case$A), job$order + 1))
  loglik <- if (type == "operator") rSPDE:::aux2_lme_rSPDE.matern.loglike else rSPDE:::aux2_lme_CBrSPDE.matern.loglike
  function(x) {
    model <- spde.matern.operators(
      C = case$fem$c0, G = case$fem$g1, d = 2, m = job$order, type = type, parameterization = "matern",
      nu = exp(x[1]), theta = x[-(1:2)], B.sigma = B.sigma, B.range = B.range
    )
    -loglik(model, case$z, matrix(0, 0, 0), rep(1, length(case$z)), list("1" = A), exp(x[2]), NULL)
  }
}

prepared <- function(case) {
  c(case, list(fem = fmesher::fm_fem(case$mesh), A = fmesher::fm_basis(case$mesh, case$loc)))
}

# rSPDE gives 1e100 where its factorisation fails.
works <- function(values) all(is.finite(values) & abs(values) < 1e99)

# The value and the first `count - 1` forward differences, shared among the cores.
differences <- function(case, point, type, count) {
  f <- objective(case, point$basis, type)
  step <- function(i) f(point$x + 1e-3 * (seq_along(point$x) == i))
  result <- timed(unlist(on_all_cores(seq_len(count) - 1, step)))
  stopifnot(works(result$value))
  result$seconds
}

# The seconds of one evaluation of each type, side by side; Inf for a type that fails.
race <- function(case, point) {
  attempt <- function(type) {
    f <- objective(case, point$basis, type)
    result <- timed(tryCatch(suppressWarnings(f(point$x)), error = function(condition) NA))
    if (works(result$value)) result$seconds else Inf
  }
  on_all_cores(c(operator = "operator", covariance = "covariance"), attempt)
}

# The first gradient is computed whole. Of the others, one evaluation on each core is.
gradients <- function(case) {
  types <- race(case, case$points[[1]])
  type <- names(which.min(unlist(types)))
  whole <- differences(case, case$points[[1]], type, length(case$points[[1]]$x) + 1)
  rounds <- vapply(case$points[-1], function(point) differences(case, point, type, job$cores), 0)
  list(race = types, type = type, whole = whole, rounds = rounds)
}

# rSPDE leaves Matrix::Cholesky at its default, which calls no BLAS. It has no option for this change.
use_supernodal_cholesky <- function() {
  original <- Matrix::Cholesky
  namespace <- asNamespace("Matrix")
  unlockBinding("Cholesky", namespace)
  assign("Cholesky", function(A) original(Matrix::forceSymmetric(A), super = TRUE), namespace)
}

whole_fit <- function(case, nu) {
  start <- case$start
  options <- c(list(start_sigma_e = start$noise), if (!is.null(nu)) list(fix_nu = nu))
  result <- timed({
    model <- matern.operators(
      mesh = case$mesh, m = job$order, type = "operator", parameterization = "matern",
      nu = if (is.null(nu)) start$nu else nu, range = start$range, sigma = start$sigma
    )
    rspde_lme(
      z ~ depth, loc = c("x", "y"), data = as.data.frame(case$data), model = model, model_options = options,
      parallel = parallel_fits, n_cores = job$cores
    )
  })
  fit <- result$value
  field <- stats::setNames(as.list(fit$coeff$random_effects), sub(" .*", "", names(fit$coeff$random_effects)))
  c(list(seconds = result$seconds, loglik = fit$loglik), field[c("nu", "range", "sigma")], list(
    noise = fit$coeff$measurement_error[[1]],
    intercept = fit$coeff$fixed_effects[[1]],
    depth = fit$coeff$fixed_effects[[2]]
  ))
}

parallel_fits <- job$cores > 1 && requireNamespace("optimParallel", quietly = TRUE)
result <- list(
  versions = paste0(
    R.version.string, ", rSPDE ", packageVersion("rSPDE"), ", Matrix ", packageVersion("Matrix"),
    ", BLAS ", extSoftVersion()[["BLAS"]], if (!parallel_fits) ", whole fits on one core (no optimParallel)"
  ),
  fits = lapply(job$fits$nu, function(nu) whole_fit(job$fits, nu))
)

# R looks up S4 methods at their first use, so do that before any clock starts.
warm_up <- function() {
  small <- prepared(job$warm_up)
  for (type in c("operator", "covariance")) objective(small, small$points[[1]]$basis, type)(small$points[[1]]$x)
}
if (!is.null(job$gradients)) {
  case <- prepared(job$gradients)
  warm_up()
  result$released <- gradients(case)
  use_supernodal_cholesky()
  warm_up()
  result$patched <- gradients(case)
}
saveRDS(result, paths[2])
