"""A short, seeded list of cases in which every two features meet at least once."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

import pyfns

DENSE = "s(depth, k=4) + gp(log_effort)"
VARYING, SLOPES = "depth + spatial(depth) + temporal(1)", "depth + (1 + depth | vessel)"
# Each joins several of the things that change a row's density.
OBSERVED = {
    "inflated": {"family": "nbinom1", "zero_inflation": "~1", "weights": "weight"},
    "probit": {"family": "betabinomial", "link": "probit", "trials": "tries"},
    "hurdle": {"family": "hurdle_poisson"},
    "poisson_link": {"family": "delta_lognormal", "link": "poisson", "weights": "weight"},
    "chosen": {"family": "auto", "trials": "tries"},
}
FEATURES = {
    "family": (
        *("gaussian", "student", "censored", "binomial", "poisson", "nbinom2"),
        *("gamma", "lognormal", "tweedie", "beta", "delta_gamma"),
        *OBSERVED,
    ),
    "rows": ("once", "replicates", "ar1", "rw"),
    "space": ("plane", "projected", "sphere", "barrier"),
    "model": ("fractional", "varying", "background", "auto"),
    "term": ("depth", "offset(log_effort)", "(1 | vessel)", DENSE, VARYING, SLOPES),
    "method": ("map", "ml", "reml"),
}
# The first two are refused, and only the shell can ask for the last. Each has a test of its own.
CLASHES = ({"auto", "ml"}, {"auto", "reml"}, {"auto", "rw"})
# So few presences or overdispersed counts cannot determine a variation that has no prior. The fit warns of it.
UNDETERMINED = tuple(
    {family, "varying", method}
    for family in ("delta_gamma", "nbinom2", "inflated", "probit", "hurdle", "poisson_link")
    for method in ("ml", "reml")
)
MODELS = {
    "fractional": {"order": 1, "anisotropic": False},
    "varying": {"nu": 1, "nonstationary": 3},
    "background": {"nu": 1, "anisotropic": False, "background": True},
}
LAND = shapely.box(4.5, -5, 5.5, 6)


class Case(NamedTuple):
    family: str
    rows: str
    space: str
    model: str
    term: str
    method: str

    def __str__(self):
        named = ({VARYING: "coefficients", SLOPES: "slopes"}.get(value, value) for value in self)
        return "-".join(value.removeprefix("(1 | ").split("(")[0].rstrip(")") for value in named)

    @property
    def formula(self):
        return f"z ~ {self.term}"

    @property
    def loc(self):
        return ("lon", "lat") if self.space in ("projected", "sphere") else ("x", "y")

    @property
    def project(self):
        return {"projected": "auto", "sphere": "sphere"}.get(self.space)

    @property
    def arguments(self):
        """Those of `fit` that are a word, and so are the same in R and in the shell."""
        found = {
            "family": "gaussian" if self.family == "censored" else self.family,
            "censored": "side" if self.family == "censored" else None,
            "trials": "tries" if self.family == "binomial" else None,
            "repl": "year" if self.rows == "replicates" else None,
            "time": "year" if self.rows in ("ar1", "rw") or self.term == VARYING else None,
            "project": self.project,
            "method": self.method,
        }
        return {name: value for name, value in found.items() if value} | OBSERVED.get(self.family, {})

    @property
    def settings(self):
        """The arguments of `Model`, or None for the automatic one."""
        if self.model == "auto":
            return None
        shrunk = (
            {"varying": "sigma"} if self.model == "varying" and self.method != "map" else {}
        )  # or it runs away
        return MODELS[self.model] | shrunk | ({"temporal": self.rows} if self.rows in ("ar1", "rw") else {})

    def data(self):
        """120 rows, in three years. In degrees they lie across the 180th meridian."""
        rng = np.random.default_rng(list(str(self).encode()))
        x, y = rng.uniform(0, 9, 120), rng.uniform(0, 10, 120)
        x += x > 4.5  # off the land
        year, vessel = rng.choice([1, 2, 4], 120), rng.integers(6, size=120)
        depth, log_effort = rng.normal(size=120), rng.normal(0, 0.2, 120)
        effect = {
            "depth": 0.4 * depth,
            "offset(log_effort)": log_effort,
            VARYING: depth * np.cos(y / 2) / 2 + year / 4 - 0.5,
            SLOPES: vessel % 3 / 2 + depth * (vessel % 2 - 0.3) / 2,
            DENSE: np.sin(1.5 * depth) / 2 + log_effort,
        }
        effect = effect.get(self.term, vessel % 3 / 2)
        drift = 0 if self.rows == "once" else 0.5 * np.cos(year + y / 2)
        eta = 0.5 + np.sin(x / 2) * np.cos(y / 2.5) + drift + effect
        mean, share, error = np.exp(eta), 1 / (1 + np.exp(-eta)), 0.3 * rng.normal(size=120)
        z = {
            "gaussian": eta + error,
            "student": eta + 0.3 * rng.standard_t(5, 120),
            "censored": np.maximum(eta + error, 0),
            "binomial": rng.binomial(8, share),
            "poisson": rng.poisson(3 * mean),
            "nbinom2": rng.poisson(rng.gamma(3, mean)),
            "gamma": rng.gamma(8, mean / 8),
            "lognormal": np.exp(eta + error),
            "tweedie": rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
            "beta": rng.beta(20 * share, 20 * (1 - share)),
            "delta_gamma": rng.gamma(8, mean / 8) * rng.binomial(1, share),
            "inflated": rng.poisson(rng.gamma(8 * mean, 0.7)) * rng.binomial(1, 0.85, 120),
            "probit": rng.binomial(8, rng.beta(12 * share, 12 * (1 - share))),
            "hurdle": rng.poisson(4 * mean) * rng.binomial(1, share),
            "poisson_link": rng.poisson(mean) * np.exp(eta / 2 + error),
            "chosen": rng.binomial(8, share),
        }[self.family]
        columns = {"x": x, "y": y, "lon": (x + 355) % 360 - 180, "lat": y - 45, "z": z, "year": year}
        columns |= {"depth": depth, "log_effort": log_effort, "side": -(z == 0).astype(int), "tries": 8}
        columns["weight"] = rng.uniform(0.7, 1, 120)
        return pd.DataFrame(columns).round(6).assign(vessel=[f"v{k}" for k in vessel])

    def mesh(self):
        unit = 100 if self.project else 1
        return pyfns.make_mesh(
            self.data()[list(self.loc)],
            max_edge=(3.5 * unit, 7 * unit),
            extend=3 * unit,
            project=self.project,
            barrier=LAND if self.space == "barrier" else None,
        )

    def fit(self, mesh=None):
        model = "auto" if self.settings is None else pyfns.Model(**self.settings)
        mesh = self.mesh() if mesh is None else mesh
        return pyfns.fit(self.formula, self.data(), loc=self.loc, mesh=mesh, model=model, **self.arguments)


def pairs_of(case):
    return {frozenset(pair) for pair in combinations(case, 2)}


def _covering(earlier, **values):
    """Take the case of these `values` with the most pairs that have not met, here or `earlier`, until none is left."""
    every = [Case(*each) for each in product(*(FEATURES | values).values())]
    every = [every[k] for k in np.random.default_rng(0).permutation(len(every))]
    allowed = {
        case: pairs_of(case)
        for case in every
        if not any(clash <= set(case) for clash in CLASHES + UNDETERMINED)
    }
    unmet = set().union(*allowed.values()).difference(*map(pairs_of, earlier))
    while unmet:
        yield (best := max(allowed, key=lambda case: len(allowed[case] & unmet)))
        unmet -= allowed[best]


_PLAIN = FEATURES["family"][: -len(OBSERVED)]
CASES = list(_covering((), family=_PLAIN, term=FEATURES["term"][:-2]))
CASES += list(_covering(CASES, family=_PLAIN, term=(VARYING, SLOPES)))
CASES += list(_covering(CASES, family=tuple(OBSERVED)))
