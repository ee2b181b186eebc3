"""Linear inequalities, by the dual active-set method of Goldfarb and Idnani (1983)."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dtrtrs
from typing_extensions import override

from spgm.core import labels
from spgm.core.linalg import Operator, norm
from spgm.core.linear_map import LinearMap
from spgm.core.tolerances import CONSISTENCY_TOL, EPS, PRODUCT_ROUNDING
from spgm.numerics.affine_map import matrix_map
from spgm.numerics.dual_newton import Rows
from spgm.numerics.jacobians import Face
from spgm.protocols import Array
from spgm.result import InfeasibleError
from spgm.sets.affine import as_vector, refine, tangent_part, unit_rows
from spgm.sets.base import UNCOUPLED, BuiltinSet, ConstraintBlock, parameter
from spgm.sets.box import Box

MAX_STEPS_PER_ROW = 50
"""The method is finite, and takes a few steps for each row. This many would mean that it cycles."""


class Polyhedron(BuiltinSet):
    """The real points with Ax ≤ b, where x is read as one vector.

    The projection ends after finitely many steps. It meets each row to rounding, relative to that
    row's own terms |A||x| + |b|.

    Examples
    --------
    >>> Polyhedron([[1, 1], [1, -1]], [1, 1]).project([5, 1]).round(12) + 0
    array([1., 0.])
    """

    _real_only = True

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A, self.b = parameter("A", A, real=True), parameter("b", b, real=True, infinite=True)
        self.axes = labels.of_system(A, b)
        rows, sides = unit_rows(self.A, self.b)
        infeasible = (sides == -math.inf) | ((sides < 0) & ~rows.any(axis=1))
        if infeasible.any():
            raise InfeasibleError(f"the set is empty: no point meets row {infeasible.argmax()}")
        self._rows, self._sides = rows[sides < math.inf], sides[sides < math.inf]
        self._project(np.zeros(rows.shape[1]))  # Refuse an empty set now.

    @override
    def _project(self, x: Array) -> Array:
        return ActiveSet(self._rows, self._sides, as_vector(self.A, x)).solve().z.reshape(x.shape)

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        Q = ActiveSet(self._rows, self._sides, as_vector(self.A, x)).solve().Q
        return Face(np.ones(x.shape, bool), Q.T)

    @override
    def _constraint_blocks(self, x: Array) -> list[ConstraintBlock]:
        as_vector(self.A, x)
        if not len(self._rows):
            return []
        affine = matrix_map(LinearMap("A", self._rows), x.shape, -self._sides)
        return [ConstraintBlock(Box(-math.inf, 0), affine)]

    @override
    def _coupled_groups(self, x: Array) -> Array:
        shared = np.count_nonzero(self._rows, axis=1) > 1
        return np.where(self._rows[shared].any(axis=0), 0, UNCOUPLED)

    @override
    def _linear_rows(self, x: Array) -> Rows:
        as_vector(self.A, x)
        return Rows(self._rows, np.full(len(self._sides), -math.inf), self._sides)


class ActiveSet:
    """The projection z of x onto Az ≤ b, for unit rows.

    Throughout, z is the projection onto the active rows, whose multipliers are ≥ 0 and whose
    transpose has the factors Q and R.
    """

    def __init__(self, A: Array, b: Array, x: Array) -> None:
        self.A, self.b, self.z = A, b, x.copy()
        self.active: list[int] = []
        self.multipliers, self.Q, self.R = np.empty(0), np.empty((len(x), 0)), np.empty((0, 0))

    def solve(self) -> "ActiveSet":
        """Enforce the most violated row, until none is left."""
        abs_A = np.abs(self.A)
        implied: list[int] = []
        for _ in range(MAX_STEPS_PER_ROW * len(self.A) + 1):
            excess = self.A @ self.z - self.b - PRODUCT_ROUNDING * (abs_A @ np.abs(self.z))
            excess[self.active + implied] = 0.0
            if not (excess > 0).any():
                return self
            worst = int(excess.argmax())
            implied = [] if self._enforce(worst) else [*implied, worst]
        raise RuntimeError("the projection onto the polyhedron did not converge: its rows cycle")

    def _enforce(self, row: int) -> bool:
        """Make a violated row active. Return False if the active rows imply it already."""
        a, multiplier = self.A[row], 0.0
        while True:
            # a = direction + Σ coefficients·(active rows), with the direction along the face.
            components, direction = a @ self.Q, tangent_part(self.Q, a)
            coefficients = self._solve(components)
            excess, length = float(a @ self.z - self.b[row]), norm(direction)
            terms = 1 + float(np.abs(coefficients).sum())
            independent = length > PRODUCT_ROUNDING * terms
            if not (independent or multiplier):
                sides = abs(self.b[row]) + np.abs(coefficients) @ np.abs(self.b[self.active])
                involved = np.abs(a) + np.abs(coefficients) @ np.abs(self.A[self.active])
                rounding = PRODUCT_ROUNDING * (involved @ np.abs(self.z) + EPS * norm(self.z))
                if excess <= terms * rounding + CONSISTENCY_TOL * sides:
                    return False
            full = max(excess, 0.0) / length**2 if independent else math.inf
            falling = np.flatnonzero(coefficients > PRODUCT_ROUNDING * terms)
            limits = self.multipliers[falling] / coefficients[falling]
            step = min(full, limits.min(initial=math.inf))
            if step == math.inf:
                raise InfeasibleError(
                    "the set is empty: its linear constraints contradict each other"
                )
            if independent:
                self.z -= step * direction
            self.multipliers = np.maximum(self.multipliers - step * coefficients, 0.0)
            multiplier += step
            if step == full:
                self._add(row, multiplier, direction / length, np.append(components, length))
                return True
            self._drop(int(falling[limits.argmin()]))

    def _add(self, row: int, multiplier: float, normal: Array, column: Array) -> None:
        self.active.append(row)
        self.multipliers = np.append(self.multipliers, multiplier)
        R = np.zeros((len(column), len(column)))
        R[:-1, :-1], R[:, -1] = self.R, column
        self.Q, self.R = np.column_stack([self.Q, normal]), R
        # Put z on the face anew, or it would keep the rounding error of a distant x.
        self.z = self.Q @ self._solve(self.b[self.active], transposed=True) + tangent_part(
            self.Q, self.z
        )
        A, b = self.A[self.active], self.b[self.active]
        self.z = refine(
            self.z, A, b, lambda residual: self.Q @ self._solve(residual, transposed=True)
        )

    def _drop(self, place: int) -> None:
        del self.active[place]
        self.multipliers = np.delete(self.multipliers, place)
        Q, R = scipy.linalg.qr_delete(self.Q, self.R, place, which="col", check_finite=False)
        self.Q, self.R = Q[:, : len(self.active)], R[: len(self.active)]

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        return np.asarray(dtrtrs(self.R, right, trans=transposed)[0]) if self.active else right
