"""The projection onto a polyhedron in a weighted norm, which gives each variable its own unit."""

import contextlib

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import CONSISTENCY_TOL, EPS, PRODUCT_ROUNDING, ROUNDING_LEVEL, TINY
from spgm.numerics.dual_newton import SETTINGS, Rows, project_by_dual_newton
from spgm.numerics.jacobians import Face
from spgm.protocols import Array, ConvexSet
from spgm.result import InfeasibleError
from spgm.sets import base
from spgm.sets.affine import row_lengths
from spgm.sets.polyhedron import ActiveSet, Polyhedron


class WeightedProjection:
    """Projects real vectors in the norm ‖scale∘x‖. It keeps its multipliers, so it serves one run.

    The dual Newton method takes a few rows, and the active-set method takes the other cases. If the
    scales differ too widely for both, the Euclidean projection stands in, and ``failed`` is set.
    """

    def __init__(self, member: ConvexSet, rows: Rows, like: Array) -> None:
        self._member, self._shape = member, like.shape
        self._rows, self._bounds = rows, base.bounds(member, like)
        self._abs_A = np.abs(rows.A)
        self._y, self._lengths = np.zeros(len(rows.A)), np.ones(len(rows.A))
        self.failed = False

    @classmethod
    def onto(cls, member: ConvexSet | None, like: Array) -> "WeightedProjection | None":
        """Return the projection if the set has linear rows, and no far cheaper Euclidean one."""
        rows = base.linear_rows(member, like)
        if member is None or rows is None or not len(rows.A):
            return None
        is_general = base.is_composite(member) or isinstance(member, Polyhedron)
        affordable = is_general and like.size <= base.MAX_ROW_FORM_SIZE
        return cls(member, rows, like) if affordable or len(rows.A) <= SETTINGS.max_rows else None

    def rescale(self, scale: Array) -> None:
        """Restate the set for the variables ``scale``∘x, with rows of unit length."""
        A = self._rows.A / scale
        lengths = row_lengths(A)
        self._y, self._lengths = self._y * (lengths / self._lengths), lengths
        self._scaled = Rows(A / lengths[:, None], *(side / lengths for side in self._rows[1:]))
        self._scale, self._scaled_bounds = scale, (self._bounds[0] * scale, self._bounds[1] * scale)

    def project(self, x: Array) -> Array:
        """Return the nearest point. It meets the bounds exactly, and each row in its own units."""
        (lower, upper), (low, high) = self._bounds, self._scaled_bounds
        nearest, self.failed = x.clip(lower, upper), False
        self._face, self._active = Face(nearest == x), self._rows.lower == self._rows.upper
        if self.violation(nearest) <= PRODUCT_ROUNDING:
            return nearest
        v = x * self._scale
        z = self._by_dual_newton(v)
        z = self._by_active_set(v) if z is None else z
        if z is not None:
            nearest = np.where(z == v, x, z / self._scale).clip(lower, upper)
            nearest = np.where(z <= low, lower, np.where(z >= high, upper, nearest))
            if self.violation(nearest) <= CONSISTENCY_TOL:
                return nearest
        self.failed = True
        return self._member.project(x.reshape(self._shape)).ravel()

    def violation(self, x: Array) -> float:
        """Return the largest violation of a row, relative to that row's terms |A||x| + |b|.

        Terms that are zero have no relative error, so no entry counts as below the rounding of x.
        """
        A, lower, upper = self._rows
        image, sizes = A.dot(x), np.abs(x)
        nearest = image.clip(lower, upper)
        terms = self._abs_A.dot(sizes + EPS * sizes.max()) + np.abs(nearest) + TINY
        return float((np.abs(image - nearest) / terms).max())

    def jacobian(self) -> Face:
        """Return the Jacobian of the latest projection, in the scaled variables."""
        if self._face.normals is not None or not self._active.any():
            return self._face
        normals = self._scaled.A[self._active] * self._face.free
        normals /= row_lengths(normals)[:, None]
        if len(normals) > 1:
            _, sigma, normals = np.linalg.svd(normals, full_matrices=False)
            normals = normals[sigma > ROUNDING_LEVEL * sigma[0]] * self._face.free
        return Face(self._face.free, normals)

    def _by_dual_newton(self, v: Array) -> Array | None:
        if len(self._y) > SETTINGS.max_rows:
            return None
        (low, high), y = self._scaled_bounds, self._y
        found = project_by_dual_newton(v, low, high, self._scaled, y)
        # Multipliers that were far too large have cost v its digits.
        if y.any() and (found is None or norm(y) > 100 * (norm(found[1]) + norm(v))):
            found = project_by_dual_newton(v, low, high, self._scaled, np.zeros_like(y))
        if found is None:
            return None
        z, self._y = found
        self._face, self._active = Face((low <= z) & (z <= high)), self._active | (self._y != 0)
        return z

    def _by_active_set(self, v: Array) -> Array | None:
        if len(v) <= base.MAX_ROW_FORM_SIZE or not np.isfinite(self._bounds).any():
            with contextlib.suppress(InfeasibleError, RuntimeError):
                solved = ActiveSet(
                    *base.as_inequalities(self._scaled, self._scaled_bounds), v
                ).solve()
                self._face = Face(np.ones(len(v), bool), solved.Q.T)
                return solved.z
        return None
