# Data to try things on.

fns_simulate <- function(mesh, params, points = NULL, model = fns_model(), n = 1, seed = NULL, loc = NULL,
                         family = NULL, fixed = 0, trials = NULL, dispersion = NULL) {
  mesh <- unwrapped(mesh) %||% fail("`mesh` is NULL. Make one with `fns_mesh()`.")
  scatter <- dispersion_at(dispersion, points, parent.frame())
  if (!is.null(scatter) && is.null(loc) && !is_geometry(points)) {
    points <- plain_table(points, "points")[1:2]
  }
  ask("simulate",
    mesh = mesh_for_engine(mesh), params = params_for_engine(params, "params") %||% list(nu = NULL),
    points = shape_for_engine(points, "points", loc), model = model_for_engine(on_mesh(model, mesh)), n = n,
    seed = seed_or_random(seed), family = family_and_link(family)$family, fixed = fixed, trials = trials,
    dispersion = scatter
  )
}

# The term that a `dispersion` formula is, and the values of its `inputs` at the `points`.
dispersion_at <- function(dispersion, points, env) {
  terms <- argument_terms(list(dispersion = dispersion), ask("registry")$kinds)
  if (!length(terms)) {
    return(NULL)
  }
  if (!is.data.frame(points)) {
    fail("`dispersion` needs its covariates in `points`. Give a data frame with `loc`, or sf points.")
  }
  table <- plain_table(points, "points")
  parsed <- terms(as.formula(dispersion, env))
  variables_of(parsed, table)
  list(term = term_for_engine(terms[[1]]), inputs = input_columns(terms, model.frame(parsed, table, na.action = na.pass), TRUE))
}

fns_rainfall <- function() {
  reply <- ask("rainfall")
  structure(reply$data, crs = reply$crs)
}
