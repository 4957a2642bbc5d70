# The engine draws each figure. R shows it on the current device, unless it goes to a file.

predictions <- c("mean", "sd", "overview", "median", "low", "high", "obs_low", "obs_high", "exceed", "index", "applicability")

plot.fns_fit <- function(x, kind = "mean", newdata = NULL, boundary = NULL, replicate = NULL, centres = NULL,
                         units = NULL, loc = NULL, file = NULL, scale = NULL, level = NULL, exceed = NULL,
                         time = NULL, area = NULL, covariate = NULL, bins = NULL, directions = NULL, ...) {
  refuse_dots(...)
  subject <- plot_subject(x, kind, newdata, loc, boundary, replicate, exceed, time, area)
  formula <- if (isTRUE(kind %in% c("effects", "importance", "applicability"))) evaluated(x)
  if (!is.null(subject$rows$columns) && !is.null(formula)) {
    subject$rows$raw <- new_covariates(x, plain_table(newdata, "newdata"))
  }
  draw("plot", file,
    subject = subject, centres = new_places(x, centres, argument = "centres"), units = units, scale = scale, level = level,
    covariate = covariate, bins = as_length(bins, fit_axes(x)$unit, "bins"), directions = directions, formula = formula,
    .callback = coder(x$design)
  )
  invisible(x)
}

# The arguments that say what plot() and autoplot() show, as the engine takes them.
plot_subject <- function(fit, kind, newdata, loc, boundary, replicate, exceed, time, area) {
  predicts <- isTRUE(kind %in% predictions) && is.data.frame(newdata)
  rows <- if (predicts) new_rows(fit, newdata, loc, need_groups = FALSE) else new_places(fit, newdata, loc, "newdata")
  if (is.character(area)) {
    require_columns(newdata, area, "`area`")
    area <- newdata[[area[1]]]
  }
  list(
    fit = stored(fit), kind = kind, rows = rows, boundary = shape_for_engine(boundary, "boundary", axes = fit_axes(fit)),
    replicate = if (!is.null(replicate)) as_labels(as_replicates(replicate, fit), "replicate"),
    exceed = threshold(fit, exceed), area = area,
    time = if (!is.null(time)) list2DF(list(time = time_reader(fit[["time_prototype"]])(time, "time")))
  )
}

plot.fns_comparison <- function(x, file = NULL, ...) {
  refuse_dots(...)
  draw("plot_comparison", file, table = x$table, verdict = x$verdict, score = x$score, best = x$best)
  invisible(x)
}

draw <- function(.request, .file, ...) {
  if (!is.null(.file)) {
    return(ask(.request, ..., output = list(file = path.expand(.file), pixels = NULL)))
  }
  # A vector device claims 72 pixels to the inch, which is too coarse to print.
  vector <- !isTRUE(grDevices::dev.capabilities("capture")$capture) && !names(grDevices::dev.cur()) %in% bitmaps
  per_inch <- if (vector) 200 else grDevices::dev.size("px") / grDevices::dev.size("in")
  image <- ask(.request, ..., output = list(file = NULL, pixels = per_inch * graphics::par("fin")))
  old <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(old))
  graphics::plot.new()
  graphics::plot.window(c(0, ncol(image)), c(0, nrow(image)), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(image, 0, 0, ncol(image), nrow(image))
}

bitmaps <- c("png", "jpeg", "tiff", "bmp", "agg_png")
