# What explains a map: the covariates' effects and importance, the area of applicability, and the variogram.

fns_effects <- function(fit, covariate, values = NULL, scale = "link", level = 0.95) {
  if (missing(scale) && is_delta(fit)) scale <- "response"
  formula <- evaluated(fit)
  prototype <- if (is.character(covariate) && length(covariate) == 1) fit$design$prototypes[[covariate]]
  if (!is.null(values) && !is.null(prototype) && !is.factor(prototype)) {
    values <- converted(values, prototype, "`values`", "the covariate is")
  }
  table <- ask("effects",
    fit = stored(fit), formula = formula, covariate = covariate, values = if (!is.null(values)) as.list(as_plain(values)),
    scale = scale, level = level, .callback = coder(fit$design)
  )
  table[[1]] <- as_fitted(table[[1]], prototype)
  table
}

fns_importance <- function(fit, seed = NULL) {
  ask("importance", fit = stored(fit), formula = evaluated(fit), seed = seed_or_random(seed), .callback = coder(fit$design))
}

fns_applicability <- function(fit, newdata, covariates = NULL, loc = NULL) {
  formula <- evaluated(fit)
  table <- plain_table(newdata, "newdata")
  if (is.null(covariates)) {
    refuse_loc(loc, "covariates")
  } else {
    added <- raster_columns(covariates, fitted_design(fit), table, new_places(fit, newdata, loc, "newdata"), fit = stored(fit))
    table[names(added)] <- added
  }
  result <- ask("applicability",
    fit = stored(fit), formula = formula, rows = list(count = nrow(table), raw = new_covariates(fit, table)),
    .callback = coder(fit$design)
  )
  structure(like(result$table, newdata), threshold = result$threshold)
}

fns_variogram <- function(fit, bins = 15, directions = 1) {
  kept <- stored(fit)
  ask("variogram", fit = kept, bins = as_length(bins, fit_axes(fit)$unit, "bins"), directions = directions)
}

# What the engine needs to vary the covariates of R's formula: their `table` in the fitted rows, with the grouping
# columns; those that are `idle`, as an offset's are; and the numbers that are `codes`. It knows all that of a loaded fit.
evaluated <- function(fit) {
  stored(fit)
  design <- fit$design
  if (is_loaded(design)) {
    return(NULL)
  }
  for (name in names(Filter(function(values) NCOL(values) > 1 || is.list(values), design$prototypes))) {
    fail("The covariate '", name, "' has several columns, so it cannot be varied as one. Fit it as separate columns.")
  }
  table <- fitted_design(fit)$table
  columns <- c(lapply(table[names(design$prototypes)], as_plain), group_columns(table, setdiff(fit[["groups"]], names(design$prototypes))))
  active <- active_variables(design)
  list(
    text = deparse1(fit$formula), variables = as.list(names(design$prototypes)), table = if (length(columns)) list2DF(columns),
    idle = as.list(setdiff(names(columns), unlist(lapply(active, all.vars)))),
    codes = as.list(unlist(lapply(Filter(function(call) is_factor_call(call) && is.name(call[[2]]), active), function(call) all.vars(call)[1])))
  )
}

# The variables of the fixed effects, the smooths and gp().
active_variables <- function(design) {
  factors <- attr(design$terms, "factors")
  fixed <- if (length(factors)) as.list(attr(design$terms, "variables"))[-1][rowSums(factors) > 0]
  c(fixed, all_inputs(Filter(function(term) !term$kind %in% of_arguments, design[["specials"]])))
}

# A covariate as numbers, logical values or labels.
as_plain <- function(values) {
  values <- drop(unclass_asis(values))
  if (is.factor(values) || is.character(values) || is.logical(values)) as_labels(values, "values") else as.double(values)
}

# The inverse of as_plain(), for a covariate that was like `prototype` in the fit.
as_fitted <- function(values, prototype) {
  if (is.factor(prototype)) {
    factor(values, union(levels(prototype), na.omit(values)), ordered = is.ordered(prototype))
  } else if (is.logical(prototype)) {
    as.logical(values)
  } else if (has_unit(prototype) || inherits(prototype, c("Date", "POSIXct"))) {
    `attributes<-`(values, attributes(unname(prototype)))
  } else {
    values
  }
}

# The covariates of new rows, in the units of the fit.
new_covariates <- function(fit, table) {
  design <- fit$design
  if (is_loaded(design)) {
    return(raw_columns(table, intersect(design$variables, names(table))))
  }
  names <- intersect(names(design$prototypes), names(table))
  columns <- lapply(setNames(nm = names), function(name) as_plain(as_in_fit(table[[name]], design$prototypes[[name]], name)))
  if (length(names)) list2DF(columns)
}

# The function by which the engine has R code a table of plain covariates.
coder <- function(design) {
  function(table) {
    table[] <- Map(function(values, name) as_fitted(values, design$prototypes[[name]]), table, names(table))
    coded_rows(design, table)
  }
}
