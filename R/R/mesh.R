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

crs_for_engine <- function(crs) if (inherits(crs, "crs")) crs$wkt else crs

on_sphere <- function(mesh) identical(mesh$manifold, "S2")

# The vertices in two columns, which on a sphere are longitude and latitude.
vertices_of <- function(mesh) {
  x <- mesh$loc[, 1]
  y <- mesh$loc[, 2]
  if (on_sphere(mesh)) cbind(x = atan2(y, x), y = atan2(mesh$loc[, 3], sqrt(x^2 + y^2))) * 180 / pi else cbind(x, y)
}

fns_mesh <- function(points = NULL, boundary = NULL, max_edge = NULL, extend = NULL, loc = NULL, sphere = FALSE,
                     barrier = NULL, project = NULL, crs = NULL) {
  unit <- if (is.null(points)) length_unit(boundary) else length_unit(points, loc)
  points <- shape_for_engine(points, "points", loc)
  axes <- axes_of(points, unit)
  if (isTRUE(sphere) || !is.null(project)) {
    unit <- NULL # lengths are then not in the coordinates' unit
  }
  ask("mesh",
    points = points, boundary = shape_for_engine(boundary, "boundary", axes = axes),
    max_edge = as_length(max_edge, unit, "max_edge"), extend = as_length(extend, unit, "extend"), sphere = sphere,
    barrier = shape_for_engine(barrier, "barrier", axes = axes), project = crs_for_engine(project),
    crs = crs_for_engine(crs)
  )
}

print.fns_mesh <- function(x, ...) {
  refuse_dots(..., .say = doubt)
  ends <- apply(vertices_of(x), 2, range)
  cat(sprintf(
    "A mesh of %d vertices and %d triangles%s%s, with x from %g to %g and y from %g to %g\n",
    nrow(x$loc), nrow(x$graph$tv), if (on_sphere(x)) " on a sphere" else "",
    if (is.null(x$barrier_triangles)) "" else sprintf(", %d of them land", length(x$barrier_triangles)),
    ends[1], ends[2], ends[3], ends[4]
  ))
  invisible(x)
}

plot.fns_mesh <- function(x, col = "grey55", lwd = 0.5, add = FALSE, xlab = "x", ylab = "y", ...) {
  xy <- vertices_of(x)
  if (add) {
    refuse_dots(...)
  } else {
    plot(xy, type = "n", asp = 1, xlab = xlab, ylab = ylab, ...)
  }
  tv <- x$graph$tv
  across <- abs(xy[tv, 1] - xy[tv[, c(2, 3, 1)], 1]) > 180 & on_sphere(x) # the 180th meridian
  shown <- which(rowSums(matrix(across, ncol = 3)) == 0)
  land <- t(cbind(tv, NA)[intersect(x$barrier_triangles, shown), , drop = FALSE])
  graphics::polygon(xy[c(land), 1], xy[c(land), 2], col = "wheat", border = NA)
  from <- c(tv)[!across]
  to <- c(tv[, c(2, 3, 1)])[!across]
  graphics::segments(xy[from, 1], xy[from, 2], xy[to, 1], xy[to, 2], col = col, lwd = lwd)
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
    mesh = mesh_for_engine(mesh), crs = crs_for_engine(crs)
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
