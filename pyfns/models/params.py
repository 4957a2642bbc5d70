"""`Params`: values of the parameters, and their conversion to and from the core's vector `phi`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import wrapt

from pyfns.core.arrays import Array, namespace
from pyfns.core.parameters import Parameter, Section
from pyfns.core.structure import Structure
from pyfns.errors import InputError, arg, msg, suggest
from pyfns.models.model import Box, Model, checked_box, require_tabulated
from pyfns.support import arguments

# Fields that only some models have: what messages call each, and how to get a model that has it.
_OPTIONAL = {
    "coefs": ("`coefs`", msg("Set `Model(nonstationary=...)` to their number of columns.")),
    "noise_coefs": ("`noise_coefs`", msg("Add 'noise' to `Model.varying`.")),
    "background": (msg("a `background`"), msg("Set `Model(background=True)`.")),
    "noise": (msg("a `noise`"), "Leave it out: this family has none."),
    **{
        name: (arg(name), msg("Leave it out, or choose a `family` that has it."))
        for name in ("phi", "power", "student_df")
    },
    "rho": (msg("`rho`"), msg("Set `Model(temporal='ar1')`.")),
    "persistent_range": (msg("a `persistent_range`"), msg("Set `temporal`, without `share_range`.")),
    "persistent_sigma": (msg("a `persistent_sigma`"), msg("Set `temporal`, and keep `persistent`.")),
}
_KEYED = {"effects": "{'range:depth': 0.1}", "group_sd": "{'vessel': 0.3}"}


@dataclass(frozen=True, eq=False)
class Params:
    """The parameters of a `Model`, as a JAX pytree.

    Parameters
    ----------
    nu : the smoothness. It may be None where the model fixes it.
    range : `sqrt(8 nu) / kappa`, the geometric mean of the longest and the shortest range. At that distance
        the correlation is about 0.13.
    sigma, noise : the SD of the field, and of the measurement error. The noise is also the scale of "student" and
        the SD of the log in "lognormal", and None in the other families.
    v : the anisotropy. The longest range is `exp(norm(v))` times the shortest, along half the angle of `v`.
    coefs : a row each for log kappa, log sigma, vx and vy, and a column per basis function. None means zero.
    box : `(x0, x1, y0, y1)`, on which the basis lives; without it, the model's. It is static, not a leaf.
    noise_coefs : the basis coefficients of the log of the noise SD.
    effects : of covariates, per unit, on log range, log sigma, vx or vy, with keys such as "range:depth".
        They act on the departure from the covariate's mean over the vertices.
    background : the second field's `(range, sigma)`.
    phi : the dispersion of "nbinom2", "gamma", "tweedie" and "beta".
    power, student_df : of "tweedie" and of "student".
    rho : the correlation over one unit of time, for "ar1".
    persistent_range, persistent_sigma : of the field that is the same at all times.
    group_sd : the SD of the random intercepts, by grouping column.
    """

    nu: Any
    range: Any
    sigma: Any
    noise: Any = None
    v: Any = (0, 0)
    coefs: Any = None
    box: Box | None = None
    noise_coefs: Any = None
    effects: Mapping[str, Any] | None = None
    background: Any = None
    phi: Any = None
    power: Any = None
    student_df: Any = None
    rho: Any = None
    persistent_range: Any = None
    persistent_sigma: Any = None
    group_sd: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "box", checked_box(self.box))
        for name in _LEAVES:
            value = getattr(self, name)
            if name in _KEYED and isinstance(value, Mapping):
                value = {key: _as_float(effect, f"{name}[{key!r}]") for key, effect in value.items()}
            elif name in _KEYED and value is not None:
                raise InputError(msg("{} must be a dict, such as {}.", arg(f"Params.{name}"), _KEYED[name]))
            elif value is not None:
                value = _as_float(value, name)
            object.__setattr__(self, name, value)

    @property
    def ratio(self) -> float:
        """The longest range over the shortest."""
        return float(ratio_and_angle(*self.v)[0])

    @property
    def angle(self) -> float:
        """The direction of the longest range, in degrees from the x axis, in (-90, 90]."""
        return float(ratio_and_angle(*self.v)[1])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Params) or self.box != other.box:
            return False
        mine, theirs = _by_name(self), _by_name(other)
        return mine.keys() == theirs.keys() and all(np.array_equal(mine[key], theirs[key]) for key in mine)


_LEAVES = tuple(field.name for field in fields(Params) if field.name != "box")


def _by_name(params: Params) -> dict[Any, Any]:
    named = {name: getattr(params, name) for name in _LEAVES if name not in _KEYED}
    return named | {(name, key): v for name in _KEYED for key, v in (getattr(params, name) or {}).items()}


def _unflatten(box: Box | None, leaves: Any) -> Params:
    """JAX puts anything into a pytree, so this goes around the constructor."""
    params = object.__new__(Params)
    vars(params).update(zip(_LEAVES, leaves, strict=True), box=box)
    return params


def _register(jax: Any) -> None:
    jax.tree_util.register_pytree_with_keys(
        Params,
        lambda p: ([(jax.tree_util.GetAttrKey(name), getattr(p, name)) for name in _LEAVES], p.box),
        _unflatten,
    )


wrapt.register_post_import_hook(_register, "jax")  # now, or whenever the program imports JAX


def _as_float(value: Any, name: str) -> Any:
    """Floats, since JAX takes no gradient in an integer."""
    try:
        xp = namespace(value)
        array = xp.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(arg(f"Params.{name}") + f" is {str(value)[:60]!r}.", "Give numbers.") from None
    return float(array) if xp is np and array.ndim == 0 else array


def ratio_and_angle(vx: Array, vy: Array) -> tuple[Array, Array]:
    return np.exp(np.hypot(vx, vy)), np.degrees(np.arctan2(vy + 0.0, vx + 0.0)) / 2


def _values(value: Any, name: str, shape: tuple[int, ...], positive: bool = False) -> Array:
    """Checked as far as they can be: of a tracer, only the shape is known."""
    name = f"Params.{name}"
    if namespace(value) is not np:
        arguments.numbers(np.zeros(value.shape), name, shape)
        return value
    values = arguments.numbers(value, name, shape) if shape else arguments.number(value, name, -np.inf)
    if positive and np.min(values) <= 0:
        raise InputError(arg(name) + f" is {values}.", "Give positive values.")
    return values


def _refuse_unless(allowed: bool, value: Any, what: str, remedy: str) -> None:
    if not allowed and value is not None and (namespace(value) is not np or np.any(value)):
        raise InputError(msg("`Params` has {}, which the model lacks.", what), remedy)


def _smoothness(nu: Any, model: Model) -> Array:
    concrete = namespace(nu) is np
    if model.nu is not None:
        if concrete and nu is not None and abs(_values(nu, "nu", ()) - model.nu) > 1e-12:
            raise InputError(
                msg("`Params.nu` is {:g}, but the model fixes nu at {:g}.", nu, model.nu), "Make them agree."
            )
        return model.nu
    if concrete and _values(nu, "nu", (), positive=True) >= 3:
        raise InputError(
            msg("`Params.nu` is {:g}, and a free nu lies below 3.", nu),
            msg("Fix it, with {}.", arg("Model.nu", nu if nu % 1 else int(nu))),
        )
    if concrete:
        require_tabulated(model, nu)
    return _values(nu, "nu", ())


def _entries(params: Params, parameter: Parameter, structure: Structure) -> Array:
    """A parameter's part of `phi`. One that is left out is zero, if that is where fits start."""
    name, key = parameter.within or (parameter.name, None)
    value, shape = getattr(params, name, None), parameter.shape
    if isinstance(key, str):
        name, value, key = f"{name}[{key!r}]", (value or {}).get(key), None
    elif key is not None:
        shape = (sum(p.field == name for p in structure.table), *shape)
    if value is None and not parameter.start:
        return np.zeros(parameter.shape)
    value = _values(value, name, shape, parameter.log)
    value = value if key is None else value[key]
    if parameter.limits and namespace(value) is np:
        arguments.number(value, f"Params.{name}", *parameter.limits)
    return namespace(value).log(value) if parameter.log else value


def to_vector(params: Params, model: Model, structure: Structure) -> Array:
    """`phi`. What the model holds at zero is an error in concrete values, and has no effect in traced ones."""
    arguments.instance(params, "params", Params)
    xp, table = namespace(vars(params)), structure.table
    for name, (what, remedy) in _OPTIONAL.items():
        _refuse_unless(any(p.field == name for p in table), getattr(params, name), what, remedy)
    keys = [p.name for p in table if p.field == "effects"]
    for key in (params.effects or {}).keys() - set(keys):
        raise InputError(
            msg("`Params.effects` has {!r}, which `Model.covariates` lacks.", key),
            suggest(key, keys) if keys else "",
        )
    for key in (params.group_sd or {}).keys() - {
        p.within[1] for p in table if p.within and p.field == "group_sd"
    }:
        raise InputError(
            msg("`Params.group_sd` has {!r}, which the formula lacks.", key), f"Add (1 | {key}) to it."
        )
    if model.background and params.background is None:
        raise InputError(
            "The model has a second field.", msg("Give its (range, sigma) as `Params.background`.")
        )
    entries = [
        _smoothness(params.nu, model) if p.name == "nu" else _entries(params, p, structure) for p in table
    ]
    phi = xp.hstack(entries)
    held = np.array([p.held == 0 for p in table.owners])
    if xp is np:
        _refuse_unless(
            model.anisotropic, phi[table["v"]], "anisotropy in `v`", msg("Set `Model(anisotropic=True)`.")
        )
        _refuse_unless(
            False,
            phi[held],
            "`coefs` for a varying part",
            msg("Set that row to 0, or add it to `Model.varying`."),
        )
    return xp.where(held, 0.0, phi)


def as_fields(values: Mapping[Parameter, Any]) -> dict[str, Any]:
    """Values of parameters, gathered into the fields of `Params`."""
    gathered: dict[str, Any] = {}
    for parameter, value in values.items():
        name, key = parameter.within or (parameter.name, None)
        if isinstance(key, str):
            gathered.setdefault(name, {})[key] = value
        else:
            gathered[name] = value if key is None else [*gathered.get(name, []), value]
    return gathered


def from_vector(phi: np.ndarray, structure: Structure) -> Params:
    """The inverse of `to_vector`."""
    table = structure.table
    values = {
        p: np.exp(phi[table[p.name]]) if p.log else phi[table[p.name]]
        for p in table
        if p.section < Section.FIXED
    }
    return Params(**as_fields(values), box=structure.first.basis.box)
