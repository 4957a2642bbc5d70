# Families, and what goes with them: a response of successes and failures, times, censoring and random effects.

# The families that R has itself, under the engine's names, with the one link that each may have.
own_family <- function(name) {
  switch(name, gaussian = gaussian(), binomial = binomial(), poisson = poisson(), gamma = Gamma(link = "log"))
}

family_name <- function(family) {
  if (is.function(family)) {
    family <- family()
  }
  if (!inherits(family, "family")) {
    return(if (identical(family, "Gamma")) "gamma" else family)
  }
  name <- tolower(family$family[1])
  own <- if (length(family$family) == 1) own_family(name)
  if (is.null(own)) {
    fail(
      "`family` is ", toString(family$family), ", which pyfns does not take as an object. Give one of the names ",
      toString(dQuote(ask("registry")$families, FALSE)), ". See ?fns_fit."
    )
  }
  if (!identical(family$link, own$link)) {
    fail(
      "`family` has the link '", family$link, "', and pyfns fits ", own$family, " with the link '", own$link,
      "' alone. Use `", own$family, '(link = "', own$link, '")`.'
    )
  }
  name
}

with_trials <- c("binomial", "betabinomial")

# A fit that an older version made has no family.
is_gaussian <- function(fit) identical(fit[["family"]] %||% "gaussian", "gaussian")

family.fns_fit <- function(object, ...) {
  refuse_dots(...)
  refuse_delta(object, "A link")
  name <- object[["family"]] %||% "gaussian"
  own_family(name) %||% structure(
    c(list(family = name, link = object[["link"]]), unclass(make.link(object[["link"]]))[c("linkfun", "linkinv", "mu.eta")]),
    class = "family"
  )
}

# `y` and, for cbind(successes, failures), the `trials`. As in glm(), a factor's first level is a failure.
response_of <- function(frame, family) {
  y <- model.response(frame)
  if (identical(family, "binomial") && is.factor(y)) {
    y <- y != levels(y)[1]
  }
  if (is.numeric(y) && NCOL(y) == 2) {
    if (!identical(family, "binomial")) {
      fail("The response ", names(frame)[1], " must be one number per row. For successes and failures, give `family = binomial()`.")
    }
    return(list(y = as.double(y[, 1]), trials = as.double(y[, 1] + y[, 2])))
  }
  if (!(is.numeric(y) || is.logical(y)) || NCOL(y) != 1) {
    fail("The response ", names(frame)[1], " must be one number per row, but is of class '", class(y)[1], "'.")
  }
  list(y = as.double(y))
}

# What turns times into numbers, or into text if they are dates. New ones first get the class of the fit's `prototype`.
time_reader <- function(prototype = NULL) {
  function(values, argument) {
    if (!is.null(prototype) && !is.character(values) && !is.character(prototype)) {
      values <- converted(values, prototype, "The time")
    }
    if (inherits(values, "difftime")) {
      units(values) <- "days"
    }
    if (inherits(values, "POSIXt")) {
      return(with_zone(as.POSIXct(values)))
    }
    if (inherits(values, "Date")) {
      values <- as_times(values, "UTC")
    }
    if (has_unit(values)) as.double(values) else as_labels(values, argument)
  }
}

# Times as text that names their zone, in which the engine then reads any plain date.
with_zone <- function(times) {
  zone <- c(attr(times, "tzone"), "")[1]
  zone <- if (nzchar(zone)) zone else Sys.getenv("TZ", suppressWarnings(Sys.timezone()))
  zone <- if (isTRUE(grepl("^[[:alnum:]_/+-]+$", zone))) zone else "UTC"
  replace(paste0(format(times, "%Y-%m-%d %H:%M:%OS3", tz = "UTC"), "+00:00[", zone, "]"), is.na(times), NA)
}

# -1, 0 and 1. Logical values stay so, since the engine refuses them: they do not give the side.
as_sides <- function(values, ...) if (is.logical(values) && !anyNA(values)) as.vector(values) else as_numbers(values)

random_effects <- function(fit, level = 0.95) ask("random_effects", fit = stored(fit), level = level)

ranef.fns_fit <- function(object, ...) {
  refuse_dots(...)
  refuse_delta(object, "`ranef()`")
  table <- random_effects(object)
  lapply(split(table, factor(table$group, unique(table$group))), function(one) {
    term <- sub("^Intercept$", "(Intercept)", one[["term"]] %||% rep("Intercept", nrow(one)))
    data.frame(split(one$estimate, factor(term, unique(term))), row.names = unique(one$level), check.names = FALSE)
  })
}
