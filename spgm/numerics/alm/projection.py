"""The nearest common point of several terms, and its derivative."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from typing_extensions import override

from spgm.core.driver import Counts, Halt
from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS, TINY
from spgm.numerics.alm.certificate import ROUNDING, Watch, relative_miss
from spgm.numerics.alm.constraints import Term
from spgm.numerics.alm.iteration import Step, newton_steps
from spgm.numerics.alm.newton_system import NewtonSolver
from spgm.numerics.alm.quadratic import ConvexQuadratic, Linear
from spgm.protocols import Array

# The point must meet the sets to this share of its size. The second figure will do once rounding
# in the sets' own projections has ended all progress.
AGREEMENT, NOISY_AGREEMENT = 2e-14, 1e-12
# It must also be the projection of a point that is this close to x, relatively.
BACKWARD_ERROR = 1e-11
# A wall so many times stiffer than the objective errs by as much as its rounding does.
RIGID, MOST_RIGID = 1e7, 1e12


class _Distance(ConvexQuadratic):
    """½‖z − x‖², without the constant, which would drown the rest if x is far."""

    def __init__(self, x: Array) -> None:
        self.x, self.size, self.diagonal = x, len(x), np.ones(len(x))

    @override
    def evaluate(self, z: Array) -> tuple[float, Array]:
        return inner(z, z / 2 - self.x), z - self.x

    @override
    def product(self, V: Array) -> Array:
        return V

    @override
    def convexity(self) -> float:
        return 1.0


@np.errstate(all="ignore")
def nearest_common(terms: Sequence[Term], x: Array) -> Step:
    """Return the step that ends at the projection of x, for terms of unit stiffness."""
    watch = Watch()
    try:
        for step in newton_steps(_Distance(x), terms, x, Counts()):
            z, pairs = step.point.x, list(zip(terms, step.point.contacts, strict=True))
            negligible = ROUNDING * norm(z) + EPS * EPS * norm(x)
            misses = (relative_miss(term, z, c.miss, negligible, 0.0) for term, c in pairs)
            miss, size = max(misses, default=0.0), norm(z) + TINY
            error = norm(step.point.residual) / max(norm(x), size)
            if error <= BACKWARD_ERROR and miss <= NOISY_AGREEMENT:
                # A large offset makes a miss look small that is large beside z.
                way = sum(norm(np.sqrt(term.stiffness) * c.miss) for term, c in pairs) / size
                if way <= AGREEMENT or watch.has_settled(step, way):
                    break
            watch.see(step, max(miss, error), miss <= NOISY_AGREEMENT)
    except Halt as halt:
        raise RuntimeError(f"the projection did not converge. {halt.message}") from None
    return step


def common_derivative(step: Step) -> Linear:
    """Return the derivative of the projection, which is Newton's inverse between rigid walls."""
    now, point = step.lagrangian, step.point
    sigma = min(RIGID * max(norm(point.force) / (norm(point.x) + TINY), 1), MOST_RIGID)
    normals = [contact.normal for contact in point.contacts]
    now = replace(now, multipliers=normals, sigmas=np.full(len(normals), sigma))
    walls, _ = now.linearise(point, now.touch([contact.nearest for contact in point.contacts]))
    return NewtonSolver(now.q).inverse([wall for wall in walls if wall], now.tether)
