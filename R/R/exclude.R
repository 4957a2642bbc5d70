# The argument `exclude`: terms that a prediction holds at zero.

# The fit, for predicting alone. Its design has `stand_ins` for the variables that only those terms use.
excluding <- function(fit, exclude) {
  if (!length(exclude)) {
    return(fit)
  }
  if (!is.character(exclude) || anyNA(exclude)) {
    fail("`exclude` is ", substr(deparse1(exclude), 1, 40), ". Give the labels of terms as text, such as \"s(depth)\".")
  }
  fit$excluded <- as.list(unname(exclude))
  still <- ask("still_needed", fit = stored(fit))
  fit["groups"] <- list(setdiff(fit[["groups"]], still$needless))
  design <- fit$design
  if (is_loaded(design)) {
    fit$design$variables <- setdiff(design$variables, still$needless)
    return(fit)
  }
  kept <- Filter(function(input) engine_label(input) %in% still$inputs, all_inputs(design[["specials"]]))
  offsets <- as.list(attr(design$terms, "variables"))[-1][attr(design$terms, "offset")]
  needed <- unlist(lapply(c(kept, offsets, lapply(attr(design$terms, "term.labels"), str2lang)), all.vars))
  table <- fitted_design(fit)$table[setdiff(names(design$prototypes), needed)]
  fit$design$stand_ins <- lapply(table, function(values) values[!is.na(values)][1])
  fit
}
