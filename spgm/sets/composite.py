"""Sets that are made of pieces, and that the engine projects onto."""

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
from spgm.sets.base import BuiltinSet, Piece, offers_derivative
from spgm.sets.polyhedron import Polyhedron


class CompositeSet(BuiltinSet):
    """A subclass gives `_pieces`. If it is a polyhedron of modest size, the exact method serves."""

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
        if all(offers_derivative(member) for member, _ in self._pieces(x)):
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
            rows = self._inequalities(x)
            self._merged[x.shape] = None if rows is None else Polyhedron(*rows)
        return self._merged[x.shape]

    def _solve(self, x: Array) -> tuple[AffineMap, ALMStep, float]:
        """Return the engine's last step, the way from its vectors, and their unit."""
        x = in_common_type(parts := self._pieces(x), x)
        space = real_parametrisation(x)
        vector = space.adjoint(x)
        ones = np.ones(len(vector))

        def terms(unit: float) -> list[Constraint]:
            scaled = (Piece(member, space.then(to.in_units(unit))) for member, to in parts)
            return as_constraints(scaled, ones, unit)

        misses = (
            norm(np.sqrt(term.scaling) * (term.project(image := term.map(vector)).point - image))
            for term in terms(1.0)
        )
        unit = binary_scale(max([norm(x), *misses]))
        return space, project_by_alm(terms(unit), vector / unit), unit
