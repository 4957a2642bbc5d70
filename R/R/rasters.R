# Maps go out as a GeoTIFF or a report, and covariates come in as rasters' files or from terra.

fns_raster <- function(fit, path = NULL, spacing = NULL, boundary = NULL, covariates = NULL, scale = "response",
                       size = NULL, crs = NULL, level = NULL, exceed = NULL, time = NULL, repl = NULL) {
  stored(fit)
  has_terra <- requireNamespace("terra", quietly = TRUE)
  if (is.null(path) && !has_terra) {
    fail("Without the package terra, a raster can only go to a file. Install it, or give `path`.")
  }
  file <- file_name(path %||% tempfile(fileext = ".tif"))
  ask_for_map("raster", fit, covariates, boundary, time, repl,
    path = file, wanted = list(scale = scale, level = level, exceed = threshold(fit, exceed)), size = size,
    spacing = if (is.null(crs)) as_length(spacing, fit_axes(fit)$unit, "spacing") else spacing, crs = crs_for_engine(crs)
  )
  if (has_terra) terra::rast(file) else invisible(file)
}

fns_report <- function(fit, path, boundary = NULL, covariates = NULL, time = NULL, repl = NULL, level = NULL,
                       exceed = NULL, label = NULL, units = NULL, folds = NULL, refit = TRUE, seed = 0, progress = NULL) {
  stored(fit)
  ask_for_map("report", fit, covariates, boundary, time, repl,
    path = path <- file_name(path), call = call_text(fit), columns = as.list(fit$design$columns), level = level,
    exceed = threshold(fit, exceed), label = label, units = units, folds = folds_for_engine(folds, fit), refit = refit,
    seed = seed_or_random(seed), progress = progress
  )
  invisible(path)
}

# The engine goes through the cells a piece at a time, and calls back for each piece's design matrix.
ask_for_map <- function(.request, .fit, .covariates, .boundary, .time, .repl, ...) {
  given <- as_covariates(.covariates, c(.fit$design, list(groups = .fit[["groups"]])))
  on.exit(unlink(given$scratch))
  design <- if (!is_loaded(.fit$design)) {
    list(formula = deparse1(.fit$formula), variables = as.list(names(.fit$design$prototypes)), coded = given$coded)
  }
  in_formula <- given$constants[names(given$constants) %in% design$variables]
  layer <- function(values, convert, argument) if (!is.null(values)) list2DF(list(value = convert(values, argument)))
  shown <- list(
    files = given$files, design = design, constants = if (length(given$constants)) lapply(given$constants, as_constant),
    layers = list(
      time = layer(.time, time_reader(.fit[["time_prototype"]]), "time"),
      replicate = layer(.repl, function(values, argument) as_labels(as_replicates(values, .fit), argument), "repl")
    )
  )
  ask(.request, ...,
    fit = stored(.fit), shown = shown, boundary = shape_for_engine(as_sf(.boundary), "boundary", axes = fit_axes(.fit)),
    .callback = function(cells) {
      cells <- as_in_data(cells, given, .fit$design)
      cells[names(in_formula)] <- lapply(in_formula, rep, nrow(cells))
      coded <- apply_design(.fit$design, cells)
      list(
        X = unname(coded$X)[, , drop = FALSE], columns = as.list(.fit$design$columns),
        offset = if (!is.null(coded$offset)) list2DF(coded["offset"])
      )
    }
  )
}

as_sf <- function(shapes) if (inherits(shapes, "SpatVector")) sf::st_as_sf(shapes) else shapes

as_constant <- function(value) if (is.numeric(value)) as.double(value) else if (is.logical(value)) value else as.character(value)

# The argument `covariates`, taken apart: the rasters' `files`, of which some are `scratch`; the `labels` of those
# that terra holds as factors; the names that are `coded`, and so not interpolated; and the `constants`.
as_covariates <- function(covariates, design) {
  if (inherits(covariates, "SpatRaster")) {
    used <- intersect(names(covariates), c(all.vars(design$terms), unlist(design$variables)))
    covariates <- lapply(setNames(nm = if (length(used)) used else names(covariates)), function(name) covariates[[name]])
  }
  covariates <- named_list(covariates, "covariates", 'list(depth = "depth.tif")')
  given <- list(coded = as.list(coded_in(design)))
  for (name in names(covariates)) {
    value <- covariates[[name]]
    if (inherits(value, "SpatRaster")) {
      if (terra::is.factor(value)[1]) {
        given$labels[[name]] <- terra::levels(value)[[1]]
        given$coded <- c(given$coded, name)
      }
      given$scratch <- c(given$scratch, value <- written_raster(value, name))
    }
    if (!is.atomic(value) || length(value) != 1) {
      fail("In `covariates`, '", name, "' must be a raster's file, a terra SpatRaster or one value.")
    }
    is_file <- is.character(value) && (is.numeric(design$prototypes[[name]]) || names_raster(value))
    given[[if (is_file) "files" else "constants"]][name] <- list(if (is_file) path.expand(value) else value)
  }
  given
}

names_raster <- function(text) grepl("\\.(tiff?|nc)$", text, ignore.case = TRUE) || utils::file_test("-f", text)

# The covariates that hold labels: by their type, or because the formula makes a factor of them.
coded_in <- function(design) {
  calls <- Filter(is.call, as.list(attr(design$terms, "variables"))[-1])
  factors <- Filter(function(call) deparse1(call[[1]]) %in% c("factor", "as.factor", "ordered", "relevel", "C"), calls)
  c(names(Filter(Negate(is.numeric), as.list(design$prototypes))), unlist(lapply(factors, all.vars)), design$groups)
}

# A temporary GeoTIFF of one layer, as it stands in this session.
written_raster <- function(raster, name) {
  if (terra::nlyr(raster) != 1) {
    if (!name %in% names(raster)) {
      fail("The raster of '", name, "' has the layers ", toString(names(raster)), ". Choose one, as in `raster[[1]]`.")
    }
    raster <- raster[[name]]
  }
  if (terra::is.factor(raster)) {
    levels(raster) <- NULL
  }
  terra::writeRaster(raster, file <- tempfile(fileext = ".tif"), datatype = "FLT8S", progress = 0)
  file
}

# The engine's plain columns, with the labels, the units and the classes that the formula was fitted to.
as_in_data <- function(table, given, design) {
  for (name in names(table)) {
    values <- table[[name]]
    prototype <- design$prototypes[[name]]
    labels <- given$labels[[name]]
    table[[name]] <- if (!is.null(labels)) {
      factor(labels[[2]][match(values, labels[[1]])], unique(labels[[2]]))
    } else if (inherits(prototype, "units")) {
      units::set_units(as.double(values), units(prototype), mode = "standard")
    } else if (inherits(prototype, c("Date", "POSIXt")) && is.character(values)) {
      as.POSIXct(sub("T", " ", values), tz = "UTC")
    } else if (is.logical(prototype)) {
      as.logical(values)
    } else {
      values
    }
  }
  table
}

# The columns that `covariates` adds to a `table` whose rows are at these `places`. `...` says how those are read.
raster_columns <- function(covariates, design, table, places, ...) {
  given <- as_covariates(covariates, design)
  on.exit(unlink(given$scratch))
  known <- c(all.vars(design$terms), unlist(design$variables), design$groups)
  for (name in c(names(given$files), names(given$constants))) {
    if (name %in% names(table)) {
      fail("'", name, "' is both a column of the data and in `covariates`. Drop one, or rename it.")
    }
    if (!name %in% c(known, if ("." %in% known) name)) {
      fail("`covariates` names '", name, "', which the formula does not use. ", suggest(name, known))
    }
  }
  values <- if (length(given$files)) ask("raster_values", rows = places, files = given$files, coded = given$coded, ...)
  c(as_in_data(values, given, design), lapply(given$constants, rep, nrow(table)))
}
