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
from pyfns import geo, storage
from pyfns.api.pairs import warn_about_parts
from pyfns.api.posterior import Posterior
from pyfns.api.result import Fit, unwrap, whole, wrap
from pyfns.cli import maps, models, outputs, places, targets
from pyfns.cli.analysis import Analysis, analysis_of
from pyfns.cli.estimates import estimates
from pyfns.cli.info import installation
from pyfns.cli.messages import in_shell, say
from pyfns.cli.parser import KINDS
from pyfns.errors import InputError, warn
from pyfns.geo import geotiff
from pyfns.health.findings import spelled
from pyfns.health.quick_checks import quick_checks
from pyfns.inference import delta
from pyfns.inference.delta import parts_of
from pyfns.inference.measures import require_one_measure
from pyfns.inference.record import Call
from pyfns.inference.report import reasons, sizes
from pyfns.inputs.columns import column
from pyfns.inputs.delta import DELTA
from pyfns.models.model import class_name
from pyfns.models.paper_classes import four_classes
from pyfns.support import arguments, parallel
from pyfns.support.atomic import make_folder, write_picture
from pyfns.support.installing import optional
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


def map_(args: Namespace) -> None:
    optional("xarray", "raster", "`pyfns map`")
    optional("rasterio", "raster", "`pyfns map`")
    analysis = analysis_of(args)[0]
    maps.require_mappable(analysis.spec.observations, args)
    folder = make_folder(args.out)
    saved, raster, page = (folder / name for name in ("fit.pyfns", "map.tif", "report.html"))
    for path in (saved, raster, page):
        outputs.check_file(path, args)
    plain = args.method == "map" and args.optimizer == "newton"
    automatic = args.auto or (plain and not models.chosen_by_hand(analysis.spec.model, args))
    say("fitting the automatic model" if automatic else "fitting the model that the flags describe")
    result = _called(analysis.fit(None if automatic else analysis.spec.model, args.progress), args)
    warn_about_parts(whole(result))
    result.save(saved)
    say(f"wrote {saved}")
    print(result.summary(), flush=True)
    _name_projection(args, analysis)
    maps.write_geotiff(result, raster, args)
    say("scoring it on held-out rows, and checking it")
    maps.write_page(result, page, args)


def report(args: Namespace) -> None:
    out = args.out or f"{Path(args.fit).stem}.html"
    outputs.check_file(out, args)
    maps.write_page(_load(args), out, args)


def posterior(args: Namespace) -> None:
    if args.out:
        outputs.check_file(args.out, args)
    if args.table:
        outputs.check_table(args.table, args)
    result = _load(args)
    with parallel.connect(args.scheduler) if args.scheduler else nullcontext() as executor:
        drawn = result.posterior(
            args.draws, args.chains, args.seed, executor, sampler=args.sampler, progress=args.progress
        )
    if args.out:
        drawn.save(args.out)
    if args.table:
        write_table(drawn.draws.reset_index(), args.table)
    print(drawn.summary())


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
        why = reasons(unwrap(fits["auto"]), "Why auto is as it is")
        print(sizes(unwrap(fits["NF-S"])), estimates(fits), why, "", sep="\n\n", end="")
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
    result, drawn = _load_both(args)
    if drawn:
        _refuse_for_posterior(args, "profile", "random_effects")
        if args.out:
            write_table(drawn.tidy(), args.out)
        return print(drawn.summary())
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
    if args.out and Path(args.out).suffix.lower() in geotiff.ENDINGS:
        outputs.check_file(args.out, args)
        maps.require_grid(args)
        result, drawn = _load_both(args)
        if drawn:
            warn(
                "A GeoTIFF is at the parameters' mode, and does not use the draws.",
                "For those, write a table.",
            )
        return maps.write_geotiff(result, args.out, args, args.scale or "response")
    if args.out_crs:
        raise InputError("--out-crs is that of a GeoTIFF.", "Drop it, or write a .tif file.")
    if args.out:
        outputs.check_table(args.out, args, places=True)
    gridded = args.grid is not None or args.spacing is not None or args.boundary is not None
    if gridded and args.newdata:
        raise InputError("Give NEWDATA, or a grid with --grid, --spacing or --boundary, but not both.")
    (result, drawn), rows = _load_both(args), None
    if args.newdata:
        table, rows = targets.from_file(result, args)
    elif gridded:
        table = rows = targets.on_grid(result, args, args.grid, args.spacing)
    elif args.set or args.raster or args.loc or args.crs:
        raise InputError("--set, --raster, --loc and --crs describe new rows.", "Give NEWDATA or --grid too.")
    else:
        table = targets.fitted(result, args.scale == "response")
    if args.residuals and rows is not None:
        raise InputError("--residuals belong to the fitted rows.", "Leave out NEWDATA and the grid.")
    asked = {"level": args.level, "exceed": args.exceed} | ({"scale": args.scale} if args.scale else {})
    if drawn:
        _refuse_for_posterior(args, "parts", "residuals")
    predictions = drawn.predict(rows, **asked) if drawn else result.predict(rows, args.parts, **asked)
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
    area, (result, drawn) = _area(args), _load_both(args)
    rows = targets.from_file(result, args, [*args.by, *[area] * isinstance(area, str)])[1]
    write_table(
        (drawn or result).total(rows, area, args.by, args.average, args.level), args.out or sys.stdout
    )


def plot(args: Namespace) -> None:
    dpi, (result, drawn) = arguments.whole(args.dpi, "--dpi", 20, 1200), _load_both(args)
    kind = args.kind or ("marginals" if drawn else "overview")
    out = args.out or f"{Path(args.fit).stem}-{kind}.png"
    outputs.check_picture(out, args)
    if not drawn and kind not in KINDS:
        raise InputError(
            f"--kind {kind} draws a posterior, and {args.fit} has none.", "Run `pyfns posterior --out`."
        )
    observations, rows, centres = whole(result).observations, None, None
    layout, area = targets.layout_of(observations, args), _area(args)
    if args.newdata:
        rows = targets.from_file(result, args, [area] * isinstance(area, str))[1]
    elif args.set or args.raster:
        rows = targets.on_grid(result, args, _PLOT_GRID, timeless=True)
    if args.centre:
        given = geo.with_points(pd.DataFrame(args.centre, columns=["x", "y"]), ("x", "y"), layout.crs)
        centres = geo.in_crs(geo.coordinates(given, crs=observations.crs), observations.crs)
    boundary = geo.in_crs(places.read_boundary(args, layout, observations.crs), observations.crs)
    shown = {name: getattr(args, name) for name in ("replicate", "units", "scale", "level", "exceed")}
    if drawn:
        _refuse_for_posterior(
            args, "newdata", "set", "raster", "centre", "time", "area", "replicate", "scale", "exceed"
        )
        level = 0.95 if args.level is None else args.level
        figure = drawn.plot(kind, boundary=boundary, units=args.units, level=level)
    else:
        figure = result.plot(
            kind, rows, boundary=boundary, centres=centres, time=args.time or None, area=area, **shown
        )
    write_picture(figure, out, dpi)
    say(f"wrote {out}")


def _refuse_for_posterior(args: Namespace, *flags: str) -> None:
    for flag in (
        flag
        for flag in flags
        if getattr(args, flag) not in (None, [], "") and getattr(args, flag) is not False
    ):
        raise InputError(
            f"--{flag.replace('_', '-')} is for a fit, and {args.fit} holds a posterior.",
            "Drop it, or use the fit's own file.",
        )


def _load_both(args: Namespace) -> tuple[Fit, Posterior | None]:
    """The fit, and its posterior if the file has one."""
    record, draws = storage.load_with_draws(args.fit, args.backend, args.threads)
    if args.part and record.observations.family != DELTA:
        raise InputError(
            f"--part is for a delta_gamma fit, and this is {record.observations.family}.", "Leave it out."
        )
    if args.part:
        record, draws = (
            getattr(record, args.part),
            [each for each in draws if each.fit is getattr(record, args.part)],
        )
    return wrap(record), Posterior(record, draws) if draws else None


def _load(args: Namespace) -> Fit:
    return _load_both(args)[0]
