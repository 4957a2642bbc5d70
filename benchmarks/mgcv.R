# An additive model with a spatial smooth: Rscript mgcv.R TRAIN.csv TEST.csv FOUND.csv
#
# With up to 20 covariates, each numeric one of 10 values or more has a shrunk smooth. All else has a ridge penalty.
paths <- commandArgs(TRUE)
train <- read.csv(paths[1])
test <- read.csv(paths[2])
both <- rbind(train, test)
known <- seq_len(nrow(train))
names <- setdiff(names(train), c("x", "y", "z"))
names <- names[vapply(train[names], function(values) length(unique(values)) > 1, NA)]
is_smooth <- function(values) is.numeric(values) && length(unique(values)) >= 10 && length(names) <= 20
smooth <- names[vapply(train[names], is_smooth, NA)]
coded <- function(name) {
  values <- both[[name]]
  if (!is.numeric(values)) {
    return(1 * outer(values, unique(values[known]), `==`))
  }
  (pmin(pmax(values, min(values[known])), max(values[known])) - mean(values[known])) / sd(values[known])
}
both$ridge <- do.call(cbind, lapply(setdiff(names, smooth), coded))
terms <- c(
  sprintf("s(%s, bs = 'cs', k = 5)", smooth), if (!is.null(both$ridge)) "ridge",
  sprintf("s(x, y, k = %d)", min(150, nrow(unique(train[c("x", "y")])) %/% 3))
)
penalty <- if (!is.null(both$ridge)) list(ridge = list(diag(ncol(both$ridge))))
fit <- mgcv::bam(reformulate(terms, "z"), data = both[known, ], paraPen = penalty)
found <- predict(fit, both[-known, ], se.fit = TRUE)
write.csv(data.frame(mean = found$fit, sd = sqrt(found$se.fit^2 + fit$sig2)), paths[3], row.names = FALSE)
