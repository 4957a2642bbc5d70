\name{fns_save}
\alias{fns_save}
\alias{fns_load}
\title{Pass a fit between R, Python and the command line}
\description{
\code{fns_save} writes a \file{.pyfns} file, which \code{pyfns.load} and \command{pyfns predict} open. \code{fns_load} opens
one, whichever of the three wrote it. The fit predicts the same in each. The file holds the fitted rows, and no code.
}
\usage{
fns_save(fit, path)
fns_load(path, backend = "cpu", threads = NULL)
}
\arguments{
  \item{fit}{from \code{\link{fns_fit}}, \code{\link{fns_posterior}} or \code{fns_load}.}
  \item{path}{the name of the file.}
  \item{backend, threads}{as in \code{\link{fns_fit}}. They are not saved.}
}
\details{
A file holds its formula in Python's words. These pass: columns, arithmetic, comparisons, the elementary functions,
\code{ifelse}, \code{pmin}, \code{pmax} and \code{\%in\%}; \code{scale}, \code{poly}, \code{bs} and \code{ns} of one column;
factors with any contrasts, and \code{cut} with given breaks; and interactions of all those. \code{s()}, \code{gp()} and
\code{dispersion} pass with such covariates, other than \code{cut}. For any other term, such as a
function of your own or a date taken as a number, \code{fns_save} names the term and writes nothing. Compute it as a
column and fit again, or keep the fit for R alone with \code{saveRDS}.

A loaded fit has Python's names for its fixed effects, and its formula as text. It has the places of its rows, but not
their raw covariates, so \code{update} cannot refit it.
}
\value{
\code{fns_save} gives \code{path}, invisibly. \code{fns_load} gives a fit, or a posterior if the file has draws.
}
\examples{
if (fns_sitrep()$ok) {
  rain <- fns_rainfall()[seq(1, 1720, by = 8), ]
  fit <- fns_fit(log(precip) ~ poly(elevation, 2), rain, loc = c("x", "y"), model = fns_model(nu = 1))
  path <- fns_save(fit, tempfile(fileext = ".pyfns"))
  predict(fns_load(path), data.frame(x = 0, y = 0, elevation = 350))
}
}
