"""One fit to simulated data, with the paper's priors, starting values and scores."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pyfns.api.result import Fit
from pyfns.inference.estimation import estimate
from pyfns.inference.record import FitOptions
from pyfns.inference.scoring import scores
from pyfns.inference.specification import Specification
from pyfns.inputs.preparing import prepare
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model
from pyfns.models.priors import Priors
from pyfns.studies.paper import without_jacobians
from pyfns.studies.records import model_settings, record_of, row_of
from pyfns.studies.store import Record
from pyfns.studies.truths import DataSet


@dataclass(frozen=True)
class SimulatedFit:
    """`penalty` is `C_NS` for all three parts, or "auto". The scores are of the latent field on the grid.

    The terms in `profile` also get profile intervals.
    """

    mesh: Mesh
    data: DataSet
    n: int
    model: Model
    penalty: int | str = 10
    replicates: int = 1
    profile: tuple[str, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "mesh": self.mesh.fingerprint,
            "data": asdict(self.data),
            "n": self.n,
            "replicates": self.replicates,
            "model": model_settings(self.model),
            "penalty": self.penalty,
        } | ({"profile": self.profile} if self.profile else {})

    def __call__(self) -> Record:
        truth, bound = self.data.truth, self.penalty
        priors = Priors(
            truth.range, truth.sigma, truth.noise, ns_range=bound, ns_sigma=bound, ns_anisotropy=bound
        )
        rows = self.data.observed(self.mesh, self.n, self.replicates)
        spec = Specification(prepare("z ~ 0", rows, loc=("x", "y"), repl="replicate"), self.mesh, self.model)
        start = self.data.start() | ({"nu": self.model.nu} if self.model.nu else {})
        fit = Fit(estimate(spec, FitOptions(priors, "map", "newton", {}), start))
        latent = self.data.latent(self.mesh)
        predicted = fit.predict(latent)
        limits = fit.tidy(profile=self.profile).set_index("term")[["conf_low", "conf_high"]]
        return record_of(fit) | {
            "scores": scores(latent["z"], predicted["mean"], predicted["sd"]),
            "profile": {term: limits.loc[term].tolist() for term in self.profile},
        }

    def rows(self, record: Record) -> list[Record]:
        """The record's line of the tables, with whether each interval covers the truth."""
        truth, terms = self.data.truth.params(self.mesh), record["terms"]
        true = {name: getattr(truth, name) for name in ("nu", "range", "sigma", "noise")}
        true |= {"vx": truth.v[0], "vy": truth.v[1]}
        covers = {f"covers_{t}": float(terms[t][1] <= value <= terms[t][2]) for t, value in true.items()}
        for term in self.profile:
            low, high = record["profile"][term]
            covers[f"profile_covers_{term}"] = float(low <= true[term] <= high)
        if (self.model.nonstationary, self.model.box) == (8, "mesh"):
            _, low, high = np.transpose([interval for term, interval in terms.items() if "[" in term])
            covers["covers_coefficients"] = np.mean(
                (low <= truth.coefs.ravel()) & (truth.coefs.ravel() <= high)
            )
        paper = {f"paper_{name}": value for name, value in without_jacobians(record).items()}
        return [{"data_set": self.data.number} | row_of(record) | record["scores"] | covers | paper]
