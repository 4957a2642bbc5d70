# Simulates data.csv, and records glmmTMB's fits of it. Run it in this folder.
library(glmmTMB)
set.seed(1)
n <- 500
d <- data.frame(g = sprintf("g%02d", sample(25, n, TRUE)), h = sprintf("h%02d", sample(12, n, TRUE)))
d$x <- round(rnorm(n, 0.5), 3)
d$w <- round(runif(n, -20, 20), 2)
R <- matrix(c(1, 0.6, -0.3, 0.6, 1, 0.3, -0.3, 0.3, 1), 3)
b <- (matrix(rnorm(75), 25) %*% chol(R) %*% diag(c(0.6, 0.4, 0.03)))[factor(d$g), ]
eta <- 0.8 + 0.4 * d$x - 0.02 * d$w + b[, 1] + b[, 2] * d$x + b[, 3] * d$w + rnorm(12, 0, 0.4)[factor(d$h)]
d$gaussian <- round(rnorm(n, eta, 0.5), 4)
d$poisson <- rpois(n, exp(eta))
d$nbinom2 <- rnbinom(n, size = 4, mu = exp(eta))
d$binomial <- rbinom(n, 6, plogis(eta - 1))
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)

models <- list(
  correlated = c("gaussian", "(1 + x | g)"),
  slope_alone = c("gaussian", "(0 + x | g)"),
  independent = c("nbinom2", "(1 + x + w || g)"),
  two_slopes = c("binomial", "(0 + x + w | g) + (1 | g)"),
  three = c("gaussian", "(x + w | g) + (1 | h)"),
  three_counts = c("poisson", "(1 + x + w | g) + (1 | h)")
)

# The estimates from TMB's parameters, under the names that pyfns gives them.
natural <- function(fit, p) {
  found <- setNames(p[names(p) == "beta"], c("Intercept", "x", "w"))
  theta <- p[names(p) == "theta"]
  terms <- fit$modelInfo$reTrms$cond$cnms
  for (t in seq_along(terms)) {
    effects <- terms[[t]]
    k <- length(effects)
    label <- paste0(effects, "|", names(terms)[t])
    found[ifelse(effects == "(Intercept)", paste0("group_sd:", names(terms)[t]), paste0("sd:", label))] <- exp(theta[1:k])
    count <- fit$modelInfo$reStruc$condReStruc[[t]]$blockNumTheta
    if (count > k) {
      L <- diag(k)
      L[upper.tri(L)] <- theta[(k + 1):count]
      correlation <- cov2cor(crossprod(L))
      for (i in 2:k) for (j in 1:(i - 1)) {
        found[paste0(if (effects[j] == "(Intercept)") "cor" else paste0("cor[", effects[j], "]"), ":", label[i])] <- correlation[i, j]
      }
    }
    theta <- theta[-seq_len(count)]
  }
  switch(family(fit)$family,
    gaussian = c(found, noise = exp(p[["betad"]] / 2)), nbinom2 = c(found, phi = exp(p[["betad"]])), found
  )
}

fits <- estimates <- effects <- NULL
for (name in names(models)) {
  family <- models[[name]][1]
  left <- if (family == "binomial") "cbind(binomial, 6 - binomial)" else family
  fit <- glmmTMB(as.formula(paste(left, "~ x + w +", models[[name]][2])), d, family = get(family))
  stopifnot(fit$sdr$pdHess)
  p <- fit$fit$par
  values <- natural(fit, p)
  if (name == "three") { # glmmTMB's own account of them
    stopifnot(all.equal(unname(values["cor[x]:w|g"]), attr(VarCorr(fit)$cond$g, "correlation")[3, 2]))
    stopifnot(all.equal(unname(values["noise"]), sigma(fit)))
    own <- as.data.frame(ranef(fit))
    effects <- with(own, data.frame(group = grpvar, level = grp, term = gsub("[()]", "", term), estimate = signif(condval, 7), std_error = signif(condsd, 7)))
  }
  J <- sapply(seq_along(p), function(i) (natural(fit, replace(p, i, p[i] + 1e-6)) - values) / 1e-6)
  fits <- rbind(fits, data.frame(model = name, family, terms = models[[name]][2], loglik = c(logLik(fit))))
  estimates <- rbind(estimates, data.frame(
    model = name, term = names(values), estimate = signif(values, 7), std_error = signif(sqrt(diag(J %*% fit$sdr$cov.fixed %*% t(J))), 7)
  ))
}
for (name in c("fits", "estimates", "effects")) write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
