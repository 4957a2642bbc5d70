"""A map as a GeoTIFF, from the flags of `predict`."""

from __future__ import annotations

from argparse import Namespace

from pyfns import geo
from pyfns.api.result import Fit, whole
from pyfns.cli import places, rasters, targets
from pyfns.cli.messages import say
from pyfns.errors import InputError, abridged


def require_grid(args: Namespace) -> None:
    """Refuse the flags that belong to a table of rows."""
    given = {"NEWDATA": args.newdata, "--parts": args.parts, "--residuals": args.residuals}
    for name in filter(given.get, given):
        remedy = "Drop it, or write a .csv or .gpkg file."
        raise InputError(
            f"{name} is for a table, and {args.out} is a raster.",
            remedy + " Covariates come from --raster or --set." * (name == "NEWDATA"),
        )


def write(fit: Fit, args: Namespace) -> None:
    rows = whole(fit).observations
    constants = targets.constants(rows, args)
    layers = {"time": constants.pop(rows.roles.time, None), "replicate": constants.pop(rows.repl, None)}
    for name in constants.keys() & (files := rasters.given(args)).keys():
        raise InputError(f"Both --set and --raster give {name!r}.", "Drop one.")
    boundary = geo.in_crs(places.read_boundary(args, targets.layout_of(rows, args), rows.crs), rows.crs)
    scale, options = args.scale or "response", {"level": args.level, "exceed": args.exceed, **layers}
    cells = fit.to_raster(
        args.out, args.spacing, boundary, constants | files, scale, size=args.grid, crs=args.out_crs, **options
    )
    size, bands = f"{cells.sizes['x']:,} by {cells.sizes['y']:,} cells", abridged(cells.data_vars, 9)
    say(f"wrote {args.out}: {size} of {bands}, on the {scale}'s scale")
