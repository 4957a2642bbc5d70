"""A fit as a JSON record and numeric arrays, and back.

A file goes by the parameters' names, so a change to the layout of `theta` cannot change what it means.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pyfns import geo
from pyfns.core.objective import Estimate
from pyfns.core.optimisers import OPTIMISERS
from pyfns.core.rational import RootTable
from pyfns.core.structure import Structure
from pyfns.inference.estimation import HOLDABLE
from pyfns.inference.record import METHODS, Call, FitOptions, FitRecord
from pyfns.inference.specification import Specification
from pyfns.meshes.mesh import Mesh
from pyfns.models.model import Model, checked_box, on_mesh
from pyfns.models.params import from_vector, to_vector
from pyfns.models.priors import Priors
from pyfns.storage import rows
from pyfns.support import arguments
from pyfns.support.version import __version__

FORMAT, VERSION = "pyfns-fit", 3
_MODEL = (
    "nu",
    "order",
    "nonstationary",
    "varying",
    "anisotropic",
    "box",
    "background",
    "subgrid",
    "temporal",
    "persistent",
    "share_range",
    "barrier",
    "field",
)
_TABLE = ("beta", "factor", "rb", "rc")

Arrays = dict[str, np.ndarray]


def names_of(structure: Structure) -> list[str]:
    """The name in a file of each entry of `theta`."""
    return [
        "log_" * p.log + "partial_" * bool(p.partial_on) + term for p in structure.table for term in p.entries
    ]


def describe(fit: FitRecord) -> tuple[dict[str, Any], Arrays]:
    estimate, options, names = fit.estimate, fit.options, names_of(fit.structure)
    observations, observed = rows.to_state(fit.observations)
    model, arrays = _describe_model(fit.model)
    record = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"pyfns {__version__}",
        "model": model,
        "priors": vars(fit.priors),
        "method": options.method,
        "optimizer": options.optimizer,
        "fixed": {name: np.asarray(value, float).tolist() for name, value in options.fixed.items()},
        "box": fit.params.box,
        "parameters": dict(zip(names, estimate.theta.tolist(), strict=True)),
        "estimated": [names[i] for i in estimate.free],
        "bounds": dict(estimate.bounds),
        "loglik": float(fit.loglik),
        "converged": bool(estimate.converged),
        "evaluations": int(estimate.evaluations),
        "message": estimate.message,
        "expected_curvature": fit.spec.fisher,
        "subgrid_effects": fit.spec.subgrid_effects,
        "reasons": list(fit.reasons),
        "call": fit.call and fit.call._asdict(),
        "mesh": {
            "crs": None if fit.mesh.crs is None else fit.mesh.crs.to_wkt(),
            "radius": fit.mesh.radius,
            "barrier": fit.mesh.barrier,
        },
        "observations": observations,
    }
    return record, arrays | {
        "mesh/vertices": fit.mesh.vertices,
        "mesh/triangles": fit.mesh.triangles,
        **({} if fit.mesh.land is None else {"mesh/land": np.flatnonzero(fit.mesh.land)}),
        "fixed_effects/estimate": fit.coef,
        "fixed_effects/covariance": fit.coef_covariance,
        **({} if estimate.predictor is None else {"mode/predictor": estimate.predictor}),
        "mode/scale": estimate.scale,
        "mode/gradient": estimate.gradient,
        "mode/information": estimate.information,
        "mode/prior_precision": estimate.prior_precision,
        **{f"observations/{name}": array for name, array in observed.items()},
    }


def _describe_model(model: Model) -> tuple[dict[str, Any], Arrays]:
    record: dict[str, Any] = {name: getattr(model, name) for name in _MODEL}
    record["rational"], record["covariates"] = model.rational, []
    arrays = {}
    for part, named in (model.covariates or {}).items():
        for name, values in named.items():
            arrays[f"covariates/{len(record['covariates'])}"] = values
            record["covariates"].append({"part": part, "name": name})
    if isinstance(model.rational, RootTable):
        record["rational"] = "table"
        arrays |= {f"rational/{name}": getattr(model.rational, name) for name in _TABLE}
    return record, arrays


def rebuild(record: Mapping[str, Any], arrays: Arrays, backend: str, threads: int | None) -> FitRecord:
    mesh = _rebuild_mesh(record["mesh"], arrays)
    model = on_mesh(_rebuild_model(record["model"], arrays), mesh)
    observed = {
        k.removeprefix("observations/"): v for k, v in arrays.items() if k.startswith("observations/")
    }
    observations = replace(
        rows.from_state(record["observations"], observed), radius=mesh.radius, spatial=model.field
    )
    box = checked_box(record["box"])
    if box is None and model.field:
        raise KeyError("box")
    fisher = bool(record.get("expected_curvature") and observations.distribution.with_fisher_information())
    spec = Specification(
        observations, mesh, model, backend, threads, fisher, bool(record.get("subgrid_effects"))
    )
    structure = spec.structure(box, record["method"] == "ml")
    needed = [
        f.name for f in fields(Priors) if f.name in record["priors"] or f.name in structure.table.by_name
    ]
    options = FitOptions(
        Priors(**{name: record["priors"][name] for name in needed}),
        arguments.choice(record["method"], "method", METHODS),
        arguments.choice(record["optimizer"], "optimizer", OPTIMISERS),
        {
            name: arguments.numbers(v, name, HOLDABLE[name].shape if ":" not in name else ()).tolist()
            for name, v in record["fixed"].items()
        },
    )
    estimate = _rebuild_estimate(record, arrays, structure, len(observations.y))
    with np.errstate(over="ignore"):
        params = from_vector(estimate.theta, structure)
    to_vector(params, model, structure)  # refuses values that the model cannot have
    p = observations.X.shape[1]
    return FitRecord(
        spec,
        options,
        estimate,
        params,
        _numbers(arrays, "fixed_effects/estimate", p),
        _numbers(arrays, "fixed_effects/covariance", p, p),
        arguments.number(record["loglik"], "loglik", -np.inf),
        tuple(map(str, record.get("reasons", ()))),
        Call(*(str(record["call"][key]) for key in Call._fields)) if record.get("call") else None,
    )


def _rebuild_mesh(record: Mapping[str, Any], arrays: Arrays) -> Mesh:
    triangles, land = arrays["mesh/triangles"], arrays.get("mesh/land")
    if land is not None:
        listed, land = land, np.isin(np.arange(len(triangles)), land)
        if land.sum() != listed.size:
            raise ValueError("its land is not among its triangles")
    crs = geo.crs_from_wkt(record["crs"])
    return Mesh(arrays["mesh/vertices"], triangles, crs, record.get("radius"), land, record.get("barrier"))


def _numbers(arrays: Arrays, name: str, *shape: int) -> np.ndarray:
    return arguments.numbers(arrays[name], name, shape)


def _rebuild_model(record: Mapping[str, Any], arrays: Arrays) -> Model:
    covariates: dict[str, Arrays] = {}
    for number, covariate in enumerate(record["covariates"]):
        covariates.setdefault(covariate["part"], {})[covariate["name"]] = arrays[f"covariates/{number}"]
    rational = record["rational"]
    if rational == "table":
        rational = RootTable(record["order"], *(arrays[f"rational/{name}"] for name in _TABLE))
    record = {
        "subgrid": False,
        "temporal": None,
        "persistent": True,
        "share_range": False,
        "barrier": None,
        "field": True,
        **record,
    }  # what earlier versions lack
    return Model(**{name: record[name] for name in _MODEL}, rational=rational, covariates=covariates or None)


def _rebuild_estimate(record: Mapping[str, Any], arrays: Arrays, structure: Structure, n: int) -> Estimate:
    names, estimated = names_of(structure), record["estimated"]
    if set(record["parameters"]) != set(names):
        raise ValueError("its parameters are not those of its model")
    if len(set(estimated) & set(names)) != len(estimated):
        raise ValueError("its estimated parameters are not among those of its model")
    places, k = np.array([names.index(name) for name in estimated], np.int64), len(estimated)
    order = np.argsort(places)
    return Estimate(
        theta=np.array([arguments.number(record["parameters"][name], name, -np.inf) for name in names]),
        free=places[order],
        scale=_numbers(arrays, "mode/scale", k)[order],
        gradient=_numbers(arrays, "mode/gradient", k)[order],
        information=_numbers(arrays, "mode/information", k, k)[np.ix_(order, order)],
        prior_precision=_numbers(arrays, "mode/prior_precision", k, k)[np.ix_(order, order)],
        bounds={part: arguments.number(bound, "bounds") for part, bound in record["bounds"].items()},
        evaluations=arguments.whole(record["evaluations"], "evaluations", 0),
        converged=arguments.flag(record["converged"], "converged"),
        message=str(record["message"]),
        predictor=_numbers(arrays, "mode/predictor", n) if "mode/predictor" in arrays else None,
    )
