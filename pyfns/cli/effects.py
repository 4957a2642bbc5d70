"""`pyfns effects`: the covariates' effects, their importance, or the variogram, as a table or a picture."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pyfns import explaining
from pyfns.api.result import Fit, whole
from pyfns.cli import outputs
from pyfns.cli.messages import say
from pyfns.cli.saved import load_both
from pyfns.errors import InputError, warn
from pyfns.support.atomic import PICTURES, write_picture
from pyfns.tables import write_table
from pyfns.tables.options import fold

_OPTIONS = {
    "effects": ("covariates", "values", "scale", "level"),
    "importance": ("seed",),
    "variogram": ("bins", "directions"),
}


def effects(args: Namespace) -> None:
    kind = "importance" if args.importance else "variogram" if args.variogram else "effects"
    options = _options(args, kind)
    drawing = args.out and Path(args.out).suffix.lower() in PICTURES
    if args.out:
        (outputs.check_picture if drawing else outputs.check_table)(args.out, args)
    fit, drawn = load_both(args)
    if drawn:
        warn(f"`pyfns effects` works at the hyperparameters' mode, and does not use the draws in {args.fit}.")
    if "covariates" in options:
        known = {fold(name): name for name in explaining.covariates_in(whole(fit))}
        names = options["covariates"]
        options["covariates"] = [
            name if name in known.values() else known.get(fold(name), name) for name in names
        ]
    if drawing:
        write_picture(_picture(fit, kind, options), args.out)
        return say(f"wrote {args.out}")
    table = _effects(fit, **options) if kind == "effects" else getattr(fit, kind)(**options)
    write_table(table, args.out or sys.stdout)


def _options(args: Namespace, kind: str) -> dict[str, Any]:
    """Those that were given. One that belongs to another `kind` of result is refused."""
    given = {
        name: value
        for names in _OPTIONS.values()
        for name in names
        if (value := getattr(args, name)) not in (None, [])
    }
    for owner, names in _OPTIONS.items():
        for name in (name for name in names if name in given and owner != kind):
            flag = "COVARIATE" if name == "covariates" else f"--{name}"
            remedy = f"Drop it, or drop --{kind}." if owner == "effects" else f"Drop it, or use --{owner}."
            raise InputError(f"{flag} is for the {owner}, and not for the {kind}.", remedy)
    if "values" in given and len(args.covariates) != 1:
        raise InputError("--values are those of one covariate.", "Name it, as in `pyfns effects FIT depth`.")
    return {"seed": 0} | given if kind == "importance" else given


def _effects(fit: Fit, covariates: list[str] | None = None, **options: Any) -> pd.DataFrame:
    """One covariate's table; or those of several, one above the other, with the columns `covariate` and `value`."""
    if covariates and len(covariates) == 1:
        return fit.effects(covariates[0], **options)
    names = covariates or explaining.covariates_in(whole(fit))
    if not names:
        raise InputError("The fit has no covariates, and so no effects.", "It does have a --variogram.")
    tables = []
    for name in names:
        table = fit.effects(name, **options)
        table = table.set_axis(["value", *table.columns[1:]], axis=1).astype({"value": object})
        table.insert(0, "covariate", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _picture(fit: Fit, kind: str, options: dict[str, Any]) -> Any:
    for name in (name for name in ("values", "seed") if options.pop(name, None)):
        raise InputError(
            f"--{name} is for a table, and a picture chooses its own.", "Drop it, or write a .csv file."
        )
    return fit.plot(kind, covariate=options.pop("covariates", None), **options)
