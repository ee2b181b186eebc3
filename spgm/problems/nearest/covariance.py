"""A covariance matrix, repaired through its correlations."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import override

from spgm.core import labels
from spgm.core.linalg import adjoint, hermitian
from spgm.core.tolerances import INPUT_ROUNDING
from spgm.numerics.affine_map import AffineMap
from spgm.numerics.nearest_psd import VALID
from spgm.problems.constrained.feasible_set import check_bounds, common_bounds, is_box
from spgm.problems.nearest.repair import repair
from spgm.problems.nearest.target import Request
from spgm.protocols import Array, ConvexSet
from spgm.result import InfeasibleError, NearestResult
from spgm.sets.base import ConstraintBlock, constraint_blocks
from spgm.sets.box import Box
from spgm.sets.composite import CompositeSet


def repair_covariance(request: Request) -> NearestResult:
    """Return the result in the units of C, without labels."""
    C, H = request.G, request.H
    units = _Standardisation(C, request.fixed)
    inner = replace(
        request,
        G=units.correlations,
        H=None if H is None else H[units.kept],
        fixed=request.fixed[units.kept],
        sets=units.sets_for_correlations(request.sets) if request.sets else [],
        controls=request.controls.restated(units.covariances),
    )
    # Errors must name the entries of C, and not those of the correlations.
    with labels.in_errors((units.varying, units.varying), "G", "X", called="the correlation of C"):
        result = repair(inner)
    X, loadings = units.covariances(result.x), result.loadings
    if loadings is not None:
        loadings = np.zeros((len(C), loadings.shape[1]), loadings.dtype)
        loadings[units.varying] = result.loadings
    message = result.message
    if message == VALID and not np.array_equal(X, C):
        message = "The correlations are valid. Variables without variance lost their covariances."
    return replace(
        result, x=X, message=message, given=C, loadings=loadings, deviations=units.deviations
    )


class _Standardisation:
    """The maps between C and the correlations Cᵢⱼ/√(CᵢᵢCⱼⱼ) of its variables that vary."""

    def __init__(self, C: Array, fixed: Array) -> None:
        variances = C.diagonal().real
        bad = ~(variances >= 0) | (abs(C.diagonal().imag) > INPUT_ROUNDING * variances)
        if bad.any():
            i = int(bad.argmax())
            raise ValueError(
                f"a variance must be known and at least 0, but C[{i}, {i}] is {C[i, i]:g}"
            )
        self._C, self.deviations = C, np.sqrt(variances)
        # Of a matrix without any variance one variable stays, and is multiplied by zero.
        self.varying = np.flatnonzero(variances) if variances.any() else np.arange(1)
        self.kept: Any = (..., *np.ix_(self.varying, self.varying))
        self._scale = np.outer(self.deviations, self.deviations)[self.kept]
        self.correlations = C[self.kept] / np.where(self._scale, self._scale, 1)
        np.fill_diagonal(self.correlations, 1)
        constant = ~np.outer(variances > 0, variances > 0)
        if (conflicts := constant & fixed & (C != 0)).any():
            i, j = np.argwhere(conflicts)[0]
            raise InfeasibleError(
                f"C[{i}, {j}] is fixed at {C[i, j]:g}, but its variable has no variance"
            )
        self._fixed = constant | fixed | fixed.T | np.eye(len(C), dtype=bool)
        self._known = np.where(constant, 0, np.where(fixed, C, adjoint(C)))
        np.fill_diagonal(self._known, variances)
        self._bounds: tuple[Array, Array] | None = None

    def covariances(self, R: Array) -> Array:
        """Return the matrix with these correlations. What has not moved keeps every digit."""
        X, given = np.zeros(self._C.shape, R.dtype), self._C[self.kept]
        same = (self.correlations == R) & (adjoint(given) == given)
        X[self.kept] = np.where(same, given, R * self._scale)
        known = np.where(adjoint(self._known) == self._known, self._known, hermitian(self._known))
        X = np.where(self._fixed, known, X)
        return X if self._bounds is None else X.clip(*self._bounds)

    def sets_for_correlations(self, sets: list[ConvexSet]) -> list[ConvexSet]:
        """Return the sets for the correlations."""
        C = np.nan_to_num(self._C)
        blocks = [block for member in sets for block in constraint_blocks(member, C)]
        to_units = AffineMap(self._forward, lambda Y: Y[self.kept] * self._scale, selects=False)
        others = [b._replace(map=to_units.then(b.map)) for b in blocks if not is_box(b)]
        restated: list[ConvexSet] = [_BlockSet(others)] if others else []
        if boxes := [block.member for block in blocks if is_box(block)]:
            self._bounds = lower, upper = common_bounds(boxes, C, symmetric=True)
            check_bounds(lower, upper, self._known, self._fixed)
            free, scale = ~self._fixed[self.kept], np.where(self._scale, self._scale, 1)
            lower, upper = lower[self.kept] / scale, upper[self.kept] / scale
            restated.append(Box(np.where(free, lower, -math.inf), np.where(free, upper, math.inf)))
        return restated

    def _forward(self, R: Array) -> Array:
        X = np.zeros(R.shape[:-2] + self._C.shape, R.dtype)
        X[self.kept] = R * self._scale
        return X


class _BlockSet(CompositeSet):
    """A set that is given by its constraint blocks."""

    def __init__(self, blocks: list[ConstraintBlock]) -> None:
        self._blocks = blocks

    @override
    def _constraint_blocks(self, x: Array) -> list[ConstraintBlock]:
        return self._blocks
