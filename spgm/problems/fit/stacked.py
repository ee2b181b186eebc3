"""A stack of small fits to the same measurements, by the splitting iteration.

In the right singular vectors of the measurements, which are orthonormal Hermitian matrices, the
objective is a weighted distance again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spgm.core.linalg import diagonal, gram, norms
from spgm.core.linear_map import LinearMap
from spgm.core.tolerances import EPS, ROUNDING_LEVEL
from spgm.numerics.douglas_rachford import Fields, Step, douglas_rachford_stack
from spgm.problems.constrained.entries import Entries
from spgm.problems.constrained.region import NULL
from spgm.problems.stacks import Batch, screening
from spgm.protocols import Array

# The iteration goes on to this share of tol, for two more digits of X: few problems need it at all.
SHARE = 1e-4


class Design:
    """The measurements of an orthonormal basis of the Hermitian matrices, as a real matrix."""

    def __init__(self, A: LinearMap, n: int, is_complex: bool) -> None:
        entries = Entries(
            np.zeros((n, n), complex if is_complex else float), np.ones((n, n), bool), True
        )
        basis = entries.map.forward(np.diag(entries.curvatures(np.ones((n, n))) ** -0.5))
        self.basis, self.shape, self.dtype = basis.reshape(len(basis), -1), (n, n), basis.dtype
        self.matrix = self.real(A.times(self.basis.T).T).T
        self.identity = np.trace(basis, axis1=1, axis2=2).real

    def real(self, rows: Array) -> Array:
        """Return rows of measured values, with any imaginary parts after the real ones."""
        return np.hstack([rows.real, rows.imag]) if self.dtype.kind == "c" else rows


@dataclass(frozen=True)
class _Frame:
    """min ½ Σ W(⟨E, Y⟩ − t)² over matrices E, as rows of real numbers, in units of ρ."""

    E: Array
    W: Array
    t: Array

    def coordinates(self, M: Array) -> Array:
        return np.asarray(self.E @ M.reshape(len(M), -1).view(float)[..., None])[..., 0]

    def matrices(self, coordinates: Array, like: Design | Array) -> Array:
        flat = np.ascontiguousarray((coordinates[:, None] @ self.E)[:, 0])
        return flat.view(like.dtype).reshape(-1, *like.shape[-2:])

    def residual(self, Y: Array, Z: Array) -> Array:
        pull = self.W * (self.coordinates(Y) - self.t)
        return self.matrices((self.coordinates(Z) - pull) / (self.W + 1), Y)

    def restrict(self, M: Array) -> Array:
        return M

    def rebalance(self, update: Array) -> "_Frame":
        return self

    def __getitem__(self, kept: Array) -> "_Frame":
        return _Frame(self.E[kept] if len(self.E) > 1 else self.E, self.W[kept], self.t[kept])


def solve_together(
    b: Array,
    weights: Array | None = None,
    *,
    design: Design,
    floor: float,
    ridge: float,
    tol: float,
    is_last: Callable[[int], bool],
) -> Batch:
    """Solve for each row of b, where the measurements determine X."""
    w = np.ones((1, b.shape[1])) if weights is None else weights
    b, (k, d) = design.real(w * np.where(w == 0, 0, b)), design.matrix.shape
    D = np.tile(w, k // w.shape[1])[..., None] * design.matrix
    if ridge:
        D = np.concatenate([D, np.tile(math.sqrt(ridge) * np.eye(d), (len(D), 1, 1))], axis=1)
        b = np.pad(b, ((0, 0), (0, d)))
    D, D_unit, D_fit = screening.in_own_units(D)
    b, b_unit, b_fit = screening.in_own_units(b[..., None], floor * D_unit)
    X_unit = b_unit / D_unit
    U, sigma, Vh = np.linalg.svd(D, full_matrices=False)
    fit = screening.is_weight(w) & D_fit & b_fit & screening.is_regular(sigma)
    fit &= screening.in_range(X_unit, b_unit)
    floors = np.where(fit, floor / X_unit, 0)

    above = (b - floors[:, None, None] * (D @ design.identity[:, None])) * fit[:, None, None]
    size, rho = norms(b) + floors * norms(D), sigma[:, :1] * sigma[:, -1:]
    projected = U.mT @ above
    t, unreached = projected[..., 0] / sigma, norms(above - U @ projected) ** 2
    frame = _Frame(Vh @ design.basis.view(float), np.broadcast_to(sigma**2 / rho, t.shape), t)
    rho, top = np.broadcast_to(rho[:, 0], len(t)), sigma[:, 0]
    noise = 10 * EPS * math.sqrt(d) * (top * np.linalg.norm(t, axis=1) + size)

    def judge(step: Step, active: Array) -> tuple[Array, Fields]:
        (values, Q, Y), now = step.projection, step.problem
        assert isinstance(now, _Frame)
        error, defect = now.coordinates(Y) - now.t, now.coordinates(step.residual) * (now.W + 1)
        fun = 0.5 * (unreached[active] + rho[active] * (now.W * error**2).sum(axis=1))
        gap = 0.5 * rho[active] * (defect**2 / now.W).sum(axis=1)
        done = gap <= np.maximum(SHARE * tol * fun, noise[active] ** 2)
        return done, {
            "values": values,
            "Q": Q,
            "gap": gap,
            "optimality": np.where(fun, gap / fun, 0),
        }

    found = douglas_rachford_stack(frame, frame.matrices(t, design), judge, is_last)
    values = found["values"].clip(min=0)
    X = gram(found["Q"] * np.sqrt(values)[:, None])
    diagonal(X)[...] += floors[:, None]
    R = D @ (X.reshape(len(X), -1).view(float) @ design.basis.view(float).T)[..., None] - b
    fun = 0.5 * (residual := norms(R)) ** 2
    # The error of the decomposition moves the optimum, where f is flat; that of X counts in full.
    shift = noise + 10 * EPS * top / sigma[:, -1] * residual
    gap = np.minimum((np.sqrt(found["gap"]) + shift) ** 2 + noise * (residual + noise), fun)
    values += floors[:, None]
    fields = {
        "x": X * X_unit[:, None, None],
        "fun": fun * b_unit**2,
        "residual": norms(R[:, :k]) * b_unit,
        "gap": gap * b_unit**2,
        "rank": (values > NULL * values.shape[1] * values[:, -1:]).sum(axis=1),
        "nit": found["nit"],
        "optimality": found["optimality"],
    }
    proven = found["done"] & (gap <= np.maximum(tol * fun, ROUNDING_LEVEL * size**2))
    return Batch(fields, fit, proven, screening.GAP_CLOSED)
