\name{fns_scores}
\alias{fns_scores}
\title{Score Gaussian predictions}
\description{Score measurements with \code{sd_obs}, and a known latent field with \code{sd}.}
\usage{fns_scores(observed, mean, sd)}
\arguments{\item{observed, mean, sd}{a value per row. Rows with a missing one are left out, with a warning.}}
\value{
A named vector of \code{rmse}, \code{mae}, \code{crps}, \code{log_score} (the mean negative log density), and the
\code{interval_score} and \code{coverage} of central 95\% intervals. Lower is better, except for the coverage.
}
\examples{
if (fns_sitrep()$ok) {
  fns_scores(observed = c(1.2, 0.4, 2), mean = c(1, 0.5, 1.4), sd = 0.3)
}
}
