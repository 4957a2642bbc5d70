"""One fit of a case study: to all the replicates, or to all but one, which is then predicted."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyfns.api.comparing import cross_validate
from pyfns.api.result import Fit
from pyfns.inference.estimation import estimate
from pyfns.inference.record import FitOptions
from pyfns.inference.specification import Specification
from pyfns.inputs.preparing import prepare
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model
from pyfns.models.priors import Priors
from pyfns.studies.records import model_settings, record_of, row_of
from pyfns.studies.store import Record
from pyfns.validation import Replicates

_CENTRES = np.array([(0.2, 0.3), (0.2, 0.75), (0.5, 0.3), (0.5, 0.75), (0.78, 0.3), (0.78, 0.65)])


@dataclass(frozen=True, eq=False)
class CaseSample:
    """`rows` has `x`, `y`, `z` and `replicate`."""

    rows: pd.DataFrame

    @cached_property
    def fingerprint(self) -> str:
        numbers = self.rows[["x", "y", "z"]].round(10).to_numpy().tobytes()
        return hashlib.sha256(numbers + "\n".join(self.rows["replicate"]).encode()).hexdigest()

    @cached_property
    def sites(self) -> np.ndarray:
        return np.unique(self.rows[["x", "y"]].to_numpy(), axis=0)

    @property
    def centres(self) -> np.ndarray:
        """The sites nearest to six points that are spread over the bounding box."""
        wanted = self.sites.min(axis=0) + _CENTRES * np.ptp(self.sites, axis=0)
        return self.sites[np.linalg.norm(self.sites - wanted[:, None], axis=2).argmin(axis=1)]


@dataclass(frozen=True, eq=False)
class WholeFit:
    """A fit to all the replicates, with its correlations around the centres and its marginal SD."""

    sample: CaseSample
    mesh: Mesh
    model: Model
    priors: Priors

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "data": self.sample.fingerprint,
            "mesh": self.mesh.fingerprint,
            "model": model_settings(self.model),
            "priors": asdict(self.priors),
        }

    @property
    def spec(self) -> Specification:
        return Specification(
            prepare("z ~ 0", self.sample.rows, loc=("x", "y"), repl="replicate"), self.mesh, self.model
        )

    @property
    def options(self) -> FitOptions:
        return FitOptions(self.priors, "map", "newton", {})

    def __call__(self) -> Record:
        fit, sites = Fit(estimate(self.spec, self.options)), self.sample.sites
        local = fit.local(sites)
        return record_of(fit) | {
            "params": {name: np.asarray(value).tolist() for name, value in vars(fit.params).items()},
            "correlations": [
                fit.correlation(centre, sites).round(4).tolist() for centre in self.sample.centres
            ],
            **{name: local[name].tolist() for name in ("range", "marginal_sd")},
        }

    def rows(self, record: Record) -> list[Record]:
        return [row_of(record)]


@dataclass(frozen=True, eq=False)
class HeldOutFit:
    """Parameters from the other replicates, and the scores of this one, given each count of its own points.

    The search starts at `start`, which saves steps and does not move the mode.
    """

    whole: WholeFit
    start: dict[str, Any]
    replicate: str
    given: tuple[int, ...]
    seed: int

    @property
    def settings(self) -> dict[str, Any]:
        return self.whole.settings | {"held_out": self.replicate, "given": self.given, "seed": self.seed}

    def __call__(self) -> Record:
        everything = self.whole.spec
        others = everything.observations.take(
            np.flatnonzero(self.whole.sample.rows["replicate"] != self.replicate)
        )
        fit = estimate(replace(everything, observations=others), self.whole.options, self.start)
        extended = Fit(replace(fit, spec=everything))
        scheme = Replicates(self.given, held_out=[self.replicate])
        scores = cross_validate(extended, folds=scheme, refit=False, seed=self.seed, progress=False).by_given
        assert scores is not None
        return record_of(Fit(fit)) | {"scores": scores.reset_index().to_dict("records")}

    def rows(self, record: Record) -> list[Record]:
        return [{"held_out": self.replicate} | row_of(record) | scores for scores in record["scores"]]
