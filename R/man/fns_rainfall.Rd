\name{fns_rainfall}
\alias{fns_rainfall}
\title{Summer rainfall in North America}
\description{Mean rainfall in June, July and August, 1950 to 2010, at 1,720 stations.}
\usage{fns_rainfall()}
\value{
A data frame of \code{lon} and \code{lat} (degrees), \code{x} and \code{y} (km), \code{elevation} (m), \code{precip} (mm)
and its standard error \code{precip_se}. Its attribute \code{crs} is the projection of \code{x} and \code{y}.
}
\source{NOAA's Global Historical Climatology Network, as prepared for the R package fields (GPL 2 or later).}
\examples{
if (fns_sitrep()$ok) {
  head(fns_rainfall())
}
}
