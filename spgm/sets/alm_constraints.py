"""From the pieces of sets to the terms of the engine, each in the units of the objective."""

from collections.abc import Callable, Iterable

import numpy as np

from spgm.core import validation
from spgm.core.linalg import fill_zeros
from spgm.numerics.affine_map import IDENTITY, AffineMap
from spgm.numerics.alm.constraints import Constraint, Projection
from spgm.numerics.alm.psd_constraint import ScaledCone
from spgm.numerics.alm.quadratic import row_norms
from spgm.protocols import Array, ConvexSet
from spgm.sets.base import ALONE, Piece, blocks, derivative, is_builtin, project_onto
from spgm.sets.psd import PSDCone

# Among entries that share a unit, one that moves this much less than another moves by rounding.
FIXED = 1e-12


def as_constraints(parts: Iterable[Piece], diagonal: Array, unit: float = 1.0) -> list[Constraint]:
    """Return a term for each piece, for an objective with this curvature along each unknown.

    It is ``unit`` times each image that must lie in the set.
    """
    terms = []
    for member, to in parts:
        stiffness = _stiffness(to, diagonal**-0.5)
        if not to.selects:
            mixed = (blocks(member, stiffness) != ALONE).reshape(stiffness.shape)
            softest = stiffness.min(where=mixed & (stiffness > 0), initial=np.inf)
            stiffness[mixed & (stiffness * FIXED**2 > softest)] = 0
        if is_builtin(member) and isinstance(member, PSDCone):
            validation.matrix("x", stiffness, square=True)
            cone = ScaledCone(member.min_eigenvalue / unit, stiffness)
            terms.append(Constraint(to, cone.project, cone.weights, cone.project_smoothly))
        else:
            terms.append(
                Constraint(to, _projector(member, unit), _shared(member, fill_zeros(stiffness)))
            )
    return terms


def in_common_type(parts: Iterable[Piece], x: Array) -> Array:
    """Return x, made complex if it is to lie in a set that projects it to a complex point."""
    direct = (project_onto(member, x) for member, to in parts if to is IDENTITY)
    return x.astype(complex) if x.dtype.kind != "c" and any(map(np.iscomplexobj, direct)) else x


def _stiffness(to: AffineMap, scale: Array) -> Array:
    """Return the curvature of the objective along each entry of an image; zero if that is fixed."""
    if to.selects:
        give = np.abs(to.forward(scale))
    else:
        give = row_norms(lambda z: to.forward(scale * z), len(scale), np.random.default_rng(0))
    return np.asarray(np.divide(1, give * give, where=give > 0, out=np.zeros(give.shape)))


def _shared(member: ConvexSet, stiffness: Array) -> Array:
    """Give the entries that a set mixes their mean stiffness, since its projection is Euclidean."""
    numbers, flat = blocks(member, stiffness), stiffness.ravel()
    for block in range(numbers.max() + 1):
        flat[numbers == block] = flat[numbers == block].mean()
    return flat.reshape(stiffness.shape)


def _projector(member: ConvexSet, unit: float) -> Callable[[Array], Projection]:
    def project(u: Array) -> Projection:
        nearest = project_onto(member, given := unit * u)
        if np.array_equal(nearest, given):
            return Projection(u, lambda: None)
        return Projection(nearest / unit, lambda: derivative(member, given, nearest))

    return project
