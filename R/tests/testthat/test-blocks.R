square <- function(x, y, side) sf::st_polygon(list(cbind(x + side * c(0, 1, 1, 0, 0), y + side * c(0, 0, 1, 1, 0))))
areas <- function(...) sf::st_sf(..., geometry = sf::st_sfc(square(1, 1, 2), square(5, 4, 3)))

# The mean over a fine lattice in each of `areas()`.
on_lattice <- function(fit, columns, ...) {
  steps <- (1:40 - 0.5) / 40
  lattices <- list(expand.grid(x = 1 + 2 * steps, y = 1 + 2 * steps), expand.grid(x = 5 + 3 * steps, y = 4 + 3 * steps))
  vapply(1:2, function(k) mean(predict(fit, data.frame(lattices[[k]], lapply(columns, `[`, k)), ...)$mean), 0)
}

test_that("polygons are averaged over, with R's own formula", {
  fit <- quick(z ~ poly(depth, 2) + soil + I(x^2))
  columns <- data.frame(depth = c(0.5, -1), soil = c("sand", "clay"))
  found <- predict(fit, areas(columns), level = 0.9)
  expect_s3_class(found, "sf")
  expect_named(sf::st_drop_geometry(found), c("mean", "sd", "low", "high"))
  expect_equal(found$mean, on_lattice(fit, columns), tolerance = 2e-3)
  expect_equal(unname(predict(fit, areas(columns), type = "link")), found$mean)
  expect_refusal(predict(fit, areas(columns), parts = TRUE), "`parts` are for points")
  expect_refusal(predict(fit, areas(depth = 0, soil = c("sand", "peat"))), "peat")
})

test_that("a saved fit, whose formula the engine evaluates, gives the same", {
  new <- areas(depth = c(0.5, -1))
  opened <- fns_load(fns_save(plain(), tempfile()))
  expect_equal(predict(opened, new, exceed = 2), predict(plain(), new, exceed = 2), tolerance = 1e-10)
})

test_that("an argument has a value for each polygon", {
  new <- areas(depth = 0)
  found <- predict(yearly(), new, repl = c(2003, 2001))
  expect_equal(found$mean, on_lattice(yearly(), list(depth = c(0, 0), year = c(2003, 2001))), tolerance = 5e-3)
  expect_refusal(predict(yearly(), new, repl = 2001:2003), "3 values, and `newdata` 2 rows")
})

test_that("a raster varies within a polygon, in the fit's own system", {
  need_package("terra")
  fit <- quick(data = sf::st_as_sf(transform(survey(), depth = x / 5, z = z - 0.5 * depth - (soil == "sand")), coords = xy, crs = 32632), loc = NULL)
  depth <- terra::init(terra::rast(xmin = -1, xmax = 11, ymin = -1, ymax = 11, resolution = 0.5, crs = "EPSG:32632"), "x") / 5
  found <- predict(fit, sf::st_geometry(sf::st_set_crs(areas(), 32632)), covariates = list(depth = depth))
  expected <- predict(fit, sf::st_set_crs(areas(depth = c(2, 6.5) / 5), 32632))
  expect_equal(found, expected, tolerance = 1e-4)
})

test_that("a posterior averages too, and faults name the polygon's row", {
  new <- areas(depth = c(NA, 1))
  expect_warning(found <- predict(fns_posterior(plain(), 200, seed = 1), new, over = 4), "missing in row 1 of")
  expect_equal(found$mean, c(NA, predict(plain(), new[2, ])$mean), tolerance = 0.03)
  sf::st_geometry(new)[[2]] <- square(5, 5, 100)
  expect_refusal(predict(plain(), new), "beyond the mesh in row 2")
})
