"""`Params`: values of the parameters, and their conversion to and from the core's vector `phi`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pyfns.core.arrays import Array, namespace
from pyfns.core.structure import NOISE, NU, RANGE, SIGMA, VX, VY, Structure
from pyfns.errors import InputError, suggest
from pyfns.models.model import Box, Model, checked_box, estimable, require_tabulated
from pyfns.support import arguments

_LEAVES = ("nu", "range", "sigma", "noise", "v", "coefs", "noise_coefs", "effects", "background")


@dataclass(frozen=True, eq=False)
class Params:
    """The parameters of a `Model`, as a JAX pytree.

    Parameters
    ----------
    nu : the smoothness. It may be None where the model fixes it.
    range : `sqrt(8 nu) / kappa`, the geometric mean of the longest and the shortest range. At that distance
        the correlation is about 0.13.
    sigma, noise : the SD of the field, and of the measurement error.
    v : the anisotropy. The longest range is `exp(norm(v))` times the shortest, along half the angle of `v`.
    coefs : a row each for log kappa, log sigma, vx and vy, and a column per basis function. None means zero.
    box : `(x0, x1, y0, y1)`, on which the basis lives; without it, the model's. It is static, not a leaf.
    noise_coefs : the basis coefficients of the log of the noise SD.
    effects : of covariates, per unit, on log range, log sigma, vx or vy, with keys such as "range:depth".
        They act on the departure from the covariate's mean over the vertices.
    background : the second field's `(range, sigma)`.
    """

    nu: Any
    range: Any
    sigma: Any
    noise: Any
    v: Any = (0, 0)
    coefs: Any = None
    box: Box | None = None
    noise_coefs: Any = None
    effects: Mapping[str, Any] | None = None
    background: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "box", checked_box(self.box))
        for name in _LEAVES:
            value = getattr(self, name)
            if name == "effects" and isinstance(value, Mapping):
                value = {key: _as_float(effect, f"effects[{key!r}]") for key, effect in value.items()}
            elif name == "effects" and value is not None:
                raise InputError("`Params.effects` must be a dict, such as {'range:depth': 0.1}.")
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
        mine, theirs = (dict(jax.tree.leaves_with_path(params)) for params in (self, other))
        return mine.keys() == theirs.keys() and all(np.array_equal(mine[key], theirs[key]) for key in mine)


def _unflatten(box: Box | None, leaves: Any) -> Params:
    """JAX puts anything into a pytree, so this goes around the constructor."""
    params = object.__new__(Params)
    vars(params).update(zip(_LEAVES, leaves, strict=True), box=box)
    return params


jax.tree_util.register_pytree_with_keys(
    Params,
    lambda p: ([(jax.tree_util.GetAttrKey(name), getattr(p, name)) for name in _LEAVES], p.box),
    _unflatten,
)


def _as_float(value: Any, name: str) -> Any:
    """Floats, since JAX takes no gradient in an integer."""
    try:
        xp = namespace(*jax.tree.leaves(value))
        array = xp.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"`Params.{name}` is {str(value)[:60]!r}. Give numbers.") from None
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
        raise InputError(f"`{name}` is {values}. Give positive values.")
    return values


def _refuse_unless(allowed: bool, value: Any, what: str, remedy: str) -> None:
    if not allowed and value is not None and (namespace(value) is not np or np.any(value)):
        raise InputError(f"`Params` has {what}, which the model lacks. {remedy}")


def _smoothness(nu: Any, model: Model) -> Array:
    concrete = namespace(nu) is np
    if model.nu is not None:
        if concrete and nu is not None and abs(_values(nu, "nu", ()) - model.nu) > 1e-12:
            raise InputError(
                f"`Params.nu` is {nu:g}, but the model fixes nu at {model.nu:g}. Make them agree."
            )
        return model.nu
    if concrete and _values(nu, "nu", (), positive=True) >= 3:
        raise InputError(
            f"`Params.nu` is {nu:g}, and a free nu lies below 3. Fix it, with `Model(nu={nu:g})`."
        )
    if concrete:
        require_tabulated(model, nu)
    return _values(nu, "nu", ())


def to_vector(params: Params, model: Model, structure: Structure) -> Array:
    """`phi`. What the model holds at zero is an error in concrete values, and has no effect in traced ones."""
    arguments.instance(params, "params", Params)
    xp, m = namespace(*jax.tree.leaves(params)), structure.basis.size
    _refuse_unless(
        m > 0, params.coefs, "`coefs`", "Set `Model(nonstationary=...)` to their number of columns."
    )
    _refuse_unless(
        structure.varying_noise, params.noise_coefs, "`noise_coefs`", "Add 'noise' to `Model.varying`."
    )
    _refuse_unless(model.background, params.background, "a `background`", "Set `Model(background=True)`.")
    keys, effects = [c.key for c in structure.covariates], params.effects or {}
    for key in effects.keys() - set(keys):
        raise InputError(
            f"`Params.effects` has {key!r}, which `Model.covariates` lacks. {suggest(key, keys) if keys else ''}"
        )
    if model.background and params.background is None:
        raise InputError("The model has a second field. Give its (range, sigma) as `Params.background`.")

    def optional(name: str, shape: tuple[int, ...]) -> Array:
        value = getattr(params, name)
        return np.zeros(shape) if value is None or 0 in shape else _values(value, name, shape)

    logs = [
        xp.log(_values(getattr(params, name), name, (), positive=True))
        for name in ("range", "sigma", "noise")
    ]
    phi = xp.concatenate(
        [
            xp.array([_smoothness(params.nu, model), *logs]),
            optional("v", (2,)),
            optional("coefs", (4, m)).ravel(),
            optional("noise_coefs", (len(structure.noise_coefs),)),
            xp.array([_values(effects.get(key, 0.0), f"effects[{key!r}]", ()) for key in keys], dtype=float),
            xp.log(_values(params.background, "background", (2,), True)) if model.background else np.zeros(0),
        ]
    )
    held = ~estimable(model, structure)
    held[NU] = False
    if xp is np:
        _refuse_unless(
            model.anisotropic, phi[[VX, VY]], "anisotropy in `v`", "Set `Model(anisotropic=True)`."
        )
        _refuse_unless(
            False, phi[held], "`coefs` for a varying part", "Set that row to 0, or add it to `Model.varying`."
        )
    return xp.where(held, 0.0, phi)


def from_vector(phi: np.ndarray, structure: Structure) -> Params:
    effects = {c.key: effect for c, effect in zip(structure.covariates, phi[structure.effects], strict=True)}
    return Params(
        phi[NU],
        np.exp(phi[RANGE]),
        np.exp(phi[SIGMA]),
        np.exp(phi[NOISE]),
        v=phi[[VX, VY]],
        coefs=phi[structure.coefs] if structure.basis.size else None,
        box=structure.basis.box,
        noise_coefs=phi[structure.noise_coefs] if structure.varying_noise else None,
        effects=effects or None,
        background=np.exp(phi[structure.background_logs]) if structure.background else None,
    )
