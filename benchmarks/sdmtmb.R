# sdmTMB's side of benchmarks/sdmtmb.py: Rscript sdmtmb.R TASK DATA MESH FORMULA FAMILY TEMPORAL REPEATS OUT
suppressMessages(library(sdmTMB))
args <- as.list(setNames(commandArgs(TRUE), c("task", "data", "mesh", "formula", "family", "temporal", "repeats", "out")))
data <- read.csv(args$data)
triangles <- readRDS(args$mesh)
family <- if (args$family == "tweedie") tweedie() else binomial()

fit_to <- function(rows) {
  sdmTMB(as.formula(args$formula), rows, suppressMessages(make_mesh(rows, c("X", "Y"), mesh = triangles)),
    family = family,
    time = if (args$temporal != "off") "rank", spatiotemporal = args$temporal
  )
}

if (args$task == "time") {
  seconds <- vapply(seq_len(as.integer(args$repeats)), function(i) system.time(fit <<- fit_to(data))[["elapsed"]], 0)
  result <- data.frame(seconds = min(seconds), loglik = as.numeric(logLik(fit)))
} else if (args$task == "index") {
  # The cells are the rows with no density.
  fit <- fit_to(data[!is.na(data$density), ])
  predicted <- predict(fit, data[is.na(data$density), c("X", "Y", "year", "rank")], return_tmb_object = TRUE)
  result <- data.frame(
    corrected = get_index(predicted, area = 4 / 1000, bias_correct = TRUE)$est,
    uncorrected = suppressMessages(get_index(predicted, area = 4 / 1000, bias_correct = FALSE))$est
  )
} else {
  # For each held-out row: the predictor's mode and the SD of its draws, and the family's parameters.
  result <- do.call(rbind, lapply(split(seq_len(nrow(data)), data$fold), function(held) {
    fit <- fit_to(data[-held, ])
    set.seed(1)
    own <- with(tidy(fit, "ran_pars"), setNames(estimate, term))
    data.frame(
      row = held - 1, mode = predict(fit, data[held, ])$est, sd = apply(predict(fit, data[held, ], nsim = 1000), 1, sd),
      phi = unname(own["phi"]), power = unname(own["tweedie_p"])
    )
  }))
}
write.csv(result, args$out, row.names = FALSE)
