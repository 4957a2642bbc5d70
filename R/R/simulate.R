# Data to try things on.

fns_simulate <- function(mesh, params, points = NULL, model = fns_model(), n = 1, seed = NULL, loc = NULL,
                         family = NULL, fixed = 0, trials = NULL) {
  mesh <- unwrapped(mesh) %||% fail("`mesh` is NULL. Make one with `fns_mesh()`.")
  ask("simulate",
    mesh = mesh_for_engine(mesh), params = params_for_engine(params, "params") %||% list(nu = NULL),
    points = shape_for_engine(points, "points", loc), model = model_for_engine(on_mesh(model, mesh)), n = n,
    seed = seed_or_random(seed), family = family_name(family), fixed = fixed, trials = trials
  )
}

fns_rainfall <- function() {
  reply <- ask("rainfall")
  structure(reply$data, crs = reply$crs)
}
