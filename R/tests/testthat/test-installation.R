test_that("with no Python the package loads, and the first call says what to do", {
  skip_on_os("windows")
  printed <- in_new_r(RETICULATE_PYTHON = file.path(tempdir(), "absent"), {
    print(fns_model(nu = 1))
    tryCatch(fns_rainfall(), pyfns_setup_error = function(error) cat(conditionMessage(error), "\n"))
    cat("ok:", fns_sitrep()$ok)
  })
  expect_match(printed, "<fns_model>.*needs Python 3.11 or later.*absent.*RETICULATE_PYTHON.*ok: FALSE")
})

test_that("a Python that lacks pyfns is named, with the command that mends it", {
  skip_on_os("windows")
  need_python()
  folder <- tempfile()
  system2(reticulate::py_config()$python, c("-m", "venv", "--without-pip", shQuote(folder)))
  printed <- in_new_r(RETICULATE_PYTHON = python_in(folder), PYTHONPATH = "", PYFNS_SOURCE = "/my clone", {
    setwd(tempdir())
    print(fns_sitrep())
    session <- file.path(tempdir(), "pyfns", "rbridge", "session.py")
    dir.create(dirname(session), recursive = TRUE)
    reticulate::py_run_string("import sys; sys.dont_write_bytecode = True")
    for (content in c("import jax", "PROTOCOL = 0")) {
      writeLines(content, session)
      reticulate::py_run_string("import importlib; importlib.invalidate_caches()")
      try(fns_rainfall())
    }
  })
  expect_match(printed, paste0("found Python 3\\.\\d+ at \\S*", basename(folder), ".*lacks the package pyfns"))
  expect_match(printed, "-m pip install --upgrade '/my clone'")
  expect_match(printed, "lacks the package jax.*Its pyfns is older than this R package, which needs pyfns [0-9.]+ with protocol \\d")
})

test_that("the report names the interpreter, the versions and the back ends", {
  need_python()
  report <- fns_sitrep()
  expect_true(report$ok)
  expect_true(file.exists(report$python))
  expect_match(report$details, paste("pyfns", report$versions[["pyfns"]]), fixed = TRUE)
  expect_output(print(report), "reticulate .*cpu +available.*numpy +2.*ready")
})

with_source <- function(source, code) {
  old <- Sys.getenv("PYFNS_SOURCE")
  on.exit(Sys.setenv(PYFNS_SOURCE = old))
  Sys.setenv(PYFNS_SOURCE = source)
  code
}

test_that("the needs are declared where reticulate has py_require()", {
  folder <- file.path(tempfile(), "my clone")
  dir.create(folder, recursive = TRUE)
  declared <- NULL
  with_source(folder, declare_needs(list2env(list(py_require = function(...) declared <<- list(...)))))
  expect_match(declared$packages, "^pyfns @ file:///.*/my%20clone$")
  expect_equal(declared$python_version, ">=3.11")
  expect_null(declare_needs(emptyenv()))
})

test_that("a Python that R runs keeps its own library, so that pip can use https", {
  need_python()
  before <- Sys.getenv("LD_LIBRARY_PATH")
  expect_equal(call_python(reticulate::py_config()$python, c("-c", "import ssl")), 0)
  expect_equal(Sys.getenv("LD_LIBRARY_PATH"), before)
})

test_that("fns_install() makes an environment, and installs the source with pip", {
  skip_on_os("windows")
  # A stand-in for Python, which records its arguments and copies itself as `venv` would.
  python <- tempfile()
  log <- tempfile()
  writeLines(c(
    "#!/bin/sh", paste("printf '%s|' \"$@\" >>", shQuote(log)),
    'if [ "$2" = venv ]; then mkdir -p "$3/bin" && cp "$0" "$3/bin/python"; fi'
  ), python)
  Sys.chmod(python, "755")
  folder <- file.path(tempfile(), "my env; true")
  expect_message(fns_install(tempdir(), folder, python, extras = "distributed"), "Restart R")
  expect_match(readLines(log, warn = FALSE), "-m\\|venv\\|.*my env; true\\|-m\\|pip\\|install\\|--upgrade\\|pyfns\\[distributed\\] @ file:///")
  expect_error(fns_install(tempdir(), tempfile(), Sys.which("false")), "Found no Python 3.11", class = "pyfns_setup_error")
  expect_refusal(fns_install(tempfile()), "`source` must be")
})

test_that("the environment of fns_install() comes before a fallback, and an error says what overrode it", {
  skip_on_os("windows")
  need_python()
  root <- tempfile()
  own <- file.path(root, "pyfns")
  other <- file.path(root, "other")
  for (folder in c(own, other)) {
    call_python(reticulate::py_config()$python, c("-m", "venv", "--without-pip", folder))
  }
  printed <- in_new_r(WORKON_HOME = root, RETICULATE_PYTHON_FALLBACK = python_in(other), PYTHONPATH = "", {
    Sys.unsetenv(c("RETICULATE_PYTHON", "VIRTUAL_ENV", "PYTHON_SESSION_INITIALIZED", "R_SESSION_INITIALIZED"))
    setwd(tempdir())
    cat(fns_sitrep()$python, Sys.getenv("RETICULATE_PYTHON_FALLBACK"))
  })
  expect_match(printed, paste(python_in(own), python_in(other)), fixed = TRUE)
  printed <- in_new_r(WORKON_HOME = root, RETICULATE_PYTHON = python_in(other), PYTHONPATH = "", {
    setwd(tempdir())
    print(fns_sitrep())
  })
  expect_match(printed, "passed over, since RETICULATE_PYTHON chose that Python.*Sys.setenv\\(RETICULATE_PYTHON = \".*pyfns/bin/python")
})
