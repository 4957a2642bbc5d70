dated <- once(function() {
  data <- transform(survey(), day = as.Date("2020-02-27") + rep_len(c(0, 2, 3, 7), 150))
  fns_fit(z ~ depth, data,
    loc = c("x", "y"), mesh = mesh(), time = "day", model = fns_model(nu = 1, temporal = "ar1", persistent = FALSE)
  )
})

test_that("stations and the future are held out", {
  expect_match(fns_cv(dated(), fns_stations(3), refit = FALSE)$description, "3 folds of [0-9]+ stations")
  ahead <- fns_cv(dated(), fns_future(2), refit = FALSE)
  expect_setequal(ahead$predictions$fold, c("2020-03-01", "2020-03-05"))
  expect_refusal(fns_cv(plain(), fns_future()), "fns_future.*no `time`")
})

test_that("maps by time and the index are drawn", {
  drawn <- function(...) {
    plot(dated(), ..., file = file <- tempfile(fileext = ".svg"))
    paste(readLines(file), collapse = "")
  }
  expect_match(drawn("mean", time = as.Date(c("2020-02-27", "2020-04-01"))), "2020-02-27.*2020-04-01")
  cells <- transform(survey()[1:20, c("x", "y", "depth")], size = 2)
  expect_match(drawn("index", cells, area = "size"), "Total at each time")
})
