"""`predict` on polygons: from the user's table and rasters to block averages."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pyfns import geo
from pyfns.geo import polygon_rows
from pyfns.inference.averages import average_table, by_polygon
from pyfns.inference.delta import AnyRecord
from pyfns.inference.gridded import mesh_of
from pyfns.inference.posterior.mixtures import Held
from pyfns.inference.prediction_tables import Wanted
from pyfns.inputs.blocks import Polygons, at_points, blocks_of
from pyfns.inputs.rasters import Covariates, for_new_rows


def blocks_for(fit: AnyRecord, table: Any, covariates: Covariates) -> Polygons:
    """The quadrature of the polygons of `table`."""
    return blocks_of(fit.observations, mesh_of(fit), table, map(covariates.first_layer, covariates.rasters))


def averages(
    fit: AnyRecord, newdata: Any, wanted: Wanted, given: Any, held: Held | None = None
) -> pd.DataFrame:
    """See `Fit.predict`, whose `covariates` are `given`. A posterior gives the fits that are `held` at its draws."""
    fitted, table = fit.observations, polygon_rows.as_table(newdata)
    covariates = for_new_rows(given, fitted)
    blocks = blocks_for(fit, table, covariates)
    with by_polygon(blocks, blocks.rule.owner):
        rows = covariates.added_to_new(at_points(fitted, table, blocks), blocks.rule.points, fitted)
    return geo.like(average_table(fit, blocks, rows, wanted, held), table)
