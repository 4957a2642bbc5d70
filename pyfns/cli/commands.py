"""The commands. Each takes its parsed arguments, and may return an exit status."""

from __future__ import annotations

import operator
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import pyfns
from pyfns import geo
from pyfns.api.pairs import warn_about_parts
from pyfns.api.result import Fit, unwrap, whole, wrap
from pyfns.cli import outputs, places, targets
from pyfns.cli.analysis import Analysis, analysis_of
from pyfns.cli.estimates import estimates
from pyfns.cli.info import installation
from pyfns.cli.messages import in_shell, say
from pyfns.errors import InputError, warn
from pyfns.health.findings import spelled
from pyfns.health.quick_checks import quick_checks
from pyfns.inference import delta, report
from pyfns.inference.delta import parts_of
from pyfns.inference.measures import require_one_measure
from pyfns.inference.record import Call
from pyfns.inputs.columns import column
from pyfns.inputs.delta import DELTA
from pyfns.models.model import class_name
from pyfns.models.paper_classes import four_classes
from pyfns.support import arguments, parallel
from pyfns.support.atomic import make_folder, write_picture
from pyfns.tables import write_table
from pyfns.validation.schemes import split

_PLOT_GRID = 260


def demo(args: Namespace) -> None:
    from pyfns.cli.demo import run

    run(args.out)


def info(args: Namespace) -> None:
    print(installation())


def fit(args: Namespace) -> None:
    if args.out:
        outputs.check_file(args.out, args)
    analysis = analysis_of(args)[0]
    result = _called(analysis.fit(None if args.auto else analysis.spec.model, args.progress), args)
    warn_about_parts(whole(result))
    if args.out:
        result.save(args.out)
    print(result.summary())
    _name_projection(args, analysis)


def _called(result: Fit, args: Namespace) -> Fit:
    return wrap(delta.with_call(whole(result), Call("shell", args.typed)))


def compare(args: Namespace) -> None:
    if args.out:
        outputs.check_table(args.out, args)
    if args.plot:
        outputs.check_picture(args.plot, args)
    if args.families is not None:
        if len(set(args.families)) < 2 or args.family != "gaussian":
            raise InputError(
                "--families takes two families or more, in place of --family.", "Write poisson,nbinom2."
            )
        args.family = args.families[0]
    elif args.family == DELTA:
        raise InputError(
            "The four classes are compared for one field, and delta_gamma has two.",
            "Compare them with --family tweedie, or the two families with --families tweedie,delta_gamma.",
        )
    analysis, data = analysis_of(args, args.fold_column)
    tasks, folds = (
        _by_family(analysis, args.families) if args.families else _by_class(analysis),
        _folds(args, data),
    )
    split(analysis.spec.observations, folds, args.seed)  # refuses folds that do not suit the data
    with parallel.connect(args.scheduler) if args.scheduler else nullcontext() as executor:
        folder = args.save and make_folder(args.save)
        paths = {name: folder / f"{name}.pyfns" for name in tasks if folder}
        for path in paths.values():
            outputs.check_file(path, args)
        done = dict(parallel.run_all(operator.call, tasks.values(), executor, args.progress))
        fits = {name: done[k] for k, name in enumerate(tasks)}
        for name, one in fits.items():
            for cause, remedy in (
                found for part in parts_of(whole(one)) for found in quick_checks(part).values()
            ):
                warn(f"{name}: " + cause, remedy)
        for name, path in paths.items():
            _called(fits[name], args).save(path)
        running = {"executor": executor, "progress": args.progress}
        result = pyfns.compare(
            fits, folds=folds, refit=not args.no_refit, seed=args.seed, score=args.score, **running
        )
    if args.out:
        write_table(result.table.reset_index(), args.out)
    if args.plot:
        write_picture(result.plot(), args.plot)
    if not args.families:
        reasons = report.reasons(unwrap(fits["auto"]), "Why auto is as it is")
        print(report.sizes(unwrap(fits["NF-S"])), estimates(fits), reasons, "", sep="\n\n", end="")
    print(repr(result))
    _name_projection(args, analysis)


def _by_class(analysis: Analysis) -> dict[str, Callable[[], Fit]]:
    """What fits each of the paper's four classes, and the automatic model."""
    if class_name(analysis.spec.model).endswith("-S"):
        raise InputError(
            "Nothing varies in the non-stationary models.", "Check --nonstationary and --varying."
        )
    tasks: dict[str, Callable[[], Fit]] = {
        name: partial(analysis.fit, model) for name, model in four_classes(analysis.spec.model).items()
    }
    # The automatic model has no other method, and still belongs in the table.
    by_mode = replace(analysis, options=replace(analysis.options, method="map", optimizer="newton"))
    return tasks | {"auto": partial(by_mode.fit, None)}


def _by_family(analysis: Analysis, families: list[str]) -> dict[str, Callable[[], Fit]]:
    """What fits the class F-S with each family."""
    each, model = (
        {name: analysis.with_family(name) for name in families},
        four_classes(analysis.spec.model)["F-S"],
    )
    require_one_measure({name: one.spec for name, one in each.items()})
    return {name: partial(one.fit, model) for name, one in each.items()}


def _name_projection(args: Namespace, analysis: Analysis) -> None:
    if args.project and args.project.lower() == "auto" and args.mesh is None:
        print(f"\nLengths are in km, in {analysis.spec.mesh.crs.srs.removesuffix(' +type=crs')}")


def _folds(args: Namespace, data: pd.DataFrame) -> Any:
    blocks = args.blocks or args.block_size is not None
    future = args.future or args.steps is not None
    if sum(map(bool, [blocks, args.stations, future, args.fold_column, args.given])) > 1 and (
        args.stations or future
    ):
        raise InputError("Choose one way to hold out rows: --stations and --future go with --folds alone.")
    if sum(map(bool, [blocks or args.folds is not None, args.fold_column, args.given])) > 1:
        raise InputError("Choose one way to hold out rows: --folds and --blocks, --fold-column, or --given.")
    folds: Any = 5 if args.folds is None else args.folds
    if blocks:
        size = None if args.block_size is None else arguments.length(args.block_size, "--block-size")
        folds = pyfns.Blocks(folds, size)
    elif args.stations:
        folds = pyfns.Stations(folds)
    elif future:
        folds = pyfns.Future(folds, args.steps)
    elif args.fold_column:
        folds = column(data, args.fold_column, "--fold-column")
    elif args.given:
        folds = pyfns.Replicates(args.given)
    return folds


def summary(args: Namespace) -> None:
    for path in filter(None, [args.out, args.random_effects]):
        outputs.check_table(path, args)
    result = _load(args)
    if args.random_effects:
        write_table(result.random_effects(), args.random_effects)
    table = result.tidy(profile=args.profile)
    if args.out:
        write_table(table, args.out)
    print(delta.summary(whole(result), table))
    if args.profile:
        print("\nThe intervals for nu, the ranges and the SDs are from the profile.")


def check(args: Namespace) -> int:
    health = _load(args).check()
    print(spelled(health, in_shell))
    return int(args.strict and not health.ok)


def predict(args: Namespace) -> None:
    if args.out:
        outputs.check_table(args.out, args, places=True)
    gridded = args.grid is not None or args.spacing is not None or args.boundary is not None
    if gridded and args.newdata:
        raise InputError("Give NEWDATA, or a grid with --grid, --spacing or --boundary, but not both.")
    result, rows = _load(args), None
    if args.newdata:
        table, rows = targets.from_file(result, args)
    elif gridded:
        table = rows = targets.on_grid(result, args, args.grid, args.spacing)
    elif args.set or args.loc or args.crs:
        raise InputError("--set, --loc and --crs describe new rows.", "Give NEWDATA or --grid too.")
    else:
        table = targets.fitted(result, args.scale == "response")
    if args.residuals and rows is not None:
        raise InputError("--residuals belong to the fitted rows.", "Leave out NEWDATA and the grid.")
    asked = {"level": args.level, "exceed": args.exceed} | ({"scale": args.scale} if args.scale else {})
    predictions = result.predict(rows, args.parts, **asked)
    if args.residuals:
        predictions["residual"] = result.residuals(seed=args.seed).to_numpy()
    frame, observations = targets.joined(table, predictions), whole(result).observations
    if args.out and Path(args.out).suffix.lower() == ".gpkg":
        if not geo.is_geodata(frame):
            layout = targets.layout_of(observations, args)
            frame = layout.located(frame, args.newdata)
    elif not args.newdata:
        frame = geo.without_geometry(frame)
    write_table(frame, args.out or sys.stdout)


def _area(args: Namespace) -> Any:
    """A number, or else the name of a column."""
    try:
        return float(args.area)
    except (TypeError, ValueError):
        return args.area


def total(args: Namespace) -> None:
    if args.out:
        outputs.check_table(args.out, args)
    area, result = _area(args), _load(args)
    rows = targets.from_file(result, args, [*args.by, *[area] * isinstance(area, str)])[1]
    write_table(result.total(rows, area, args.by, args.average, args.level), args.out or sys.stdout)


def plot(args: Namespace) -> None:
    out = args.out or f"{Path(args.fit).stem}-{args.kind}.png"
    outputs.check_picture(out, args)
    dpi, result = arguments.whole(args.dpi, "--dpi", 20, 1200), _load(args)
    observations, rows, centres = whole(result).observations, None, None
    layout, area = targets.layout_of(observations, args), _area(args)
    if args.newdata:
        rows = targets.from_file(result, args, [area] * isinstance(area, str))[1]
    elif args.set:
        rows = targets.on_grid(result, args, _PLOT_GRID, timeless=True)
    if args.centre:
        given = geo.with_points(pd.DataFrame(args.centre, columns=["x", "y"]), ("x", "y"), layout.crs)
        centres = geo.in_crs(geo.coordinates(given, crs=observations.crs), observations.crs)
    boundary = geo.in_crs(places.read_boundary(args, layout, observations.crs), observations.crs)
    shown = {name: getattr(args, name) for name in ("replicate", "units", "scale", "level", "exceed")}
    figure = result.plot(
        args.kind, rows, boundary=boundary, centres=centres, time=args.time or None, area=area, **shown
    )
    write_picture(figure, out, dpi)
    say(f"wrote {out}")


def _load(args: Namespace) -> Fit:
    result = pyfns.load(args.fit, args.backend, args.threads)
    if args.part and result.family != "delta_gamma":
        raise InputError(f"--part is for a delta_gamma fit, and this is {result.family}.", "Leave it out.")
    return getattr(result, args.part) if args.part else result
