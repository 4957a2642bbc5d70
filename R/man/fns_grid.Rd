\name{fns_grid}
\alias{fns_grid}
\title{Make a prediction grid}
\description{The centres of square cells, inside the outline of the data or inside a boundary.}
\usage{
fns_grid(where, size = NULL, spacing = NULL, loc = NULL, mesh = NULL,
  crs = NULL)
}
\arguments{
  \item{where}{points (two columns, a data frame with \code{loc}, or sf); a boundary (sf polygons, or a ring whose last
    row repeats its first); or a mesh.}
  \item{size, spacing}{the number of cells along the longer side (150 by default), or the side of a cell.}
  \item{loc}{the names of the coordinate columns, in \code{where} and in the result. By default those of two columns, or
    else \code{x} and \code{y}.}
  \item{mesh}{keep only the points on this mesh, and use its reference system.}
  \item{crs}{the grid's reference system, such as an EPSG code or \code{sf::st_crs(data)}.}
}
\value{
A data frame, or sf points if a reference system is known, with the attribute \code{spacing}. Add the formula's
covariates before predicting.
}
\examples{
if (fns_sitrep()$ok) {
  plot(fns_grid(fns_rainfall(), size = 40, loc = c("x", "y")), asp = 1)
}
}
