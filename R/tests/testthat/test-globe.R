# Degrees, the sphere and barriers.

set.seed(1)
sea <- data.frame(lon = runif(90, 5, 15), lat = runif(90, 40, 50))
sea <- sea[abs(sea$lon - 10) > 0.4, ]
sea$z <- sign(sea$lon - 10) * pmax(48 - sea$lat, 0) / 4 + rnorm(nrow(sea), sd = 0.1)
spit <- cbind(c(9.6, 10.4, 10.4, 9.6), c(20, 20, 48, 48))
degrees <- c("lon", "lat")
shores <- data.frame(lon = c(9.5, 10.5), lat = 42)

for (project in c("auto", "sphere")) {
  test_that(paste("a barrier holds with project =", project), {
    mesh <- fns_mesh(sea, loc = degrees, max_edge = c(120, 400), barrier = spit, project = project)
    expect_output(print(mesh), "of them land")
    grDevices::pdf(NULL)
    on.exit(grDevices::dev.off())
    plot(mesh)
    model <- fns_model(nu = 1, barrier = 0.05, anisotropic = FALSE)
    fit <- fns_fit(z ~ 1, sea, loc = degrees, mesh = mesh, project = project, model = model)
    expect_equal(predict(fit, shores)$mean, c(-1.5, 1.5), tolerance = 0.25)
    expect_equal(predict(fit, as.matrix(shores))$mean, predict(fit, shores)$mean)
    expect_gt(fit$params$range, 200)
    plot(fit, "sd", fns_grid(sea, loc = degrees, size = 12)[degrees], boundary = cbind(c(6, 14, 10), c(41, 41, 49)))
    fns_save(fit, path <- tempfile())
    expect_equal(predict(fns_load(path), shores), predict(fit, shores))
  })
}

test_that("functions of the vertices get degrees on the sphere", {
  north <- fns_model(nu = 1, covariates = list(sigma = list(north = function(xy) xy[, "y"])))
  fit <- suppressWarnings(fns_fit(z ~ 1, sea[1:30, ], loc = degrees, project = "sphere", model = north))
  expect_equal(fit$mesh$manifold, "S2")
  expect_equal(fit$model$covariates$sigma$north, asin(fit$mesh$loc[, 3] / 6371) * 180 / pi)
})

test_that("swapped degrees are refused", {
  expect_refusal(fns_fit(z ~ 1, sea, loc = c("lat", "lon"), project = "auto"), "swapped")
})
