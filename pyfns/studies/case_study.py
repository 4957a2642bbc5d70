"""A case study by the paper's scheme: its three rounds of fits, and its report."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from pyfns.errors import InputError, msg
from pyfns.meshes.mesh import Mesh
from pyfns.studies import figures, paper
from pyfns.studies.case_data import CASES
from pyfns.studies.case_fits import CaseSample, HeldOutFit, WholeFit
from pyfns.studies.experiments import CLASSES
from pyfns.studies.reports import Report
from pyfns.studies.store import Job, Record, Store
from pyfns.studies.tables import percentages, relative, scored
from pyfns.tables import read_table

_GIVEN = (10, 25, 50, 100, 250)


class CaseStudy:
    """A first NF-S fit sets the prior medians. Each class is then fitted to all the data, and without each
    replicate in turn. The quick setting holds out two replicates, and simulates `data` if there are none.
    """

    def __init__(
        self, name: str, data: Any, columns: Sequence[str] | None, mesh: Mesh | None, seed: int, quick: bool
    ) -> None:
        self._case = case = CASES[name]
        names = case.columns if columns is None else columns
        if data is None and (columns is not None or not quick):
            raise InputError(f"{name!r} needs `data` (--data FILE), with the columns {', '.join(names)}.")
        if data is None:
            data = case.simulated(seed)
        elif isinstance(data, str | os.PathLike):
            data = read_table(data, wanted=names)
        elif not isinstance(data, pd.DataFrame):
            raise InputError(
                msg("`data` must be a data frame or the path of a table, not {}.", type(data).__name__)
            )
        self._sample, self._seed = CaseSample(case.prepare(data, names, seed)), seed
        rows = self._sample.rows
        counts = rows.groupby("replicate").size()
        self._given = tuple(n for n in _GIVEN[: 2 if quick else None] if n < counts.min())
        if not self._given:
            raise InputError(
                f"The replicate {counts.idxmin()!r} has {counts.min()} locations, and is to be predicted "
                f"from {_GIVEN[0]} of them.",
                "Drop it, or give more.",
            )
        self._held_out = list(counts.index[: 2 if quick else None])
        self.mesh = case.mesh(self._sample.sites, quick) if mesh is None else mesh
        self.mesh.locate(rows[["x", "y"]].to_numpy(), rows.index, "observations")
        self.size = 1 + len(CLASSES) * (1 + len(self._held_out))

    def _whole_fits(self, store: Store) -> Iterator[tuple[str, WholeFit]]:
        first = WholeFit(self._sample, self.mesh, CLASSES["NF-S"], self._case.priors)
        yield "first NF-S", first
        if record := _finished(store, first):
            # Rounded, so that the later fits keep their digests on another machine.
            found: dict[str, Any] = {
                name: _rounded(record["params"][name]) for name in ("range", "sigma", "noise")
            }
            priors = replace(
                first.priors, **{k: v for k, v in found.items() if getattr(first.priors, k) is None}
            )
            yield from ((name, replace(first, model=model, priors=priors)) for name, model in CLASSES.items())

    def plan(self, store: Store) -> Iterator[tuple[dict[str, Any], Job]]:
        wholes = dict(self._whole_fits(store))
        yield from (({"model": name}, job) for name, job in wholes.items())
        for replicate, (name, record) in product(self._held_out, self._records(store).items()):
            yield (
                {"model": name},
                HeldOutFit(wholes[name], record["params"], replicate, self._given, self._seed),
            )

    def _records(self, store: Store) -> dict[str, Record]:
        """Of the four classes' fits to all the data."""
        records = {name: _finished(store, job) for name, job in self._whole_fits(store) if name in CLASSES}
        return {name: record for name, record in records.items() if record}

    def report(self, fits: pd.DataFrame, store: Store) -> Report:
        sample, is_fold = self._sample, fits.reindex(columns=["given"])["given"].notna()
        whole = fits[~is_fold].set_index("model")
        estimates = (
            whole[list(paper.TERMS)].map(lambda x: f"{_rounded(x):g}").assign(loglik=whole["loglik"].round(1))
        )
        sizes = f"{len(sample.sites):,} locations in {sample.rows['replicate'].nunique()} replicates"
        yield f"Fits to all {sizes}", estimates.reset_index()
        if is_fold.any():
            folds = fits[is_fold].astype({"given": int})
            folds["model"] = folds["model"].cat.set_categories(list(CLASSES))
            table = scored(folds, ["given", "model"], {"model": "NF-S"}, unit="held_out")
            table["coverage, %"] = percentages(folds, ["given", "model"], {"coverage": "share"})["share"]
            yield "Held-out scores, and their change from NF-S", table
            panels = {score.upper(): (folds, score) for score in ("rmse", "crps")}
            for score in ("rmse", "crps"):
                change = relative(folds, score, ["given", "held_out"], {"model": "NF-S"})
                panels[f"{score.upper()}, % change from NF-S"] = folds.assign(change=change), "change"
            yield "scores", figures.curves(panels, "given", "model")
        if records := {name: r for name, r in self._records(store).items() if CLASSES[name].nu is None}:
            yield "maps", figures.maps(sample.sites, sample.centres, records, self._case.unit)


def _finished(store: Store, job: Job) -> Record | None:
    record = store.get(job)
    return None if record is None or "error" in record else record


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
