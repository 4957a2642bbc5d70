\name{fns_emmeans}
\alias{fns_emmeans}
\alias{emm_basis.fns_fit}
\alias{recover_data.fns_fit}
\title{Estimated marginal means}
\description{The package emmeans takes a fit, for marginal means, contrasts and trends.}
\details{
The means are of the fixed effects, the smooths and \code{gp()}, with the fields and the random effects at zero. The tests
are Wald tests. \code{type = "response"} undoes the link, or a transform on the formula's left.

An offset is evaluated in the reference grid, so by default at the mean of its variables. Set those in \code{at}, or give
\code{offset = 0}.

Of a delta or hurdle fit, give \code{fit$presence} or \code{fit$amount}. For counts with a hurdle or zero inflation, the mean
is that of the distribution before its zeros are cut off or added.

A fit from \code{\link{fns_load}} lacks the raw data that emmeans needs.
}
\seealso{\code{\link{fns_effects}}, which averages over the data in place of a grid.}
\examples{
if (fns_sitrep()$ok && requireNamespace("emmeans")) {
  fit <- fns_fit(breaks ~ wool + tension, warpbreaks, family = "nbinom2", model = fns_model(field = FALSE))
  emmeans::emmeans(fit, pairwise ~ tension, type = "response")
}
}
