"""From blocks of constraints to the constraints of the ALM, each in the units of the objective."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from spgm.core import validation
from spgm.core.linalg import fill_zeros
from spgm.numerics.affine_map import IDENTITY, AffineMap
from spgm.numerics.alm.constraints import Constraint, Projection
from spgm.numerics.alm.psd_constraint import ScaledCone
from spgm.numerics.alm.quadratic import row_norms
from spgm.protocols import Array, ConvexSet
from spgm.sets import base
from spgm.sets.base import ConstraintBlock
from spgm.sets.psd import PSDCone

CONSTANT_ROW_RATIO = 1e-12
"""Among coupled entries of Lx + b, one whose row of L is this much shorter counts as constant."""


def as_constraints(
    blocks: Iterable[ConstraintBlock], diagonal: Array, unit: float = 1.0
) -> list[Constraint]:
    """Return the constraints ``unit``·(Lx + b) ∈ C, for a Hessian with the given diagonal."""
    constraints = []
    for member, affine in blocks:
        curvature = _curvature(affine, diagonal**-0.5)
        groups = base.coupled_groups(member, curvature).reshape(curvature.shape)
        if not affine.selects:
            coupled = groups != base.UNCOUPLED
            least = curvature.min(where=coupled & (curvature > 0), initial=np.inf)
            curvature[coupled & (curvature * CONSTANT_ROW_RATIO**2 > least)] = 0
        if base.is_builtin(member) and isinstance(member, PSDCone):
            validation.matrix("x", curvature, square=True)
            cone = ScaledCone(member.min_eigenvalue / unit, curvature)
            constraints.append(
                Constraint(affine, cone.project, cone.weights, cone.project_smoothly)
            )
            continue
        scaling = fill_zeros(curvature)
        for group in range(groups.max() + 1):  # The projection is Euclidean within each group.
            scaling[groups == group] = scaling[groups == group].mean()
        constraints.append(Constraint(affine, partial(_project, member, unit), scaling))
    return constraints


def in_common_type(blocks: Iterable[ConstraintBlock], x: Array) -> Array:
    """Return x, made complex if it is to lie in a set that projects it to a complex point."""
    direct = (base.project_onto(member, x) for member, affine in blocks if affine is IDENTITY)
    return x.astype(complex) if x.dtype.kind != "c" and any(map(np.iscomplexobj, direct)) else x


def _curvature(affine: AffineMap, units: Array) -> Array:
    """Return 1/diag(L·diag(``units``)²·Lᵀ), or zero for an entry of Lx + b that is constant."""
    if affine.selects:
        norms = np.abs(affine.forward(units))
    else:
        norms = row_norms(lambda z: affine.forward(units * z), len(units), np.random.default_rng(0))
    return np.asarray(np.divide(1, norms * norms, where=norms > 0, out=np.zeros(norms.shape)))


def _project(member: ConvexSet, unit: float, u: Array) -> Projection:
    point = unit * u
    nearest = base.project_onto(member, point)
    if np.array_equal(nearest, point):
        return Projection(u, lambda: None)
    return Projection(nearest / unit, lambda: base.derivative(member, point, nearest))
