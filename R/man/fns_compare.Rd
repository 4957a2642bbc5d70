\name{fns_compare}
\alias{fns_compare}
\alias{plot.fns_comparison}
\title{Compare models by their held-out scores}
\description{Cross-validates fits of the same rows on the same folds, and says which predicts best.}
\usage{
fns_compare(..., folds = 5, refit = TRUE, seed = NULL, score = NULL,
  scheduler = NULL, progress = NULL)

\method{plot}{fns_comparison}(x, file = NULL, ...)
}
\arguments{
  \item{...}{two or more fits, or a list of them, with the same response. Their families may differ. One with no name is called as it is
    in the call.}
  \item{folds, refit, seed, scheduler, progress}{as in \code{\link{fns_cv}}.}
  \item{score}{by default the CRPS, or the log score where rows are censored or a CRPS is infinite. Otherwise
    what decides the verdict: \code{"crps"}, \code{"log_score"}, \code{"rmse"}, \code{"mae"} or
    \code{"interval_score"}.}
  \item{x}{from \code{fns_compare}.}
  \item{file}{a \file{.png}, \file{.pdf} or \file{.svg} file to write in place of drawing.}
}
\value{
A list of class \code{fns_comparison}.
  \item{table}{a row per model: its scores; the \code{difference} from the best, with its \code{std_error} and the
    \code{margin} that a clear difference must exceed; and whether it is \code{clearly_worse} than another.}
  \item{verdict}{the outcome in words, which may be that there is no clear difference.}
  \item{best}{the name of the model with the lowest score.}
  \item{differences}{every pair of models, under every score.}
  \item{validations}{each model's \code{fns_cv}.}
}
\examples{
if (fns_sitrep()$ok) {
  rain <- fns_rainfall()[seq(1, 1720, by = 6), ]
  mesh <- fns_mesh(rain, loc = c("x", "y"), max_edge = c(400, 1500))
  fit <- fns_fit(log(precip) ~ elevation, rain, loc = c("x", "y"), mesh = mesh)
  simple <- update(fit, model = fns_model(nu = 1, anisotropic = FALSE))
  comparison <- fns_compare(simple, fractional = fit, folds = 3, seed = 1)
  print(comparison)
  plot(comparison)
}
}
