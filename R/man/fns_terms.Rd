\name{fns_terms}
\alias{fns_terms}
\title{Smooths and gp() in a formula}
\description{
Two terms let \code{\link{fns_fit}} learn the shape of the mean, together with the field. They are read from the formula
and never called, so they need no package, and mean the same when mgcv is attached. Add each as a term of its own.
}
\section{Smooths}{
\code{s(x, k = 10, bs = "tp", by = NULL, knots = NULL)} is a penalised spline, as in mgcv. Its smoothness is estimated.
\describe{
  \item{\code{x}}{a numeric covariate, or an expression such as \code{log(depth)}. \code{"tp"} also takes two.}
  \item{\code{k}}{the size of the basis, by default 30 for two covariates. It cannot exceed the number of distinct values.}
  \item{\code{bs}}{\code{"tp"} (thin-plate), \code{"cr"} (cubic) or \code{"cc"} (cyclic).}
  \item{\code{by}}{a number that multiplies the smooth, or a factor with a smooth for each level. Add the factor as a
    fixed effect too.}
  \item{\code{knots}}{the two ends of a cycle, as in \code{s(hour, bs = "cc", knots = c(0, 24))}.}
}
The unpenalised linear part is a fixed effect, such as \code{s(depth):linear}. The hyperparameter \code{sd:s(depth)} is the
typical departure from that line. \code{summary} gives the effective degrees of freedom.
}
\section{Many covariates}{
\code{gp(a, b, ...)} is a Gaussian-process regression on numbers and factors, which learns their relevance. A formula has
one. It takes collinear columns, more columns than rows, and new levels in new data. A row that lacks one of its covariates
is kept, whatever \code{na.action} is, unless another term needs that covariate.

In \code{gp(.)} the dot is every column of \code{data}, and every raster of \code{covariates}, that the call does not use
otherwise: in the formula, in \code{dispersion}, or as the coordinates, geometry, \code{time}, \code{repl}, \code{trials},
\code{noise_sd} or \code{censored}. \code{gp(. - id - fold)} leaves out more. It refuses a column of dates.
In \code{\link{update}} this dot keeps its meaning, and does not stand for the old formula.
}
\seealso{\code{\link{fns_effects}}}
\examples{
if (fns_sitrep()$ok) {
  ozone <- na.omit(airquality[c("Ozone", "Temp", "Wind")])
  print(summary(fns_fit(log(Ozone) ~ s(Temp) + Wind, ozone, model = fns_model(field = FALSE), method = "reml")))
  fns_fit(log(Ozone) ~ gp(. - Day), airquality, model = fns_model(field = FALSE))
}
}
