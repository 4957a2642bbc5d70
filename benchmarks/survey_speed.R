# sdmTMB's side of benchmarks/survey_speed.py: Rscript survey_speed.R MODEL ROWS MESH. It prints the seconds and the log-likelihood.
suppressMessages(library(sdmTMB))
args <- commandArgs(TRUE)
rows <- transform(read.csv(args[2]), vessel = factor(vessel))
mesh <- suppressMessages(make_mesh(rows, c("X", "Y"), mesh = readRDS(args[3])))
counts <- cbind(value, trials - value) ~ z
fit_with <- function(family, formula = value ~ z, ...) sdmTMB(formula, rows, mesh, family = family, ...)

invisible(suppressWarnings(sdmTMB(z ~ 1, rows, mesh, spatial = "off"))) # so that everything is loaded
seconds <- system.time(fit <- switch(args[1],
  "spatial(z)" = fit_with(poisson(), spatial_varying = ~ 0 + z),
  "temporal(z)" = fit_with(poisson(), time_varying = ~ 0 + z, time_varying_type = "rw0", time = "year", spatiotemporal = "off"),
  "random slopes" = fit_with(poisson(), value ~ z + (1 + z | vessel)),
  "cloglog" = fit_with(binomial("cloglog"), counts),
  "gaussian, log" = fit_with(gaussian("log")),
  "weights" = fit_with(poisson(), weights = rows$weight),
  "nbinom1" = fit_with(nbinom1()),
  "betabinomial" = fit_with(betabinomial(), counts),
  "hurdle_nbinom2" = fit_with(delta_truncated_nbinom2()),
  "delta_lognormal" = fit_with(delta_lognormal()),
  "gamma, Poisson link" = fit_with(delta_gamma(type = "poisson-link")),
  "lognormal, Poisson link" = fit_with(delta_lognormal(type = "poisson-link")),
  "gamma, Poisson link in time" = fit_with(delta_gamma(type = "poisson-link"), time = "year", spatiotemporal = "iid")
))[["elapsed"]]
cat(seconds, format(as.numeric(logLik(fit)), digits = 12), "\n")
