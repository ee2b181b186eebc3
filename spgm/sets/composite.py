"""Sets that are made of other sets, and projected onto by the augmented Lagrangian method."""

import contextlib
from functools import cached_property

import numpy as np
from typing_extensions import override

from spgm.core.linalg import Operator, binary_scale, norm
from spgm.numerics.affine_map import AffineMap, real_parametrisation
from spgm.numerics.alm.constraints import Constraint
from spgm.numerics.alm.iteration import ALMStep
from spgm.numerics.alm.projection import project_by_alm, projection_jacobian
from spgm.numerics.jacobians import one_by_one
from spgm.protocols import Array
from spgm.sets.alm_constraints import as_constraints, in_common_type
from spgm.sets.base import MAX_ROW_FORM_SIZE, BuiltinSet, as_inequalities, offers_derivative
from spgm.sets.polyhedron import Polyhedron


class CompositeSet(BuiltinSet):
    """A subclass gives its blocks. A polyhedron of modest size gets the active-set method."""

    _composite = True

    @override
    def _project(self, x: Array) -> Array:
        if (merged := self._polyhedron(x)) is not None:
            return merged._project(x)
        space, step, unit = self._solve(x)
        return space.forward(unit * step.point.x)

    @override
    def _derivative(self, x: Array, nearest: Array) -> Operator:
        if (merged := self._polyhedron(x)) is not None:
            return merged._derivative(x, nearest)
        if all(offers_derivative(member) for member, _ in self._constraint_blocks(x)):
            with contextlib.suppress(RuntimeError):
                space, step, _ = self._solve(x)
                J = projection_jacobian(step)
                return one_by_one(lambda v: space.forward(J(space.adjoint(v))), x)
        return super()._derivative(x, nearest)

    @cached_property
    def _merged(self) -> dict[tuple[int, ...], Polyhedron | None]:
        return {}

    def _polyhedron(self, x: Array) -> Polyhedron | None:
        if x.dtype.kind == "c":
            return None
        if x.shape not in self._merged:
            rows, limits, merged = self._linear_rows(x), self._bounds(x), None
            if rows is not None and (x.size <= MAX_ROW_FORM_SIZE or not np.isfinite(limits).any()):
                A, b = as_inequalities(rows, limits)
                # A row of zeros keeps A from being empty.
                merged = Polyhedron(np.r_[A, np.zeros((1, x.size))], np.r_[b, np.inf])
            self._merged[x.shape] = merged
        return self._merged[x.shape]

    def _solve(self, x: Array) -> tuple[AffineMap, ALMStep, float]:
        """Return the map from the ALM's vectors, its last step, and the unit of those vectors."""
        blocks = self._constraint_blocks(x)
        x = in_common_type(blocks, x)
        space = real_parametrisation(x)
        vector = space.adjoint(x)

        def constraints(unit: float) -> list[Constraint]:
            scaled = (block._replace(map=space.then(block.map.in_units(unit))) for block in blocks)
            return as_constraints(scaled, np.ones(len(vector)), unit)

        size = norm(x)
        for constraint in constraints(1.0):
            image = constraint.map(vector)
            residual = constraint.project(image).point - image
            size = max(size, norm(np.sqrt(constraint.scaling) * residual))
        unit = binary_scale(size)
        return space, project_by_alm(constraints(unit), vector / unit), unit
