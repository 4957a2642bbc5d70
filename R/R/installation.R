# Finding, installing and reporting on the Python package.

is_clone <- function(path) {
  length(path) == 1 && file.exists(file.path(path, "pyfns", "rbridge", "session"))
}

# This runs when the package is installed, in its source folder.
installed_from <- if (is_clone("..")) normalizePath("..", winslash = "/")

python_source <- function() {
  given <- Sys.getenv("PYFNS_SOURCE")
  if (nzchar(given)) given else if (is_clone(installed_from)) installed_from
}

requirement <- function(source, extras = NULL) {
  if (is.null(source)) {
    return(NULL)
  }
  if (file.exists(source)) {
    path <- sub("^/?", "/", normalizePath(source, winslash = "/"))
    parts <- vapply(strsplit(path, "/")[[1]], utils::URLencode, "", reserved = TRUE, repeated = TRUE)
    source <- paste0("file://", paste(parts, collapse = "/"))
  }
  name <- if (length(extras)) sprintf("pyfns[%s]", paste(extras, collapse = ",")) else "pyfns"
  paste(name, "@", source)
}

python_in <- function(folder) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

environment_folder <- function(envname) {
  path.expand(if (grepl("[/\\\\]", envname)) envname else file.path(reticulate::virtualenv_root(), envname))
}

# The Python of fns_install(), or else that of the clone.
own_python <- function() {
  Find(file.exists, python_in(c(environment_folder("pyfns"), file.path(installed_from, ".venv"))))
}

# `theirs` is the Python package's protocol, which is 0 before there was one.
version_clash <- function(theirs) {
  version <- tryCatch(paste0(" ", reticulate::import("pyfns")$`__version__`), error = function(error) "")
  sprintf(
    "Its pyfns%s is %s than this R package, which needs pyfns %s with protocol %d%s.", version,
    if (theirs < protocol) "older" else "newer", getNamespaceVersion("pyfns"), protocol,
    if (theirs > 0) paste(" and found protocol", theirs) else ""
  )
}

# What made reticulate take another Python than that of fns_install(), if anything did.
forced_by <- function() {
  config <- if (reticulate::py_available()) reticulate::py_config()
  variables <- Filter(function(name) nzchar(Sys.getenv(name)), c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV"))
  cause <- c(config$forced, variables)[1]
  if (!is.null(cause) && !is.na(cause) && cause != "RETICULATE_PYTHON_FALLBACK") cause
}

# How to get to a Python that works.
way_out <- function(source) {
  own <- own_python()
  forced <- forced_by()
  in_use <- if (reticulate::py_available()) reticulate::py_config()$python
  folder <- function(python) normalizePath(dirname(python), mustWork = FALSE)
  if (!is.null(own) && !identical(folder(own), folder(in_use %||% "")) && !is.null(forced %||% in_use)) {
    return(paste0(
      "The environment for pyfns was passed over, since ", forced %||% "reticulate", " chose that Python. Restart R, and ",
      "before anything starts Python, run\n  Sys.setenv(RETICULATE_PYTHON = ", deparse(own), ")"
    ))
  }
  paste0(
    "Run `pyfns::fns_install(", if (is.null(source)) '"path/to/the/pyfns/clone"', ")` to make an environment for pyfns, ",
    "and restart R.", if (!is.null(forced)) paste0(" Undo the choice of Python by ", forced, ", which overrides it.")
  )
}

cannot_start <- function(cause) {
  source <- python_source()
  remedy <- way_out(source)
  if (!reticulate::py_available()) {
    fail(
      "pyfns needs Python ", oldest_python, " or later, and found none that starts.\n", trimws(cause), "\n",
      "Install Python if you have none. ", remedy,
      kind = "setup"
    )
  }
  config <- reticulate::py_config()
  found <- sprintf("pyfns found Python %s at %s", config$version, config$python)
  if (numeric_version(as.character(config$version)) < oldest_python) {
    fail(found, ", which is too old: it needs ", oldest_python, " or later.\n", remedy, kind = "setup")
  }
  lacking <- regmatches(cause, regexec("No module named '([^']+)'", cause))[[1]][2]
  if (!is.na(lacking)) {
    cause <- if (startsWith(lacking, "pyfns.")) version_clash(0) else paste0("It lacks the package ", lacking, ".")
  }
  fail(
    found, ", but cannot use it. ", trimws(cause), "\n", remedy, "\nOr mend that Python, in a shell, and restart R:\n  ",
    shQuote(config$python), " -m pip install --upgrade ", shQuote(source %||% "path/to/the/pyfns/clone"),
    kind = "setup"
  )
}

# R puts the system's library folders first in LD_LIBRARY_PATH. A Python from pyenv or the like would then load the
# system's libpython in place of its own, and lose its ssl module. The loader searches those folders last anyway.
call_python <- function(python, arguments, ...) {
  before <- Sys.getenv("LD_LIBRARY_PATH")
  if (nzchar(before)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
    folders <- strsplit(before, ":", fixed = TRUE)[[1]]
    system <- grepl("^(/usr)?/lib(64)?(/[^/]*-linux-[^/]*)?/?$", folders)
    Sys.setenv(LD_LIBRARY_PATH = paste(folders[!system], collapse = ":"))
  }
  system2(python, shQuote(arguments), ...)
}

is_new_enough <- function(python) {
  test <- sprintf("import sys; sys.exit(sys.version_info < (%s))", sub(".", ", ", oldest_python, fixed = TRUE))
  nzchar(python) && suppressWarnings(call_python(python, c("-c", test), stdout = FALSE, stderr = FALSE)) == 0
}

run <- function(python, arguments, remedy) {
  if (call_python(python, arguments) != 0) {
    fail("`", paste(c(python, arguments), collapse = " "), "` failed. ", remedy, kind = "setup")
  }
}

fns_install <- function(source = NULL, envname = "pyfns", python = NULL, extras = NULL) {
  source <- source %||% python_source()
  if (!is.character(source) || length(source) != 1 || !(file.exists(source) || grepl("://", source))) {
    fail("`source` must be the folder of a pyfns clone, a wheel, or a URL that pip can install from.")
  }
  folder <- environment_folder(envname)
  if (!file.exists(python_in(folder))) {
    candidates <- python %||% unname(Sys.which(c("python3", "python", paste0("python3.", 14:11))))
    base <- Find(is_new_enough, candidates)
    if (is.null(base)) {
      fail("Found no Python ", oldest_python, " or later. Install one, and give its path as `python`.", kind = "setup")
    }
    run(base, c("-m", "venv", folder), "On Debian or Ubuntu, install python3-venv.")
  }
  run(python_in(folder), c("-m", "pip", "install", "--upgrade", requirement(source, extras)), "See pip's words above.")
  message(
    "pyfns is installed in ", folder, ". Restart R",
    if (envname != "pyfns") paste0(", and set RETICULATE_PYTHON to ", python_in(folder)), "."
  )
  invisible(python_in(folder))
}

fns_sitrep <- function() {
  details <- tryCatch(ask("info"), pyfns_error = identity)
  ok <- !inherits(details, "error")
  packages <- vapply(c("pyfns", "reticulate"), function(name) format(utils::packageVersion(name)), "")
  report <- list(
    ok = ok,
    versions = c(R = format(getRversion()), packages),
    python = if (reticulate::py_available()) reticulate::py_config()$python,
    details = if (ok) details else conditionMessage(details)
  )
  structure(report, class = "fns_sitrep")
}

print.fns_sitrep <- function(x, ...) {
  refuse_dots(..., .say = doubt)
  writeLines(c(toString(paste(names(x$versions), x$versions)), "", x$details, if (x$ok) "\npyfns is ready."))
  invisible(x)
}
