"""A request for a nearest matrix, checked, and restated as min ½ Σ W|X − T|²."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spgm.core import validation
from spgm.core.driver import Controls
from spgm.core.linalg import adjoint, binary_scale, hermitian, norm
from spgm.core.tolerances import EPS
from spgm.protocols import Array, ConvexSet

# Two numbers that should be equal may differ by this much from rounding alone.
AGREE = 8 * EPS


@dataclass(frozen=True)
class Request:
    """The checked arguments. G is NaN where it is unknown, and H holds a weight for each entry."""

    G: Array
    H: Array | None
    fixed: Array
    floor: float
    sets: list[ConvexSet]
    fill: bool
    factors: int | None
    rank: int | None
    tol: float
    controls: Controls
    unit_diagonal: bool


def entries(
    G: Any, weights: Any, fixed: Any, fill: bool, name: str
) -> tuple[Array, Array | None, Array]:
    """Return a copy of the matrix with NaN for what is unknown, its weights and its mask."""
    M = validation.matrix(name, G, square=True, finite=False)
    mask = _mask(fixed, M.shape)
    H = None if weights is None else validation.weights(weights, M.shape[:1], M.shape)
    H = np.outer(np.sqrt(H), np.sqrt(H)) if H is not None and H.ndim == 1 else H
    unknown = np.isnan(M) & fill
    if H is not None:
        unknown |= (H == 0) & ~np.isfinite(M)
    try:
        validation.all_finite(name, np.where(unknown & ~mask, 0, M))
    except ValueError as error:
        hint = '; if it is unknown, pass missing="fill"' * (not fill and "NaN" in str(error))
        raise ValueError(f"{error}{hint}") from None
    return np.where(unknown, math.nan, M), H, mask


class Target:
    """W and T, where an infinite weight pins its entry."""

    def __init__(self, request: Request) -> None:
        G, H, self.unknown = request.G, request.H, np.isnan(request.G)
        if self.unknown.any():
            G, H = np.where(self.unknown, 0, G), ~self.unknown * (1.0 if H is None else H)
        self._G, self._H = G, H
        self.W, self.T = _symmetrised(G, H)
        _pin(self.W, self.T, G, request.fixed, request.unit_diagonal)
        self.pinned = np.isinf(self.W)

    def distance(self, X: Array) -> float:
        """Return the weighted distance to the matrix as it was given."""
        return norm(X - self._G if self._H is None else self._H * (X - self._G))

    def value(self, X: Array) -> float:
        """Return half its square."""
        length = self.distance(X)
        return 0.5 * length * length


def _mask(fixed: Any, shape: tuple[int, ...]) -> Array:
    if fixed is None:
        return np.zeros(shape, bool)
    mask = validation.array("fixed", fixed)
    if mask.shape != shape:
        raise ValueError(f"fixed must have the shape {shape} of G, not {mask.shape}")
    if (other := mask[(mask != 0) & (mask != 1)]).size:
        raise ValueError(f"fixed must be a mask of True and False, but it holds {other[0]:g}")
    return mask.astype(bool)


def _symmetrised(G: Array, H: Array | None) -> tuple[Array, Array]:
    """Return W and T such that Σ W|X − T|² is ‖H∘(X − G)‖², up to a factor and a constant."""
    if H is None:
        return np.ones(G.shape), hermitian(G)
    squares = (H / binary_scale(float(H.max()))) ** 2
    W = hermitian(squares)
    mean = np.divide(hermitian(squares * G), W, where=W > 0, out=hermitian(G))
    mean = np.where(adjoint(squares) == 0, G, np.where(squares == 0, adjoint(G), mean))
    return W, np.where((adjoint(G) == G) | (W == 0), hermitian(G), mean)


def _pin(W: Array, T: Array, G: Array, mask: Array, unit_diagonal: bool) -> None:
    """Give the entries that must be kept their value and an infinite weight, in place."""
    for i, j in np.argwhere(mask & mask.T & (adjoint(G) != G)) if mask.any() else ():
        if abs(G[i, j] - G[j, i].conjugate()) > AGREE * abs(G[i, j]):
            raise ValueError(
                f"fixed entries admit no solution: X must be symmetric, but G[{i}, {j}] is "
                f"{G[i, j]} and G[{j}, {i}] is {G[j, i]}"
            )
    if mask.any():
        np.copyto(T, hermitian(G), where=mask & mask.T)
        np.copyto(T, G, where=mask & ~mask.T)
        np.copyto(T, adjoint(G), where=mask.T & ~mask)
        W[mask | mask.T] = math.inf
    if unit_diagonal:
        for i in np.flatnonzero(mask.diagonal() & (np.abs(G.diagonal() - 1) > AGREE)):
            raise ValueError(f"fixed entries admit no solution: G[{i}, {i}] is {G[i, i]}, not 1")
        np.fill_diagonal(T, 1)
        np.fill_diagonal(W, math.inf)


def check_pairs(T: Array, pinned: Array, floor: float) -> None:
    """Name a fixed entry that its own diagonal entries rule out."""
    anchored = pinned.diagonal()
    room = T.diagonal().real - floor
    rows, columns = np.nonzero(pinned & anchored & anchored[:, None])
    limits = np.sqrt(np.abs(room[rows])) * np.sqrt(np.abs(room[columns]))
    bad = np.where(rows == columns, room[rows] < 0, np.abs(T[rows, columns]) > (1 + AGREE) * limits)
    for i, j in zip(rows[bad], columns[bad], strict=True):
        raise ValueError(
            f"the fixed entries are infeasible: they admit no solution with G[{i}, {j}] = "
            f"{T[i, j]:g} and all eigenvalues at least {floor:g}"
        )
