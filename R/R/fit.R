# Fitting.

fns_fit <- function(formula, data, loc = NULL, mesh = NULL, repl = NULL, model = fns_model(),
                    priors = fns_priors(), method = "map", optimizer = "newton", start = NULL, fixed = NULL,
                    backend = "cpu", progress = NULL, noise_sd = NULL, threads = NULL,
                    na.action = getOption("na.action"), contrasts = NULL, family = "gaussian", trials = NULL,
                    censored = NULL, time = NULL, project = NULL, crs = NULL, covariates = NULL, dispersion = NULL,
                    link = NULL, weights = NULL, zero_inflation = NULL) {
  formula <- as_formula(formula, parent.frame())
  distribution <- family_and_link(family, link)
  family <- distribution$family
  given <- by_part(family, model = model, priors = priors, start = start, fixed = fixed)
  automatic <- lapply(given$model, function(each) if (is.character(each)) each) # the engine checks the word
  models <- lapply(given$model, function(each) if (is.character(each)) fns_model() else each)
  lapply(models, require_class, "fns_model", "model")
  lapply(given$priors, require_class, "fns_priors", "priors")
  table <- plain_table(data, "data")
  weighing <- weights_in(table, substitute(weights), weights, environment(formula))
  split <- split_terms(formula, list(dispersion = dispersion, zero_inflation = zero_inflation),
    available = dot_names(table, covariates, formula),
    used = c(columns_used(table, loc, repl, time, trials, noise_sd, censored), names(weighing), all.vars(substitute(weights)))
  )
  require_plain_dot(split$terms, table)
  has_field <- any(vapply(models, function(each) isTRUE(each[["field"]] %||% TRUE), NA))
  placed <- has_field || !is.null(loc %||% covariates %||% project) || inherits(data, "sf")
  rows <- if (placed) locate(data, table, loc) else list(count = nrow(table))
  rows$repl <- per_row(repl, table, "repl", as_labels)
  rows$time <- per_row(time, table, "time", time_reader())
  if (!is.null(covariates)) {
    unlearnt <- list(terms = terms(split$fixed, data = table), groups = split$groups, optional = split$optional)
    added <- raster_columns(covariates, unlearnt, table, rows,
      project = crs_for_engine(project), crs = crs_for_engine(crs), mesh = mesh_for_engine(unwrapped(mesh))
    )
    table[names(added)] <- added
    if (is.data.frame(data)) data[names(added)] <- added
  }
  rows$trials <- per_row(trials, table, "trials", as_numbers)
  rows$censored <- per_row(censored, table, "censored", as_sides)
  rows$groups <- group_columns(table, split$groups)
  needed <- c(rows$repl, rows$trials, rows$censored, rows$time, rows$groups, per_row(noise_sd, table, "noise_sd", as_numbers))
  gaps <- Reduce(`|`, lapply(needed, is.na), logical(nrow(table)))
  rows$weights <- weighing
  idle <- if (is.numeric(weighing[[1]]) && !all(weighing[[1]] %in% 0)) weighing[[1]] %in% 0 # the engine refuses the rest
  learnt <- learn_design(split, table, gaps, na.action, contrasts, family, which(idle %||% FALSE))
  if (!is.null(learnt$trials) && !is.null(trials)) {
    fail("Both `trials` and cbind(successes, failures) give the number of trials. Drop one.")
  }
  units <- list(length = if (is.null(project)) length_unit(data, loc), response = learnt$design$response)
  rows$noise_sd <- per_row(noise_sd, table, "noise_sd", noise_reader(units$response))
  screen(c(list(), rows$coords, rows$noise_sd), learnt$used)

  # The engine gets every row, with NA in those left out, so that it numbers them as the user does.
  places <- match(seq_len(nrow(table)), learnt$used)
  as_column <- function(values, name) if (!is.null(values)) list2DF(setNames(list(values[places]), name))
  rows$y <- as_column(learnt$y, learnt$label)
  rows$offset <- as_column(learnt$offset, learnt$offset_label)
  rows$trials <- rows$trials %||% as_column(learnt$trials, "(trials)")
  rows$X <- unname(learnt$X)[places, , drop = FALSE]
  rows$inputs <- input_columns(split$terms, learnt$frame, places)
  rows$columns <- as.list(learnt$design$columns)

  mesh <- unwrapped(mesh)
  models <- lapply(models, function(each) `$<-`(each, "subgrid", each$subgrid %||% (has_field && is.null(mesh))))
  if (has_field && is.null(mesh) && any(rapply(lapply(models, function(each) as.list(each$covariates)), is.function))) {
    mesh <- default_mesh(data, rows$coords, learnt$used, project = project, crs = crs)
  }
  models <- lapply(models, function(each) on_mesh(in_data_units(each, units), mesh))
  sent <- function(values, convert) one_or_two(lapply(values, function(each) in_data_units(convert(each), units)))
  fit <- ask("fit",
    rows = rows, written = deparse1(formula), terms = lapply(split$terms, term_for_engine),
    mesh = mesh_for_engine(mesh),
    model = one_or_two(Map(function(word, each) word %||% model_for_engine(each), automatic, models)),
    priors = sent(given$priors, priors_for_engine), method = method, optimizer = optimizer,
    start = sent(given$start, function(each) params_for_engine(each, "start")),
    fixed = sent(given$fixed, held_for_engine), backend = backend, progress = progress, threads = threads,
    family = family, link = distribution$link, project = crs_for_engine(project), crs = crs_for_engine(crs)
  )

  if (!is.null(learnt$na.action)) {
    names(learnt$na.action) <- row.names(data)[learnt$na.action]
  }
  more <- list(
    method = method, call = match.call(), formula = formula, dispersion = dispersion, zero_inflation = zero_inflation,
    placeless = !placed, weights = weighing[[1]][learnt$used],
    terms = learnt$design$terms, design = learnt$design, data = if (is.data.frame(data)) data else table,
    used = learnt$used, na.action = learnt$na.action, y = learnt$y,
    loc = if (is.character(loc)) loc else columns_holding(rows$coords, table),
    repl = names(rows$repl), noise_sd = names(rows$noise_sd),
    trials = names(if (isTRUE(fit[["proportions"]])) weighing else rows$trials),
    trials_by_value = !is.null(rows$trials) && !is.character(trials),
    time = names(rows$time), backend = backend, threads = threads,
    axes = axes_of(rows$coords, units$length),
    repl_prototype = prototype_of(repl, table), time_prototype = prototype_of(time, table)
  )
  as_fit(fit, more, models, mesh)
}

prototype_of <- function(given, table) (if (is.character(given) && length(given) == 1) table[[given]] else given)[0]

# The engine's parts of a fit, and `more` that R knows. `models` has one model, or a delta fit's two.
as_fit <- function(fit, more, models, mesh = NULL) {
  if (is_delta(fit)) {
    return(as_delta_fit(fit, more, rep(models, length.out = 2), mesh))
  }
  model <- models[[1]]
  more$model <- if (is.null(fit$chosen) || is_loaded(more$design)) {
    model
  } else {
    do.call(fns_model, fit$chosen[names(fit$chosen) %in% names(model)])
  }
  fit["mesh"] <- list(if (!isFALSE(model[["field"]])) mesh %||% fit$mesh)
  columns <- c(more$design$columns, if (!is_loaded(more$design)) fit$appended)
  names(fit$coefficients) <- columns
  dimnames(fit$vcov) <- list(columns, columns)
  fit$chosen <- NULL
  named <- c("effects", "group_sd", "dispersion", "zero_inflation")
  fit$params[named] <- lapply(fit$params[named], unlist)
  fit$priors <- do.call(fns_priors, Filter(Negate(is.null), fit$priors))
  structure(c(fit, df.residual = fit$nobs - fit$df, more), class = "fns_fit")
}

# The mesh that the engine would make, for covariates that are functions of its vertices.
default_mesh <- function(data, coords, used, ...) {
  fns_mesh(if (is.null(coords)) sf::st_geometry(data)[used] else coords[used, ], ...)
}

# The names under which new data hold coordinates that came as a matrix.
columns_holding <- function(coords, table) {
  names <- unlist(lapply(coords, column_holding, table), use.names = FALSE)
  if (length(names) == 2) names
}
