# Simulates data.csv, and records what mgcv, nlme and glmmTMB make of it. Run it in this folder: Rscript record.R
library(mgcv)
set.seed(23)
n <- 300
data <- data.frame(
  x1 = round(runif(n), 3), x2 = round(runif(n, -1, 1), 3), hour = round(runif(n, 0, 24), 2), w = round(runif(n, -1, 2), 2),
  g = factor(sample(c("a", "b", "c"), n, TRUE)), site = factor(sprintf("s%02d", sample(20, n, TRUE))), trials = 5
)

# Each smooth's terms as mgcv has them, and its true linear predictor.
wave <- with(data, sin(2 * pi * x1) + 0.5 * x1)
smooths <- with(data, list(
  tp = list('s(x1, bs = "tp")', wave),
  cr = list('s(x1, bs = "cr")', wave),
  cc = list('s(hour, bs = "cc")', 0.8 * cos(pi * hour / 12) + 0.4 * sin(pi * hour / 6)),
  surface = list("s(x1, x2, k = 30)", 2 * exp(-8 * (x1 - 0.4)^2 - 3 * x2^2) - 0.5),
  by_factor = list("g + s(x1, by = g)", ifelse(g == "a", wave, ifelse(g == "b", 6 * (x1 - 0.5)^2, cos(3 * pi * x1)))),
  by_number = list("s(x1, by = w)", 0.7 * w * wave)
))
draw <- list(
  gaussian = function(eta) round(eta + rnorm(n, sd = 0.4), 3),
  poisson = function(eta) rpois(n, exp(1 + eta)),
  binomial = function(eta) rbinom(n, data$trials, plogis(eta))
)

shown <- seq(1, n, by = 5)
fitted <- edf <- NULL
for (smooth in names(smooths)) {
  for (family in names(draw)) {
    response <- paste(smooth, family, sep = "_")
    data[[response]] <- draw[[family]](smooths[[smooth]][[2]])
    left <- if (family == "binomial") sprintf("cbind(%s, trials - %s)", response, response) else response
    fit <- gam(as.formula(paste(left, "~", smooths[[smooth]][[1]])), family, data, method = "REML", knots = list(hour = c(0, 24)))
    link <- predict(fit, data[shown, ], se.fit = TRUE)
    fitted <- rbind(fitted, data.frame(response, row = shown, mean = round(c(link$fit), 5), se = round(c(link$se.fit), 5)))
    edf <- rbind(edf, data.frame(response, term = rownames(summary(fit)$s.table), edf = round(summary(fit)$edf, 4)))
  }
}

data$grouped <- with(data, round(1 + x1 + rnorm(20, sd = 0.7)[site] + rnorm(n, sd = 0.5), 3))
mixed <- nlme::lme(grouped ~ x1 + g, data, ~ 1 | site, method = "REML")
logliks <- data.frame(response = "grouped", dispersion = "", loglik = c(logLik(mixed)))

eta <- 0.3 + data$x1
phi <- with(data, exp(0.6 * (g == "b") - 0.4 * (g == "c") + 0.5 * x2 * ifelse(g == "a", -1, 1)))
data$gaussian <- round(rnorm(n, eta, 0.5 * phi), 3)
data$nbinom2 <- rnbinom(n, mu = exp(1 + eta), size = 2 * phi)
data$gamma <- signif(rgamma(n, 4 * phi, 4 * phi / exp(eta)), 4)
data$beta <- round(rbeta(n, 20 * phi * plogis(eta), 20 * phi * plogis(-eta)), 4)
events <- rpois(n, 2 * sqrt(exp(eta)) / phi) # a Tweedie variable of power 1.5 is a Poisson sum of exponential ones
data$tweedie <- signif(rgamma(n, events, scale = phi * sqrt(exp(eta)) / 2), 4)
families <- list(
  gaussian = gaussian(), nbinom2 = glmmTMB::nbinom2(), gamma = Gamma("log"), beta = glmmTMB::beta_family(),
  tweedie = glmmTMB::tweedie()
)
for (response in names(families)) {
  for (dispersion in c("~ g", "~ x2", "~ g * x2")) {
    fit <- glmmTMB::glmmTMB(reformulate("x1", response), data, families[[response]], dispformula = as.formula(dispersion))
    stopifnot(fit$fit$convergence == 0, fit$sdr$pdHess)
    logliks <- rbind(logliks, data.frame(response, dispersion, loglik = c(logLik(fit))))
  }
}
logliks$loglik <- round(logliks$loglik, 6)

packages <- c("mgcv", "nlme", "glmmTMB")
versions <- data.frame(package = packages, version = vapply(packages, function(name) format(packageVersion(name)), ""))
for (name in c("data", "fitted", "edf", "logliks", "versions")) {
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = name == "edf")
}
