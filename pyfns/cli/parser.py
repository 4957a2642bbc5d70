"""The commands' arguments and their help. The library checks the values."""

from __future__ import annotations

import argparse
import difflib
import functools
from collections.abc import Sequence
from typing import Any, NoReturn

from pyfns import __version__

KINDS = (
    *("overview", "mean", "sd", "range", "anisotropy"),
    *("marginal_sd", "noise", "correlation", "data", "residuals", "mesh"),
    *("median", "low", "high", "obs_low", "obs_high", "exceed", "index"),
    *("effects", "importance", "variogram", "applicability", "coefficients", "random_effects"),
)
OF_POSTERIOR = ("marginals", "trace", "range", "sigma", "anisotropy", "noise")
_FAMILIES = (
    "gaussian (the default), binomial, betabinomial, poisson, nbinom1, nbinom2, gamma, lognormal, tweedie, student, "
    "beta, delta_gamma, delta_lognormal, hurdle_poisson, hurdle_nbinom2, or auto"
)
_PARTS = ("presence", "amount")
_EXAMPLE = """\
a checked map, as a report and a GeoTIFF:
  pyfns map rain.csv --formula "log(rain) ~ 1" --loc lon lat --out rain-map

the same from many covariates, with the area of applicability:
  pyfns map soil.csv --formula "ph ~ gp(.)" --loc lon lat --raster covariates --out ph-map

step by step:
  pyfns compare rain.csv --formula "log(rain) ~ 1" --loc x y --save fits
  pyfns check fits/auto.pyfns
  pyfns plot fits/auto.pyfns --out map.png
  pyfns predict fits/auto.pyfns --grid 200 --out map.csv

`pyfns COMMAND --help` lists a command's options."""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and offer the nearest flag."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        namespace, unknown = super().parse_known_args(args, namespace)
        if unknown:
            flag = unknown[0].partition("=")[0]
            close = difflib.get_close_matches(flag, self._option_string_actions, 1) * flag.startswith("-")
            hint = f"Did you mean {close[0]}?" if close else "A value with spaces goes in quotes."
            self.exit(2, f"pyfns: error: unrecognized arguments: {' '.join(unknown)}. {hint}\n")
        return namespace, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pyfns: error: {message}. See `{self.prog} --help`.\n")


def _pair(text: str) -> tuple[str, str]:
    name, mark, value = text.partition("=")
    if not (name.strip() and mark and value.strip()):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _list(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _counts(text: str) -> list[int]:
    if not _list(text) or not all(part.isdecimal() for part in _list(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, or several with commas between")
    return [int(part) for part in _list(text)]


def _folds(text: str) -> int | str:
    if text.lower() != "loo" and not text.removeprefix("-").isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor loo")
    return "loo" if text.lower() == "loo" else int(text)


def _flag(group: Any, name: str, value: str | tuple[str, ...] | None, text: str, **options: Any) -> None:
    """Add a flag with one `value`, a tuple of them, or none."""
    if value is None:
        options["action"] = "store_true"
    else:
        options |= {"metavar": value, "nargs": len(value) if isinstance(value, tuple) else None}
    group.add_argument(name, help=text, **options)


def _repeatable(group: Any, name: str, value: str | tuple[str, ...], text: str, **options: Any) -> None:
    _flag(group, name, value, f"{text}; may be repeated", action="append", default=[], **options)


def _choice(group: Any, name: str, choices: Sequence[str], text: str) -> None:
    """Add a flag that takes one of the `choices`, of which the first is the default."""
    listed = f"{choices[0]} (the default), {', '.join(choices[1:])}"
    _flag(group, name, "NAME", f"{text}: {listed}", choices=choices, default=choices[0])


def _reading(parser: _Parser) -> None:
    group = parser.add_argument_group("reading a table", "needed only where the file leaves it open")
    _flag(group, "--encoding", "NAME", "such as cp1250")
    _flag(group, "--delimiter", "CHAR", "one character, tab or space")
    _flag(group, "--decimal", "MARK", "the decimal mark, . or ,")
    _flag(group, "--header", "LINE", "the number of the line that names the columns", type=int)
    _repeatable(group, "--missing", "CODE", "a further spelling of a missing value, such as -9999")
    _flag(group, "--sheet", "NAME", "the sheet of a workbook, by name or number")
    _flag(group, "--layer", "NAME", "the layer of a GeoPackage, or the file in a zip archive")


def _computing(parser: _Parser) -> Any:
    group = parser.add_argument_group("computing")
    _flag(group, "--backend", "NAME", "cpu (the default), or another that `pyfns info` lists", default="cpu")
    _flag(group, "--threads", "N", "how many cores to use (default: all)", type=int)
    return group


def _boundary(group: Any, text: str) -> None:
    _flag(group, "--boundary", "FILE", f"{text}: polygons, or a table of the corners of a ring")
    _flag(group, "--boundary-layer", "NAME", "the layer or sheet of that file")


def _raster(group: Any) -> None:
    text = "take a covariate from a raster in any CRS; FILE:BAND chooses a band"
    text += ". Without NAME, a stack of named bands, or a folder"
    _repeatable(group, "--raster", "[NAME=]FILE", text)


def _set(group: Any) -> None:
    text = "give every row this value of a covariate, a group, the replicate, the time or the trials"
    _repeatable(group, "--set", "COL=VALUE", text, type=_pair)


def _data(parser: _Parser) -> None:
    parser.add_argument(
        "data", metavar="DATA", help="CSV, Excel, Parquet, GeoPackage, GeoJSON or a shapefile; - is stdin"
    )
    group = parser.add_argument_group("data")
    _flag(
        group, "--formula", "F", 'such as "log(rain) ~ s(elevation)" or "ph ~ gp(.)"; required', required=True
    )
    _flag(group, "--dispersion", "F", 'a formula for the log of the nugget SD or of phi, such as "~ gear"')
    _flag(group, "--loc", ("X", "Y"), "the coordinate columns, unless the file has a geometry")
    _flag(group, "--crs", "CRS", "what the coordinates are in: EPSG:4326 is longitude and latitude")
    _flag(group, "--project", "CRS", "where to fit: a CRS, auto (a conformal one around the data) or sphere")
    _raster(group)
    _flag(group, "--repl", "COL", "the column that labels replicates")
    _flag(group, "--noise-sd", "COL", "the column of known standard errors, on the scale of the response")
    _flag(group, "--family", "NAME", f"how the response is distributed: {_FAMILIES}", default="gaussian")
    _flag(
        group,
        "--link",
        "NAME",
        "probit or cloglog for proportions, log for gaussian, or poisson for a delta family",
    )
    text = 'for counts, a formula for the logit of an extra zero\'s probability, such as "~ 1"'
    _flag(group, "--zero-inflation", "F", text)
    text = "the column that multiplies each row's log density; for binomial proportions, the trials"
    _flag(group, "--weights", "COL", text)
    _flag(group, "--trials", "COL", "the column of binomial trials (default: one a row)")
    text = "read <0.1 and >5 in the response as censored; or COL is -1 below, 1 above, and otherwise 0"
    group.add_argument("--censored", metavar="COL", nargs="?", const=True, help=text)
    _flag(
        group,
        "--time",
        "COL",
        "the column of times, as numbers or dates; it goes with --temporal, or temporal()",
    )
    group = parser.add_argument_group(
        "mesh", "lengths are in the units of the fit: km after --project auto or sphere"
    )
    _flag(group, "--mesh", "FILE", "fmesher's .rds or .RData file (default: a mesh is made)")
    _flag(group, "--mesh-name", "NAME", "the object in that file, if it has several")
    _boundary(group, "the study area")
    _flag(
        group,
        "--barrier",
        "FILE",
        "land, which the field goes round: polygons, or a table of a ring's corners",
    )
    _flag(group, "--barrier-layer", "NAME", "the layer or sheet of that file")
    _flag(group, "--max-edge", "LENGTH", "the longest edge near the data", type=float)
    _flag(group, "--outer-edge", "LENGTH", "the longest edge in the margin", type=float)
    _flag(
        group, "--extend", "LENGTH", "the width of the margin; 0 makes the boundary a hard edge", type=float
    )


def _model(parser: _Parser, functions: int) -> Any:
    model = group = parser.add_argument_group("model")
    text = f"cosine functions per varying part: 3, 8, 15, ..., or frequencies M,N (default: {functions})"
    _flag(group, "--nonstationary", "N", text, type=_counts, default=[functions])
    text = "which of range,sigma,anisotropy,noise vary (default: the first three)"
    _flag(group, "--varying", "PARTS", text, type=_list)
    text = "no spatial field, and so no mesh; coordinates are then optional"
    group.add_argument("--no-field", dest="field", action="store_false", help=text)
    _flag(group, "--isotropic", None, "no anisotropy")
    _flag(group, "--background", None, "add a second field, of long range")
    _flag(group, "--temporal", "KIND", "how the field changes over --time: iid, ar1 or rw")
    text = "with --temporal, add a field that is the same at all times (default: yes)"
    group.add_argument("--persistent", action=argparse.BooleanOptionalAction, default=True, help=text)
    _flag(group, "--share-range", None, "one range for both those fields")
    text = "the range on land, as a proportion of that in water (default: the mesh's own, or 0.2)"
    _flag(group, "--barrier-share", "F", text, type=float)
    text = "add the variance that the mesh cannot show (default: yes, unless --mesh is given)"
    group.add_argument("--subgrid", action=argparse.BooleanOptionalAction, help=text)
    text = "let the range, sigma or anisotropy depend on a column, as in range=elevation"
    _repeatable(group, "--covariate", "PART=COL", text, type=_pair)
    _flag(group, "--covariate-file", "FILE", "a table of those columns, with coordinates (default: DATA)")
    _flag(group, "--order", "K", "of the rational approximation, 1 to 4 (default: 2)", type=int, default=2)
    _choice(group, "--rational", ["adaptive", "pade"], "the approximation")
    _flag(
        group,
        "--box",
        "BOX",
        "where the basis lives, in the fit's coordinates: mesh, or --box=X0,X1,Y0,Y1 (default: the data)",
    )
    group = parser.add_argument_group("estimation")
    _choice(group, "--method", ["map", "ml", "reml"], "posterior mode, maximum likelihood or REML")
    text = "any argument of pyfns.Priors, as in range=50, range=10,0.05 or ns_range=auto"
    _repeatable(group, "--prior", "NAME=VALUE", text, type=_pair)
    _flag(group, "--penalty", "BOUND", "the factor by which parts may vary (default: 10), or auto")
    _repeatable(
        group,
        "--fixed",
        "NAME=VALUE",
        "hold a parameter, as in noise=0.1, v=0.5,0 or group_sd:vessel=0.3",
        type=_pair,
    )
    _repeatable(group, "--start", "NAME=VALUE", "a starting value of those, or of nu", type=_pair)
    _choice(group, "--optimizer", ["newton", "adam-lbfgs"], "the optimiser")
    return model


def _progress(group: Any) -> None:
    text = "show progress (default: on a terminal)"
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help=text)


def _saved_fit(parser: _Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit")
    _flag(
        parser,
        "--part",
        "PART",
        "of a delta or hurdle fit, take the presence or the amount alone",
        choices=_PARTS,
    )


def _scale(parser: _Parser, default: str) -> None:
    _flag(parser, "--scale", "SCALE", f"link or response (default: {default})", choices=("link", "response"))
    _flag(
        parser,
        "--level",
        "P",
        "the coverage of intervals (default on the response's scale: 0.95)",
        type=float,
    )
    _flag(parser, "--exceed", "X", "the value whose probability of being exceeded is wanted", type=float)


def _exclude(parser: _Parser) -> None:
    text = 'hold a term at zero: a label such as "s(depth)", a grouping column, or field'
    _repeatable(parser, "--exclude", "TERM", text)


def _new_rows(parser: _Parser) -> None:
    group = parser.add_argument_group("new rows")
    _flag(group, "--loc", ("X", "Y"), "their coordinate columns (default: as in the fitted data)")
    _flag(group, "--crs", "CRS", "what their coordinates are in (default: as in the fitted data)")
    _set(group)
    _raster(group)


def _fit(parser: _Parser) -> None:
    _flag(parser, "--out", "FIT", "save the fit, for predict, check and plot")
    _fitting(parser)


def _fitting(parser: _Parser) -> None:
    _data(parser)
    group = _model(parser, 0)
    _flag(group, "--auto", None, "choose what varies, the basis, a background, the order and the mesh")
    _flag(group, "--nu", "V", "hold the smoothness here (default: estimate it)", type=float)
    _reading(parser)
    _progress(_computing(parser))


def _compare(parser: _Parser) -> None:
    _flag(parser, "--save", "DIR", "save the five fits there, as auto.pyfns and so on")
    _flag(parser, "--out", "FILE", "write the table as CSV")
    _flag(parser, "--plot", "FILE", "draw the differences, as .png, .pdf or .svg")
    _data(parser)
    group = parser.add_argument_group("validation")
    _flag(
        group,
        "--folds",
        "N",
        "how many folds (default: 5), or loo: each row in turn, with no refit",
        type=_folds,
    )
    _flag(group, "--blocks", None, "hold out square blocks, in place of random rows")
    _flag(group, "--block-size", "LENGTH", "their side (default: about five blocks a fold)", type=float)
    _flag(group, "--stations", None, "hold out whole stations, in place of random rows")
    _flag(group, "--future", None, "forecast each of the last periods from all that came before it")
    _flag(
        group,
        "--steps",
        "N",
        "the times in such a period (default: the periods cover a fifth of all)",
        type=int,
    )
    _flag(group, "--fold-column", "COL", "the column that labels the folds")
    _flag(group, "--given", "N", "hold out each replicate, and predict it from N of its points", type=_counts)
    _flag(
        group,
        "--no-refit",
        None,
        "keep the full fit's parameters: quick, but optimistic for a flexible model",
    )
    scores = ["crps", "log_score", "rmse", "mae", "interval_score"]
    text = f"what decides: {', '.join(scores)} (default: crps, or log_score for censored data)"
    _flag(group, "--score", "NAME", text, choices=scores)
    text = "compare these families, each with the class F-S, in place of the five models"
    _flag(group, "--families", "NAMES", text, type=_list)
    _flag(group, "--seed", "N", "of the folds (default: 0)", type=int, default=0)
    _model(parser, 8)
    parser.set_defaults(nu=None)
    _reading(parser)
    _progress(group := _computing(parser))
    _flag(group, "--scheduler", "ADDRESS", "run the fits on this Dask scheduler's workers")


def _cells(group: Any) -> None:
    _flag(group, "--grid", "N", "the number of cells along the longer side", type=int)
    _flag(group, "--spacing", "LENGTH", "or the side of a cell, in the fit's coordinates", type=float)
    _flag(group, "--out-crs", "CRS", "of a GeoTIFF; --spacing is then in its units (default: the fit's)")
    _flag(group, "--like", "RASTER", "or give a GeoTIFF the cells, the extent and the CRS of this raster")


def _applicability(group: Any, text: str, default: bool | None) -> None:
    group.add_argument("--applicability", action=argparse.BooleanOptionalAction, default=default, help=text)


def _page(parser: _Parser) -> Any:
    group = parser.add_argument_group("maps")
    _flag(group, "--label", "TEXT", 'what the report calls the response, such as "Rain (mm)"')
    _flag(group, "--units", "TEXT", "of the coordinates (default: those of the CRS)")
    _flag(group, "--level", "P", "the coverage of intervals (default: 0.95)", type=float)
    _flag(group, "--exceed", "X", "also map the probability of exceeding this value", type=float)
    _flag(group, "--folds", "N", "for the held-out scores (default: 5), or loo", type=_folds)
    _flag(
        group,
        "--no-refit",
        None,
        "score at the full fit's parameters: quick, but optimistic for a flexible model",
    )
    _flag(group, "--seed", "N", "of the folds (default: 0)", type=int, default=0)
    return group


def _map(parser: _Parser) -> None:
    text = "the folder for report.html, map.tif and fit.pyfns (default: pyfns-map)"
    _flag(parser, "--out", "DIR", text, default="pyfns-map")
    _cells(group := _page(parser))
    _applicability(group, "add the area of applicability as the last band (default: with s() or gp())", None)
    _set(group)
    _fitting(parser)


def _report(parser: _Parser) -> None:
    _saved_fit(parser)
    _flag(parser, "--out", "FILE", "a .html file (default: FIT.html, in this folder)")
    _boundary(_page(parser), "the area to show")
    _new_rows(parser)
    _reading(parser)
    _progress(_computing(parser))


def _posterior(parser: _Parser) -> None:
    _saved_fit(parser)
    _flag(
        parser,
        "--out",
        "FILE",
        "save the fit with its draws, which predict, total, summary and plot then use",
    )
    _flag(parser, "--table", "FILE", "write the draws as CSV")
    _flag(parser, "--draws", "N", "in each chain (default: 1000)", type=int, default=1000)
    _flag(parser, "--chains", "N", "how many (default: 2)", type=int, default=2)
    _flag(parser, "--seed", "N", "makes the draws repeatable", type=int)
    _choice(parser, "--sampler", ["auto", "importance", "nuts"], "how to draw")
    _progress(group := _computing(parser))
    _flag(group, "--scheduler", "ADDRESS", "run the chains on this Dask scheduler's workers")


def _predict(parser: _Parser) -> None:
    _saved_fit(parser)
    text = (
        "points, or polygons to average over, whose columns are kept (default: the fitted rows, or the grid)"
    )
    parser.add_argument("newdata", metavar="NEWDATA", nargs="?", help=text)
    _flag(parser, "--out", "FILE", "a .csv, .tsv, .gpkg or .tif file (default: CSV on standard output)")
    _flag(parser, "--parts", None, "also give each term, field and varying coefficient, with its SD")
    _scale(parser, "link, but for two parts, an automatic family and a .tif")
    _exclude(parser)
    _flag(parser, "--residuals", None, "add the fitted rows' quantile residuals")
    _applicability(
        parser, "add whether the covariates are like the fitted ones: the area of applicability", False
    )
    _flag(parser, "--samples", "N", "add so many joint draws of fixed + field, a column each", type=int)
    _flag(parser, "--with-noise", None, "make those draws of new measurements")
    _flag(parser, "--seed", "N", "makes the draws and the residuals repeatable", type=int)
    group = parser.add_argument_group("a grid, in place of NEWDATA")
    _cells(group)
    _boundary(group, "the area to fill, in place of the data's outline")
    _new_rows(parser)
    _reading(parser)
    _progress(_computing(parser))


def _total(parser: _Parser) -> None:
    _saved_fit(parser)
    parser.add_argument("newdata", metavar="NEWDATA", help="a table with a row per cell")
    _flag(parser, "--area", "A", "a cell's area, as a number or a column (default: 1)", default="1")
    _repeatable(parser, "--by", "COL", "give a total for each value of this column")
    _flag(parser, "--average", None, "divide each total by its area")
    text = "average this column with the response as the weight, as for a centre of gravity"
    _repeatable(parser, "--mean-of", "COL", text)
    _exclude(parser)
    _flag(parser, "--level", "P", "the coverage of the intervals (default: 0.95)", type=float, default=0.95)
    _flag(parser, "--out", "FILE", "a .csv or .tsv file (default: CSV on standard output)")
    _new_rows(parser)
    _reading(parser)
    _computing(parser)


def _summary(parser: _Parser) -> None:
    _saved_fit(parser)
    _flag(parser, "--out", "FILE", "write the estimates, with their intervals, as CSV")
    _flag(parser, "--random-effects", "FILE", "write the random intercepts and slopes as CSV")
    _flag(parser, "--profile", None, "truer intervals for nu, the ranges and the SDs, at about two fits each")
    _computing(parser)


def _effects(parser: _Parser) -> None:
    _saved_fit(parser)
    parser.add_argument(
        "covariates", metavar="COVARIATE", nargs="*", help="whose effect is wanted (default: all)"
    )
    _flag(parser, "--out", "FILE", "a .csv, .tsv, .png, .pdf or .svg file (default: CSV on standard output)")
    group = parser.add_argument_group("effects")
    text = "of one covariate (default: its levels, or a grid over its range)"
    group.add_argument("--values", metavar="V", nargs="+", help=text)
    _flag(group, "--scale", "SCALE", "link (the default) or response", choices=("link", "response"))
    _flag(group, "--level", "P", "the coverage of the intervals (default: 0.95)", type=float)
    group = parser.add_argument_group("in place of the effects")
    either = group.add_mutually_exclusive_group()
    _flag(either, "--importance", None, "by how much permuting each covariate worsens the predictions")
    _flag(either, "--variogram", None, "the residuals' empirical semivariogram, with the model's")
    _flag(group, "--seed", "N", "of the permutations (default: 0)", type=int)
    _flag(group, "--bins", "N", "of the variogram's distances (default: 15)", type=int)
    _flag(group, "--directions", "N", "the number of the variogram's sectors (default: 1)", type=int)
    _computing(parser)


def _check(parser: _Parser) -> None:
    _saved_fit(parser)
    _flag(parser, "--strict", None, "exit with 1 if anything needs a look")
    _computing(parser)


def _plot(parser: _Parser) -> None:
    _saved_fit(parser)
    text = f"what to draw: {', '.join(KINDS)} (default: the first); of a posterior, {', '.join(OF_POSTERIOR)}"
    _flag(parser, "--kind", "NAME", text, choices=list(dict.fromkeys([*KINDS, *OF_POSTERIOR])))
    _scale(parser, "link for mean, sd and overview")
    _flag(parser, "--out", "FILE", "a .png, .pdf or .svg file (default: FIT-KIND.png, in this folder)")
    _flag(parser, "--dpi", "N", "dots per inch (default: 150)", type=int, default=150)
    _boundary(parser, "the area to show")
    _flag(parser, "--replicate", "LABEL", "the one to show (default: the first)")
    _repeatable(parser, "--time", "T", "a time to show (default: up to twelve, on one colour scale)")
    _flag(
        parser,
        "--area",
        "A",
        "for --kind index, a cell's area, as a number or a column (default: average them)",
    )
    text = "for --kind effects, coefficients or random_effects, one to draw (default: all)"
    _repeatable(parser, "--covariate", "NAME", text)
    _repeatable(parser, "--centre", ("X", "Y"), "of a contour of correlation, as in the data", type=float)
    _flag(parser, "--units", "TEXT", "of the coordinates, for the labels")
    _flag(parser, "--newdata", "FILE", "the places to show, with their covariates (default: a fine grid)")
    _new_rows(parser)
    _reading(parser)
    _computing(parser)


def _demo(parser: _Parser) -> None:
    _flag(parser, "--out", "DIR", "the folder for the results (default: pyfns-demo)", default="pyfns-demo")


def build() -> argparse.ArgumentParser:
    """The parser of all the commands. Each has its function in `commands.COMMANDS`."""
    about = "Fit, compare and map fractional, non-stationary Gaussian random fields."
    parser = _Parser(prog="pyfns", description=about, epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"pyfns {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True, title="commands")
    for name, operands, add_arguments, text in [
        ("demo", "", _demo, "compare five models of rain gauges, and draw a map"),
        ("map", "DATA --formula F", _map, "from a table to a report, a GeoTIFF and a saved fit"),
        ("fit", "DATA --formula F", _fit, "fit one model, and print its summary"),
        ("compare", "DATA --formula F", _compare, "cross-validate the automatic model and the four classes"),
        ("predict", "FIT [NEWDATA]", _predict, "predict at new places, or on a grid"),
        ("total", "FIT NEWDATA", _total, "add up the expected response over cells"),
        ("summary", "FIT", _summary, "print the summary of a saved fit"),
        (
            "effects",
            "FIT [COVARIATE ...]",
            _effects,
            "give the covariates' effects or importance, or the variogram",
        ),
        ("check", "FIT", _check, "test whether a saved fit can be trusted"),
        ("plot", "FIT", _plot, "draw maps of a saved fit"),
        ("report", "FIT", _report, "write a saved fit as one page of HTML"),
        ("posterior", "FIT", _posterior, "draw from the posterior of a saved fit's parameters"),
        ("info", "", lambda parser: None, "list versions, threads, back ends and extras"),
    ]:
        usage = " ".join(f"pyfns {name} {operands} [options]".split())
        about = f"{text[0].upper()}{text[1:]}."
        add_arguments(commands.add_parser(name, help=text, description=about, usage=usage))
    return parser


@functools.cache
def flags() -> set[str]:
    """The flags of all the commands."""
    commands = next(action for action in build()._actions if isinstance(action, argparse._SubParsersAction))
    return {flag for command in commands.choices.values() for flag in command._option_string_actions}
