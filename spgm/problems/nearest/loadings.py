"""Nearest matrices of the form LLᴴ, by the general solver on the loadings L.

For factor structure this is the method of Borsdorf, Higham and Raydan (2010).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
from typing_extensions import override

from spgm.core.linalg import Operator, adjoint, binary_scale, gram, inner
from spgm.core.tolerances import TINY
from spgm.objectives.function import JointFunction
from spgm.problems.nearest.target import Request, Target
from spgm.protocols import Array
from spgm.result import Result, Status
from spgm.sets.base import BuiltinSet
from spgm.solvers.auto import AutomaticSolver
from spgm.solvers.base import run_solver
from spgm.solvers.oracle import Oracle

# Up to so many variables, several starts are tried, each for so many iterations.
SMALL, STARTS, SCREENING = 100, 8, 60
# A start is shaken by this share, since a column of zeros would stay zero.
SHAKE = 1e-3


def check_structure(request: Request) -> None:
    """Refuse what loadings cannot honour."""
    name, n = "factors" if request.factors else "rank", len(request.G)
    if request.factors and not request.unit_diagonal:
        raise ValueError("factors are for nearest_correlation and nearest_covariance; try rank")
    refused = {
        "rank": request.factors and request.rank,
        "fixed": (request.fixed & ~(np.eye(n, dtype=bool) & request.unit_diagonal)).any(),
        "subject_to": request.sets,
        "min_eigenvalue": request.rank and request.floor,
    }
    for option in (option for option, given in refused.items() if given):
        raise ValueError(f"{name} cannot be honoured together with {option}")


def fit_loadings(request: Request, target: Target) -> tuple[Array, Array, dict[str, Any]]:
    """Return X, its loadings, and the other fields of the result."""
    columns = request.factors or request.rank or 0
    unit = binary_scale(math.sqrt(np.abs(target.T).max())) if not request.unit_diagonal else 1.0
    misfit, over = _Misfit(target, unit * unit), None
    if request.unit_diagonal:
        over = _Rows(math.sqrt(1 - request.floor), exactly=not request.factors)

    def matrix(L: Array) -> Array:
        X = gram(L * unit)
        if request.unit_diagonal:
            np.fill_diagonal(X, 1)
        return X

    def solve(start: Array, controls: Any) -> Result:
        oracle = Oracle(JointFunction(misfit.value_and_gradient), over)
        return run_solver(AutomaticSolver(tol=request.tol), oracle, start, controls)

    starts = list(_starts(target.T / unit / unit, min(columns, len(target.T)), over))
    if len(starts) > 1:
        quiet = replace(request.controls, max_iter=SCREENING, callback=None, progress=False)
        starts = [min((solve(start, quiet) for start in starts), key=lambda run: run.fun).x]
    result = solve(starts[0], request.controls.restated(matrix, misfit.shown))
    L = np.pad(_principal(result.x), ((0, 0), (0, columns - result.x.shape[1])))
    fields = {name: value for name, value in vars(result).items() if name not in ("x", "labels")}
    fields["history"] = replace(result.history, fun=misfit.shown(result.history.fun))
    if result.status is Status.CONVERGED:
        fields["message"] = "The loadings are a stationary point. Other starts may lead to others."
    return matrix(L), L * unit, fields


class _Misfit:
    """½ Σ W|LLᴴ − T|² over the entries that are not pinned, up to a constant and a factor."""

    def __init__(self, target: Target, unit: float) -> None:
        self._T = np.where(target.pinned, 0, target.T / unit)
        W = np.where(target.pinned, 0, target.W)
        self._hollow = bool(target.pinned[0, 0])
        self._W = None if (target.W[~target.pinned] == 1).all() else W
        # What is reported is affine in this function. Two matrices give that line.
        rest = 0.5 * inner(self._T, W * self._T)
        least, at_zero = target.value(target.T), target.value(target.T - unit * self._T)
        self._factor = (at_zero - least) / rest if rest else 1.0
        self._shift = least if self._W is not None else at_zero

    def value_and_gradient(self, L: Array) -> tuple[float, Array]:
        if self._W is not None:
            R = gram(L) - self._T
            pull = self._W * R
            return 0.5 * inner(R, pull), 2 * pull @ L
        # Without weights, no n×n matrix need be formed.
        pull, fitted = self._T @ L, L @ (adjoint(L) @ L)
        if self._hollow:
            fitted -= _squares(L) * L
        return inner(L, fitted / 2 - pull), 2 * (fitted - pull)

    def shown(self, value: Any) -> Any:
        """Return half the squared distance, for a value or an array of them."""
        return np.maximum(self._factor * value + self._shift, 0.0)[()]


@dataclass(frozen=True)
class _Rows(BuiltinSet):
    """The matrices whose rows have at most, or ``exactly``, the given length."""

    length: float
    exactly: bool

    @override
    def _project(self, x: Array) -> Array:
        if self.exactly:
            x = np.where(_squares(x), x, np.eye(1, x.shape[1]))
        return np.asarray(x * self._factors(x))

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        factors = self._factors(x)
        normals = x / np.sqrt(_squares(x) + TINY) * ((factors < 1) | self.exactly)
        return lambda V: factors * (V - normals * (V * normals.conj()).real.sum(-1, keepdims=True))

    @property
    @override
    def _convex(self) -> bool:
        return not self.exactly

    def _factors(self, x: Array) -> Array:
        factors = self.length / np.sqrt(_squares(x) + TINY)
        return np.asarray(factors if self.exactly else np.minimum(factors, 1))


def _squares(L: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", L, L.conj()).real[:, None])


def _starts(T: Array, columns: int, over: _Rows | None) -> Iterator[Array]:
    """Yield the principal components, and for a small matrix some seeded random loadings."""
    n, rng = len(T), np.random.default_rng(0)
    values, Q = scipy.linalg.eigh(T, subset_by_index=(n - columns, n - 1), check_finite=False)
    L = Q * np.sqrt(np.maximum(values, 0))
    lost = (values <= 0) | (_squares(L) < SHAKE**2 * (over is not None))
    yield L + SHAKE * lost * rng.normal(size=L.shape)
    for _ in range(STARTS - 1 if n <= SMALL and over is not None else 0):
        yield (rng.normal(size=L.shape) / math.sqrt(columns)).astype(L.dtype) + L / 4


def _principal(L: Array) -> Array:
    """Rotate the factors so that they are orthogonal, the strongest first, and mostly positive."""
    L = L @ np.linalg.eigh(adjoint(L) @ L).eigenvectors[:, ::-1]
    sums = L.sum(axis=0)
    return np.asarray(L * np.where(sums, np.sign(sums).conj(), 1))
