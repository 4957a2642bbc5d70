"""From the parameters to the sparse matrices of the field, and the derivatives of that map.

The vertex values are `w = sum_j a_j x_j`, where for each term `j`, of field `f`,

    L_f x_j + sum_k T_jk C x_k = source_fj xi_f,        xi_f ~ N(0, D_f).

This is the system of docs/method.md times `k0^2`, which leaves `L`, `T C` and `D` free of units.
The value runs on NumPy and under JAX. Fits use the derivatives written out here, which need no compilation.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Array, namespace, times
from .structure import NU, SIGMA, Structure

_BOUND_GAP = 0.2  # the smooth bound of log kappa lies at most this far below the minimum
_STEP = 1e-30  # of a complex-step derivative


class Operator(NamedTuple):
    """`L` (fields, nnz), `D` (fields, vertices), `a` (terms) and the lower triangular `T` (terms, terms).

    A gradient has the same shapes. Derivatives along several parameters have one more axis, at the end.
    """

    L: Array
    D: Array
    a: Array
    T: Array

    def plus(self, weight: float, other: Operator) -> Operator:
        return Operator(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))


def _hyperbolic(r2: Array) -> tuple[Array, Array, Array]:
    """`cosh r`, `sinh(r) / r` and their difference over `r^2`, from `r^2`. Series keep them smooth at 0."""
    xp = namespace(r2)
    small = r2 < 1e-3
    r = xp.sqrt(xp.where(small, 1.0, r2))
    c = xp.where(small, 1 + r2 * (1 / 2 + r2 * (1 / 24 + r2 / 720)), xp.cosh(r))
    s = xp.where(small, 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 / 5040)), xp.sinh(r) / r)
    return c, s, xp.where(small, 1 / 3 + r2 * (1 / 30 + r2 / 840), (c - s) / r**2)


class Assembly:
    """The `operator` at `phi`, with what its derivatives need."""

    def __init__(self, structure: Structure, phi: Array) -> None:
        xp, mesh, nu = namespace(phi), structure.elements, phi[NU]
        self.structure, self.phi = structure, phi
        log_kappa, log_sigma, self._vx, self._vy = structure.local(phi, structure.triangle_columns)

        # `lowest` weighs the triangles in the derivative of log k0, and `excess` is their log kappa less it.
        self._log_k0 = least = log_kappa.min()
        if structure.smooth_bound:
            sharpness = math.log(len(log_kappa) + 1) / _BOUND_GAP
            self.lowest = xp.exp(xp.maximum(sharpness * (least - log_kappa), -200))
            self._log_k0 = least - xp.log(self.lowest.sum()) / sharpness
        else:
            self.lowest = 1.0 * (log_kappa == least)
        self.lowest = self.lowest / self.lowest.sum()

        self._kappa2, self.excess = xp.exp(2 * log_kappa), log_kappa - self._log_k0
        c, s, _ = self._functions = _hyperbolic(self._vx**2 + self._vy**2)
        L = times(mesh.stiffness, xp.concatenate([c + s * self._vx, s * self._vy, c - s * self._vx]))
        diagonal = L[: mesh.n] + times(mesh.lump, self._kappa2)

        # The SD moves from D to a, which balances the block matrix. The model does not depend on the amount,
        # so derivatives may hold it constant.
        self._sigma = xp.exp(phi[SIGMA])
        self._drive = 4 * np.pi * nu * xp.exp(2 * (log_sigma - phi[SIGMA] + nu * self.excess + self._log_k0))

        # The top of the spectrum of C^-1 L / k0^2, as the 4-norm mean of twice its diagonal.
        heights = (2 * diagonal / (mesh.mass * xp.exp(2 * self._log_k0))) ** 4
        self._top, self._top_slope = xp.log(heights.mean()) / 4, heights / (heights.sum() * diagonal)

        Ls, Ds = [xp.concatenate([diagonal, L[mesh.n :]])], [times(mesh.lump, self._drive)]
        if structure.background:
            self._far_mass = 8 * xp.exp(-2 * phi[structure.background_logs[0]]) * mesh.mass
            Ls.append(mesh.laplacian + xp.pad(self._far_mass, (0, mesh.pattern.nnz - mesh.n)))
            Ds.append(4 * np.pi * self._far_mass)
        self.operator = Operator(xp.stack(Ls), xp.stack(Ds), *self._terms(nu, self._log_k0, self._top))

    def _terms(self, nu: Array, log_k0: Array, top: Array) -> tuple[Array, Array]:
        """`a` and `T`. Each whole power feeds the next one, and the last feeds every rational term."""
        st, xp = self.structure, namespace(self.phi)
        a, s = (xp.ones(1), xp.zeros(1)) if st.exact else st.rational((nu + 1) / 2 - st.chain, top)
        links = np.zeros((len(st.owner),) * 2)
        for j in range(1, st.terms if st.chain else 0):
            links[j, min(j, st.chain) - 1] = -1
        far = xp.exp(self.phi[st.background_logs[1:]])
        T = (xp.diag(xp.pad(s, (st.chain, len(far)))) + links) * xp.exp(2 * log_k0)
        return xp.concatenate([xp.zeros(st.chain), a * self._sigma, far]), T

    @cached_property
    def _term_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `a` and `T` in nu, log k0 and top, along the last axis."""
        point = np.array([self.phi[NU], self._log_k0, self._top])
        a, T = zip(*(self._terms(*(point + 1j * _STEP * direction)) for direction in np.eye(3)), strict=True)
        return np.stack(a, axis=-1).imag / _STEP, np.stack(T, axis=-1).imag / _STEP

    @cached_property
    def _tensor_slopes(self) -> np.ndarray:
        """The derivatives of `(Hxx, Hxy, Hyy)` in vx and in vy: (2, 3, triangles)."""
        (_, s, d), x, y = self._functions, self._vx, self._vy
        sx, sy, dxy = s * x, s * y, d * x * y
        return np.array([[sx + s + d * x * x, dxy, sx - s - d * x * x], [sy + dxy, s + d * y * y, sy - dxy]])

    def pull_back(self, bar: Operator) -> tuple[np.ndarray, float]:
        """The gradient in `phi` of a function whose gradient in the operator is `bar`, and its slope in log k0."""
        st, mesh, nu = self.structure, self.structure.elements, self.phi[NU]
        a_slopes, T_slopes = self._term_slopes
        nu_bar, log_k0_bar, top_bar = bar.a @ a_slopes + np.tensordot(bar.T, T_slopes)
        L_bar = bar.L[0].copy()
        L_bar[: mesh.n] += top_bar * self._top_slope
        log_drive_bar = self._drive * (mesh.lump.T @ bar.D[0])
        log_k0_bar += 2 * (1 - nu) * log_drive_bar.sum() - 2 * top_bar
        log_kappa_bar = 2 * self._kappa2 * (mesh.lump.T @ L_bar[: mesh.n]) + 2 * nu * log_drive_bar
        log_kappa_bar += log_k0_bar * self.lowest
        v_bar = np.einsum("vct,ct->vt", self._tensor_slopes, (mesh.stiffness.T @ L_bar).reshape(3, -1))
        gradient = np.tensordot(
            np.vstack([log_kappa_bar, 2 * log_drive_bar, v_bar]) @ st.triangle_columns, st.mix
        )
        if st.nu is None:
            gradient[NU] = (
                nu_bar + log_drive_bar @ (1 / nu + 2 * self.excess) + log_kappa_bar.sum() / (2 * nu)
            )
        if st.background:
            by_range = -2 * self._far_mass @ (bar.L[1, : mesh.n] + 4 * np.pi * bar.D[1])
            gradient[st.background_logs] = by_range, bar.a[-1] * self.operator.a[-1]
        return gradient, float(log_k0_bar)

    def push_forward(self, parameters: np.ndarray) -> Operator:
        """The operator's derivatives in `phi[parameters]`."""
        st, mesh, nu = self.structure, self.structure.elements, self.phi[NU]
        count, fields = len(parameters), len(self.operator.L)
        dL, dD = np.zeros((fields, mesh.pattern.nnz, count)), np.zeros((fields, mesh.n, count))
        d_nu, d_log_k0 = 1.0 * (parameters == NU), np.zeros(count)
        mix = st.mix[:, :, parameters]
        mix[0, 0] += d_nu / (2 * nu)
        for field in range(4):
            acting = np.flatnonzero(mix[field].any(axis=0))
            change = st.triangle_columns @ mix[field][:, acting]
            if field == 0:
                d_log_k0[acting] = self.lowest @ change
                dL[0][: mesh.n, acting] = mesh.lump @ (2 * self._kappa2[:, None] * change)
                change = nu * change + (1 - nu) * d_log_k0[acting]
                change += np.outer(1 / (2 * nu) + self.excess, d_nu[acting])
            if field < 2:
                dD[0][:, acting] = mesh.lump @ (2 * self._drive[:, None] * change)
            elif acting.size:
                dH = self._tensor_slopes[field - 2][:, :, None] * change
                dL[0][:, acting] = mesh.stiffness @ dH.reshape(-1, acting.size)
        moves = np.stack([d_nu, d_log_k0, self._top_slope @ dL[0, : mesh.n] - 2 * d_log_k0])
        da, dT = (slopes @ moves for slopes in self._term_slopes)
        if st.background:
            by_range, by_sigma = parameters == st.background_logs[:, None]
            dL[1, : mesh.n] = np.outer(-2 * self._far_mass, by_range)
            dD[1] = 4 * np.pi * dL[1, : mesh.n]
            da[-1] = self.operator.a[-1] * by_sigma
        return Operator(dL, dD, da, dT)
