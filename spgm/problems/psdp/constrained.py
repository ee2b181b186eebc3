"""PSDP with a weight for each entry, or over further sets."""

import math
from dataclasses import replace

import numpy as np

from spgm.core.driver import Controls, Run
from spgm.core.linalg import adjoint, fill_zeros, hermitian, shifted
from spgm.core.tolerances import EPS
from spgm.numerics.alm.certificate import Solution
from spgm.problems.constrained.misfit import BalancedMisfit, Misfit
from spgm.problems.constrained.region import Region
from spgm.problems.psdp.certified import solve_certified
from spgm.problems.psdp.data import Data
from spgm.problems.psdp.reduction import numerical_rank
from spgm.problems.streaming import compress_samples
from spgm.protocols import Array, ConvexSet
from spgm.result import PSDPResult

# Weights that agree so closely with a product wᵢvⱼ are one.
PRODUCT = 16 * EPS
# Weights of the rows that differ by less than this cannot cost A its numerical rank.
HARMLESS = 100.0


def solve_subject_to(
    data: Data,
    sets: list[ConvexSet],
    diagonal: bool,
    x0: Array | None,
    tol: float,
    controls: Controls,
) -> PSDPResult:
    """Run the engine on the entries of X, in which the sets are stated."""
    A, B, n = data.A, data.B, len(data.A)
    if data.weights is None and A.shape[1] > 4 * n:
        A, B = compress_samples(A, B)
    region = Region(
        np.zeros((n, n), np.result_type(A, B)),
        sets,
        data.floor,
        symmetric=data.symmetric,
        pinned=~np.eye(n, dtype=bool) if diagonal else None,
        unit=data.X_unit,
    )
    start = None if x0 is None else shifted(x0, data.floor)
    start = hermitian(start) if start is not None and data.symmetric else start
    run = region.minimise(Misfit(region.entries, A, B, data.weights), start, tol, controls)
    return _measured(data, region.matrix(run.final.point), run, region.rank(run.final.point))


def solve_weighted(data: Data, x0: Array | None, tol: float, controls: Controls) -> PSDPResult:
    """Move a weight for each channel and each sample into the data. Often none are left.

    With D = diag(w), the matrix DXD is PSD when X is, and fits DB from D⁻¹A.
    """
    assert data.weights is not None
    rows, columns, rest = _factors(data.weights)
    A, B = data.A / rows * columns, data.B_above_floor() * rows * columns
    is_product = np.abs(rest - 1).max(where=columns > 0, initial=0) <= PRODUCT
    fast = is_product and (rows.max() < HARMLESS * rows.min() or _rank(A) >= _rank(A * rows))
    inner = Data(A, B, symmetric=data.symmetric)
    scale = rows * rows.T

    def outer(X: Array) -> Array:
        return shifted(inner.lift(X) / scale, data.floor)

    start = None if x0 is None else inner.lower(x0 * scale)
    controls = controls.restated(outer, inner.lift_value)
    if fast:
        result = solve_certified(inner, start, tol, controls)
    else:
        inner.weights = rest
        result = _solve_balanced(inner, start, tol, controls)
    return replace(inner.restore(result), x=outer(result.x))


def _factors(weights: Array) -> tuple[Array, Array, Array]:
    """Return a column w, a row v, and the weights over wᵢvⱼ."""
    rows = fill_zeros(weights.max(axis=1, keepdims=True))
    for _ in range(2):
        columns = (weights / rows).mean(axis=0)
        rows = fill_zeros((weights / fill_zeros(columns)).sum(axis=1, keepdims=True))
        rows /= np.count_nonzero(columns)
    return rows, columns, weights / rows / fill_zeros(columns)


def _rank(A: Array) -> int:
    return numerical_rank(np.linalg.svdvals(A), len(A))


def _solve_balanced(data: Data, x0: Array | None, tol: float, controls: Controls) -> PSDPResult:
    """Run the engine in the variable of the fast path, where the curvature is even."""
    assert data.weights is not None
    A, n = data.A, len(data.A)
    U, sigma, _ = np.linalg.svd(A, full_matrices=n > A.shape[1])
    r = numerical_rank(sigma, n)
    root = np.sqrt(np.r_[sigma[:r], np.full(n - r, sigma[r - 1] or 1.0)])
    P, known = U / root, np.zeros((n, n), np.result_type(A, data.B))
    region = Region(known, symmetric=data.symmetric)
    q = BalancedMisfit(region.entries, P, A, data.B, data.weights, r)

    def unbalanced(Y: Array) -> Array:
        X: Array = P @ Y @ adjoint(P)
        return hermitian(X) if data.symmetric else X

    start, multipliers = None, None
    if x0 is not None:
        start = adjoint(U * root) @ (hermitian(x0) if data.symmetric else x0) @ (U * root)
        pull = q.evaluate(region.entries.of(start))[1] / region.entries.curvatures(np.ones((n, n)))
        multipliers = [-hermitian(region.entries.map(pull))]
    run = region.minimise(q, start, tol, controls.restated(unbalanced), multipliers=multipliers)
    X = unbalanced(region.matrix(run.final.point))
    return _measured(data, X, run, region.rank(run.final.point))


def _measured(data: Data, X: Array, run: Run[Solution], rank: int) -> PSDPResult:
    """Return the result, with the objective measured on the data."""
    found, residual = run.final.point, data.residual(X)
    fun = 0.5 * residual**2
    gap = None if found.gap is None else min(found.gap + abs(fun - found.fun), fun)
    return PSDPResult(**run.fields(fun=fun), x=X, residual=math.sqrt(2 * fun), gap=gap, rank=rank)
