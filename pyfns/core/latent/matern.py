"""The fractional field whose range, SD and anisotropy vary over the map, and the derivatives of its matrices.

Its system is that of docs/method.md times `k0^2`, which leaves `L`, `T C` and `D` free of units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..arrays import STEP, Array, namespace, times
from ..basis import Basis
from ..densities import RAYLEIGH_95, BetaPrior, NormalPrior, PCPrior, beta_shapes
from ..elements import Elements
from ..parameters import Parameter, Section
from ..rational import Rational
from .base import Operator, variation
from .mappers import AtLocations, Mapper, Multiplied
from .temporal import Temporal

_BOUND_GAP = 0.2  # the smooth bound of log kappa lies at most this far below the minimum
# `theta` has nu, log range, log sigma, v, the covariates' effects and the basis coefficients.
_NU, _SIGMA = 0, 2
_LOCAL = {"range": "log_kappa", "sigma": "log_sigma", "vx": "vx", "vy": "vy"}

NU = Parameter(
    "nu",
    "nu",
    lambda p: BetaPrior(0, p["nu_max"], *beta_shapes(p["nu_mean"] / p["nu_max"], p["nu_hpd"] / p["nu_max"])),
    start=lambda s: s.nu,
)
RANGE = Parameter(
    "range",
    "the range",
    lambda p: PCPrior(p["range"], -1),
    log=True,
    start=lambda s: s.guess["range"],
    median=lambda s: s.range,
)
SIGMA = Parameter(
    "sigma",
    "sigma",
    lambda p: PCPrior(p["sigma"]),
    log=True,
    start=lambda s: s.guess["sigma"],
    median=lambda s: s.spread,
)
V = Parameter(
    "v",
    "the anisotropy",
    lambda p: NormalPrior(np.log(p["anisotropy"]) / RAYLEIGH_95, sets_unit=False),
    Section.DIRECTION,
    terms=("vx", "vy"),
)
DECLARED = (NU, RANGE, SIGMA, V)
# Those of the spatial field, beside a spatiotemporal one.
PERSISTENT = (
    replace(
        RANGE,
        name="persistent_range",
        label="the persistent range",
        section=Section.FURTHER,
        prior=lambda p: PCPrior(p["persistent_range"], -1),
    ),
    replace(
        SIGMA,
        name="persistent_sigma",
        label="the persistent sigma",
        section=Section.FURTHER,
        prior=lambda p: PCPrior(p["persistent_sigma"]),
        start=lambda s: 0.7 * s.guess["sigma"],
    ),
)


@dataclass(frozen=True, eq=False)
class Covariate:
    """Values at the vertices. They act on "range", "sigma", "vx" or "vy", per unit, away from their mean."""

    field: str
    name: str
    values: np.ndarray

    @property
    def effect(self) -> Parameter:
        key = f"{self.field}:{self.name}"
        span = 2 * self.values.std() * (RAYLEIGH_95 if self.field in ("vx", "vy") else ndtri(0.975))
        return Parameter(
            key,
            f"the effect {key!r}",
            lambda p: NormalPrior(np.log(p["effect"]) / span),
            Section.EFFECTS,
            within=("effects", key),
        )


@dataclass(frozen=True, eq=False)
class Matern:
    """`nu` is None where it is a parameter. `smooth_bound` takes `k0` smoothly, and not as kappa's minimum.

    `varying` has the parts that vary on the `basis`, and `scales` declares the range and sigma. A field that is
    `shaped_as` another shares all its other hyperparameters with that one. A varying coefficient has the label of
    its `multiplier` among the sites' inputs.
    """

    elements: Elements
    nu: float | None
    order: int
    rational: Rational
    smooth_bound: bool
    basis: Basis
    varying: tuple[str, ...]
    anisotropic: bool
    covariates: tuple[Covariate, ...]
    scales: tuple[Parameter, Parameter] = (RANGE, SIGMA)
    name: str = "detail"
    temporal: Temporal | None = None
    shaped_as: Matern | None = None
    multiplier: str | None = None

    @property
    def mapper(self) -> Mapper:
        values = AtLocations(self.elements)
        return values if self.multiplier is None else Multiplied(values, self.multiplier)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        if self.shaped_as is not None:
            nu, _, _, *rest = self.shaped_as.parameters
            return nu, *self.scales, *rest
        parts = zip(_LOCAL.values(), ("range", "sigma", "anisotropy", "anisotropy"), strict=True)
        coefs = [
            variation(
                name, part, self.basis, within=("coefs", row), held=None if part in self.varying else 0.0
            )
            for row, (name, part) in enumerate(parts)
            if self.basis.size
        ]
        v = replace(V, held=None if self.anisotropic else 0.0)
        return replace(NU, held=self.nu), *self.scales, v, *(c.effect for c in self.covariates), *coefs

    @property
    def chain(self) -> int:
        """How many whole powers of the operator are solved for before the rational step."""
        return 0 if self.nu is None else math.floor((self.nu + 1) / 2) - (self.nu >= 1)

    @property
    def exact(self) -> bool:
        """Whether the power `beta = (nu + 1) / 2` is a whole number."""
        return self.nu is not None and self.nu % 2 == 1

    @cached_property
    def source(self) -> np.ndarray:
        terms = self.chain + (1 if self.exact else self.order + 1)
        return np.eye(terms)[0] if self.chain else np.ones(terms)

    def columns(self, points: np.ndarray, projector: Array) -> np.ndarray:
        """A constant, the basis and the centred covariates, which `projector` takes from the vertices."""
        covariates = [projector @ (c.values - c.values.mean()) for c in self.covariates]
        return np.column_stack([np.ones(len(points)), self.basis(points), *covariates])

    @cached_property
    def triangle_columns(self) -> np.ndarray:
        lump = self.elements.lump
        return self.columns(self.elements.centroids, (lump / lump.sum(axis=0)).T)

    @cached_property
    def mix(self) -> np.ndarray:
        """`mix[f] @ theta` weighs the columns of local field `f`, where field 0 is `log kappa - log(8 nu) / 2`."""
        m, k = self.basis.size, len(self.covariates)
        mix = np.zeros((4, 1 + m + k, 5 + k + 4 * m))
        mix[range(4), 0, range(1, 5)] = -1, 1, 1, 1
        mix[np.arange(4)[:, None], 1 + np.arange(m), 5 + k + np.arange(4 * m).reshape(4, m)] = 1
        for i, covariate in enumerate(self.covariates):
            mix[list(_LOCAL).index(covariate.field), 1 + m + i, 5 + i] = (
                -1 if covariate.field == "range" else 1
            )
        return mix

    def local(self, theta: Array, columns: np.ndarray) -> tuple[Array, Array, Array, Array]:
        """log kappa, log sigma, vx and vy, where the `columns` were taken."""
        fields = times(columns, (self.mix @ theta).T)
        return (
            fields[:, 0] + namespace(theta).log(8 * theta[_NU]) / 2,
            fields[:, 1],
            fields[:, 2],
            fields[:, 3],
        )

    def assemble(self, theta: Array) -> MaternAssembly:
        return MaternAssembly(self, theta)


def hyperbolic(r2: Array) -> tuple[Array, Array, Array]:
    """`cosh r`, `sinh(r) / r` and their difference over `r^2`, from `r^2`. Series keep them smooth at 0."""
    xp = namespace(r2)
    small = r2 < 1e-3
    r = xp.sqrt(xp.where(small, 1.0, r2))
    c = xp.where(small, 1 + r2 * (1 / 2 + r2 * (1 / 24 + r2 / 720)), xp.cosh(r))
    s = xp.where(small, 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 / 5040)), xp.sinh(r) / r)
    return c, s, xp.where(small, 1 / 3 + r2 * (1 / 30 + r2 / 840), (c - s) / r**2)


class MaternAssembly:
    """The `operator` at `theta`, with what its derivatives need."""

    def __init__(self, field: Matern, theta: Array) -> None:
        xp, mesh, nu = namespace(theta), field.elements, theta[_NU]
        self.field, self.theta = field, theta
        log_kappa, log_sigma, self._vx, self._vy = field.local(theta, field.triangle_columns)

        # `lowest` weighs the triangles in the derivative of log k0, and `excess` is their log kappa less it.
        self._log_k0 = least = log_kappa.min()
        if field.smooth_bound:
            sharpness = math.log(len(log_kappa) + 1) / _BOUND_GAP
            self.lowest = xp.exp(xp.maximum(sharpness * (least - log_kappa), -200))
            self._log_k0 = least - xp.log(self.lowest.sum()) / sharpness
        else:
            self.lowest = 1.0 * (log_kappa == least)
        self.lowest = self.lowest / self.lowest.sum()

        self._kappa2, self.excess = xp.exp(2 * log_kappa), log_kappa - self._log_k0
        c, s, _ = self._functions = hyperbolic(self._vx**2 + self._vy**2)
        L = times(mesh.stiffness, xp.concatenate([c + s * self._vx, s * self._vy, c - s * self._vx]))
        diagonal = L[: mesh.n] + times(mesh.lump, self._kappa2)

        # The SD moves from D to a, which balances the block matrix. The model does not depend on the amount,
        # so derivatives may hold it constant.
        self._sigma = xp.exp(theta[_SIGMA])
        self._white_noise = (
            4 * np.pi * nu * xp.exp(2 * (log_sigma - theta[_SIGMA] + nu * self.excess + self._log_k0))
        )

        # The top of the spectrum of C^-1 L / k0^2, as the 4-norm mean of twice its diagonal.
        heights = (2 * diagonal / (mesh.mass * xp.exp(2 * self._log_k0))) ** 4
        self._top, self._top_slope = xp.log(heights.mean()) / 4, heights / (heights.sum() * diagonal)

        L = xp.concatenate([diagonal, L[mesh.n :]])
        self.operator = Operator(
            L, times(mesh.white_noise, self._white_noise), *self._terms(nu, self._log_k0, self._top)
        )

    def _terms(self, nu: Array, log_k0: Array, top: Array) -> tuple[Array, Array]:
        """`a` and `T`. Each whole power feeds the next one, and the last feeds all the partial fractions."""
        field, xp = self.field, namespace(self.theta)
        a, s = (xp.ones(1), xp.zeros(1)) if field.exact else field.rational((nu + 1) / 2 - field.chain, top)
        links = np.zeros((len(field.source),) * 2)
        for j in range(1, len(links) if field.chain else 0):
            links[j, min(j, field.chain) - 1] = -1
        T = (xp.diag(xp.pad(s, (field.chain, 0))) + links) * xp.exp(2 * log_k0)
        return xp.concatenate([xp.zeros(field.chain), a * self._sigma]), T

    def spectrum_errors(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log eigenvalues from 0 to a typical one at `vertices`, and the rational step's error in the log spectrum."""
        power = (self.theta[_NU] + 1) / 2 - self.field.chain
        a, s = self.field.rational(power, self._top)
        typical = np.median(self.operator.L[vertices] / self.field.elements.mass[vertices])
        logs = np.linspace(0, max(np.log(typical) - 2 * self._log_k0, 0.1), 100)
        return logs, 2 * (np.log(np.abs((a / (np.exp(logs)[:, None] + s)).sum(axis=1))) + power * logs)

    @cached_property
    def _term_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `a` and `T` in nu, log k0 and top, along the last axis."""
        point = np.array([self.theta[_NU], self._log_k0, self._top])
        a, T = zip(*(self._terms(*(point + 1j * STEP * direction)) for direction in np.eye(3)), strict=True)
        return np.stack(a, axis=-1).imag / STEP, np.stack(T, axis=-1).imag / STEP

    @cached_property
    def _tensor_slopes(self) -> np.ndarray:
        """The derivatives of `(Hxx, Hxy, Hyy)` in vx and in vy: (2, 3, triangles)."""
        (_, s, d), x, y = self._functions, self._vx, self._vy
        sx, sy, dxy = s * x, s * y, d * x * y
        return np.array([[sx + s + d * x * x, dxy, sx - s - d * x * x], [sy + dxy, s + d * y * y, sy - dxy]])

    def _slopes(self, adjoint: Operator) -> tuple[float, float, float, np.ndarray]:
        """The direct slopes in nu, log k0, `top` and the white noise's log variance, from the operator's `adjoint`."""
        a_slopes, T_slopes = self._term_slopes
        nu_adjoint, log_k0_adjoint, top_adjoint = adjoint.a @ a_slopes + np.tensordot(adjoint.T, T_slopes)
        log_white_adjoint = self._white_noise * (self.field.elements.white_noise.T @ adjoint.D)
        log_k0_adjoint += 2 * (1 - self.theta[_NU]) * log_white_adjoint.sum() - 2 * top_adjoint
        return nu_adjoint, log_k0_adjoint, top_adjoint, log_white_adjoint

    def log_k0_slope(self, adjoint: Operator) -> float:
        return float(self._slopes(adjoint)[1])

    def pull_back(self, adjoint: Operator) -> np.ndarray:
        field, mesh, nu = self.field, self.field.elements, self.theta[_NU]
        nu_adjoint, log_k0_adjoint, top_adjoint, log_white_adjoint = self._slopes(adjoint)
        L_adjoint = adjoint.L.copy()
        L_adjoint[: mesh.n] += top_adjoint * self._top_slope
        log_kappa_adjoint = (
            2 * self._kappa2 * (mesh.lump.T @ L_adjoint[: mesh.n]) + 2 * nu * log_white_adjoint
        )
        log_kappa_adjoint += log_k0_adjoint * self.lowest
        v_adjoint = np.einsum(
            "vct,ct->vt", self._tensor_slopes, (mesh.stiffness.T @ L_adjoint).reshape(3, -1)
        )
        gradient = np.tensordot(
            np.vstack([log_kappa_adjoint, 2 * log_white_adjoint, v_adjoint]) @ field.triangle_columns,
            field.mix,
        )
        if field.nu is None:
            gradient[_NU] = (
                nu_adjoint
                + log_white_adjoint @ (1 / nu + 2 * self.excess)
                + log_kappa_adjoint.sum() / (2 * nu)
            )
        return gradient

    def push_forward(self, entries: np.ndarray) -> Operator:
        field, mesh, nu = self.field, self.field.elements, self.theta[_NU]
        count = len(entries)
        dL, dD = np.zeros((mesh.pattern.nnz, count)), np.zeros((mesh.n, count))
        d_nu, d_log_k0 = 1.0 * (entries == _NU), np.zeros(count)
        mix = field.mix[:, :, entries]
        mix[0, 0] += d_nu / (2 * nu)
        for part in range(4):
            acting = np.flatnonzero(mix[part].any(axis=0))
            change = field.triangle_columns @ mix[part][:, acting]
            if part == 0:
                d_log_k0[acting] = self.lowest @ change
                dL[: mesh.n, acting] = mesh.lump @ (2 * self._kappa2[:, None] * change)
                change = nu * change + (1 - nu) * d_log_k0[acting]
                change += np.outer(1 / (2 * nu) + self.excess, d_nu[acting])
            if part < 2:
                dD[:, acting] = mesh.white_noise @ (2 * self._white_noise[:, None] * change)
            elif acting.size:
                dH = self._tensor_slopes[part - 2][:, :, None] * change
                dL[:, acting] = mesh.stiffness @ dH.reshape(-1, acting.size)
        moves = np.stack([d_nu, d_log_k0, self._top_slope @ dL[: mesh.n] - 2 * d_log_k0])
        da, dT = (slopes @ moves for slopes in self._term_slopes)
        return Operator(dL, dD, da, dT)
