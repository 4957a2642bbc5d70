# Meshes and prediction grids.

is_bare_mesh <- function(x) inherits(x, c("fm_mesh_2d", "inla.mesh"))

mesh_for_engine <- function(mesh) {
  if (is.null(mesh)) {
    return(NULL)
  }
  if (is_bare_mesh(mesh)) {
    mesh$graph <- mesh$graph["tv"] # the rest is large, and follows from this
  }
  structure(list(mesh), class = "fns_wrapped_mesh")
}

# The mesh itself, out of an sdmTMB mesh or an INLA or rSPDE model.
unwrapped <- function(mesh) {
  if (is.null(mesh) || is_bare_mesh(mesh)) mesh else ask("unwrap", mesh = mesh_for_engine(mesh))
}

fns_mesh <- function(points = NULL, boundary = NULL, max_edge = NULL, extend = NULL, loc = NULL) {
  unit <- if (is.null(points)) length_unit(boundary) else length_unit(points, loc)
  points <- shape_for_engine(points, "points", loc)
  ask("mesh",
    points = points, boundary = shape_for_engine(boundary, "boundary", axes = axes_of(points, unit)),
    max_edge = as_length(max_edge, unit, "max_edge"), extend = as_length(extend, unit, "extend")
  )
}

print.fns_mesh <- function(x, ...) {
  refuse_dots(..., .say = doubt)
  cat(sprintf(
    "A mesh of %d vertices and %d triangles, with x from %g to %g and y from %g to %g\n",
    nrow(x$loc), nrow(x$graph$tv), min(x$loc[, 1]), max(x$loc[, 1]), min(x$loc[, 2]), max(x$loc[, 2])
  ))
  invisible(x)
}

plot.fns_mesh <- function(x, col = "grey55", lwd = 0.5, add = FALSE, xlab = "x", ylab = "y", ...) {
  if (add) {
    refuse_dots(...)
  } else {
    plot(x$loc[, 1:2], type = "n", asp = 1, xlab = xlab, ylab = ylab, ...)
  }
  from <- c(x$graph$tv)
  to <- c(x$graph$tv[, c(2, 3, 1)])
  graphics::segments(x$loc[from, 1], x$loc[from, 2], x$loc[to, 1], x$loc[to, 2], col = col, lwd = lwd)
  invisible(x)
}

fns_grid <- function(where, size = NULL, spacing = NULL, loc = NULL, mesh = NULL, crs = NULL) {
  region <- if (is_bare_mesh(where)) {
    mesh_for_engine(where)
  } else {
    shape_for_engine(where, "where", if (is.data.frame(where) && !is_geometry(where)) loc)
  }
  unit <- if (!is.null(crs)) {
    if (has_unit(spacing)) length_unit(sf::st_sfc(crs = sf::st_crs(crs)))
  } else if (!is_bare_mesh(where)) {
    length_unit(where, if (is.data.frame(where) && !is_geometry(where)) loc)
  }
  grid <- ask("grid",
    where = region, size = size, spacing = as_length(spacing, unit, "spacing"), loc = if (is.character(loc)) loc,
    mesh = mesh_for_engine(mesh), crs = if (inherits(crs, "crs")) crs$wkt else crs
  )
  points <- grid$points
  if (!is.null(grid$crs) && requireNamespace("sf", quietly = TRUE)) {
    crs <- sf::st_crs(grid$crs)
    if (is_geometry(where) && sf::st_crs(where) == crs) {
      crs <- sf::st_crs(where) # the same system, under the user's short name for it
    }
    points <- sf::st_as_sf(points, coords = names(points), crs = crs, remove = FALSE)
  }
  structure(points, spacing = grid$spacing)
}
