"""Maps for other people, as a GeoTIFF and as a report, from the flags of `map`, `predict` and `report`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from pyfns import geo
from pyfns.api.reporting import Reader, write_report
from pyfns.api.result import Fit, whole
from pyfns.cli import places, rasters, targets
from pyfns.cli.messages import in_shell, say
from pyfns.errors import InputError, abridged
from pyfns.inference.gridded import layers_of, require_known
from pyfns.inference.prediction_tables import Wanted
from pyfns.inputs.observations import Observations
from pyfns.inputs.rasters import Usage, for_new_rows


def require_grid(args: Namespace) -> None:
    """Refuse the flags that belong to a table of rows."""
    given = {"NEWDATA": args.newdata, "--parts": args.parts, "--residuals": args.residuals}
    given |= {"--samples": args.samples is not None}
    for name in filter(given.get, given):
        remedy = "Drop it, or write a .csv or .gpkg file."
        raise InputError(
            f"{name} is for a table, and {args.out} is a raster.",
            remedy + " Covariates come from --raster or --set." * (name == "NEWDATA"),
        )


def _shown(rows: Observations, args: Namespace) -> dict[str, Any]:
    """The arguments that `to_raster` and `report` share."""
    constants = targets.constants(rows, args)
    layers = {"time": constants.pop(rows.roles.time, None), "replicate": constants.pop(rows.repl, None)}
    in_covariance = {name for _, name in getattr(args, "covariate", ())} - set(rows.design.variables)
    files = rasters.given(args, [*Usage.in_fit(rows).with_roles(rows).known, *in_covariance])
    unwanted = in_covariance | (constants.keys() - rasters.named(args).keys())
    files = {name: each for name, each in files.items() if name not in unwanted}
    for name in constants.keys() & files.keys():
        raise InputError(f"Both --set and --raster give {name!r}.", "Drop one.")
    layout = places.Layout.of(rows) if args.command == "map" else targets.layout_of(rows, args)
    boundary = geo.in_crs(places.read_boundary(args, layout, rows.crs), rows.crs)
    return {
        "boundary": boundary,
        "covariates": constants | files,
        "level": args.level,
        "exceed": args.exceed,
        **layers,
    }


def require_mappable(rows: Observations, args: Namespace) -> None:
    """Raise before the fit, if its map would."""
    shown, _ = _shown(rows, args), Wanted("response", args.level, args.exceed)
    layers = layers_of(rows, shown["time"], shown["replicate"])
    require_known(rows, rows.design.variables, for_new_rows(shown["covariates"], rows), layers)


def write_geotiff(fit: Fit, path: str | Path, args: Namespace, scale: str = "response") -> None:
    shown = _shown(whole(fit).observations, args)
    cells = fit.to_raster(path, args.spacing, scale=scale, size=args.grid, crs=args.out_crs, **shown)
    size, bands = f"{cells.sizes['x']:,} by {cells.sizes['y']:,} cells", abridged(cells.data_vars, 9)
    say(f"wrote {path}: {size} of {bands}, on the {scale}'s scale")


def write_page(fit: Fit, path: str | Path, args: Namespace) -> None:
    options = {name: getattr(args, name) for name in ("label", "units", "folds", "seed", "progress")}
    options |= _shown(whole(fit).observations, args)
    write_report(whole(fit), fit.check, path, Reader(in_shell), refit=not args.no_refit, **options)
    say(f"wrote {path}")
