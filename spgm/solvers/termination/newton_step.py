"""Newton's step along the face of a point, by conjugate gradients on differences of gradients."""

import math
from typing import NamedTuple

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import EPS
from spgm.protocols import Array
from spgm.solvers.termination.local_model import Neighbourhood

# Along a direction whose curvature does not show, f may go on falling for this share of x.
FAR = 0.1
# A direction is new if this share of it is left before its probe, and the second share after it.
NEW, STILL_NEW = 1e-7, 1e-2
# A straight probe climbs the wall of a bent valley, which looks like a relative curvature of its
# length squared. One within this factor of that is measured again, by a probe so much longer.
FAINT, LONGER = 100.0, 4.0
# An f below this share of its terms may be nothing but their rounding.
CANCELLED = 10 * EPS


class NewtonStep(NamedTuple):
    """Newton's step within the directions that were probed."""

    step: Array
    doubt: Array
    """How far the errors of finite differences could move it."""
    decrease: float
    """How far f may yet fall."""
    downward: Array | None
    """The direction of most negative curvature."""
    singular: bool
    """Whether some direction showed no curvature."""
    complete: bool
    """Whether the directions span the face."""


def newton_step(near: Neighbourhood, probes: int) -> NewtonStep:
    """Probe every direction of the face if they are at most ``probes``, or else a third as many."""
    dimension = np.count_nonzero(near.tangent(near.random()))
    basis, complete = _ConjugateBasis(near), bool(dimension <= probes)
    inverse = np.where(
        near.terms, near.size / np.where(near.response, near.response, near.terms), 0
    )
    rounding = 4 * EPS * near.terms + near.errors
    # A slope below the rounding of its terms may be real, and matter, unless f is as small.
    lost = abs(near.point.fun) <= CANCELLED * near.energy and near.exact
    step, variance, residual = np.zeros_like(near.x), np.zeros_like(near.x), near.residual
    decrease, downward, deepest, singular = 0.0, None, 0.0, False
    for _ in range(dimension if complete else math.ceil(probes / 3)):
        along = near.tangent(residual)
        pair = basis.probe(-inverse * along) if (np.abs(along) > rounding).any() else None
        if pair is None and complete:
            pair = basis.probe(near.random())
        if pair is None:
            break
        s, y, bend = pair
        slope = float(residual @ s)
        blur, doubt = norm(rounding * s), 0.0 if near.exact else norm(near.errors * s)
        faint = abs(bend) <= blur + FAINT * near.length**3 * norm(near.terms * s)
        if flat := faint and not basis.confirms(pair):
            singular, bend = True, max(abs(bend), blur) or 1.0
            slope *= not (lost and abs(slope) <= blur)
            decrease += (abs(slope) + doubt) * FAR / near.length
        else:
            residual = residual - slope / bend * y
            decrease += (abs(slope) + doubt) / abs(bend) * (abs(slope) + doubt) / 2
        stretch = FAR / near.extent(s)
        if (depth := bend * stretch * stretch) < deepest:
            downward, deepest = math.copysign(stretch, -slope) * s, depth
        step -= slope / abs(bend) * s
        variance += (doubt / bend * s) ** 2
        basis.add(pair, flat)
    return NewtonStep(step, np.sqrt(variance), decrease, downward, singular, complete)


class _Pair(NamedTuple):
    """A step s, the change y in the residual, and the better of two estimates of ⟨s, y⟩."""

    s: Array
    y: Array
    bend: float


class _ConjugateBasis:
    """Steps s that are conjugate to each other, with their changes y in the gradient.

    The Hessian cannot tell a step from a flat one, so later steps are orthogonal to those instead.
    """

    def __init__(self, near: Neighbourhood) -> None:
        self._near = near
        self._S = self._Y = self._flat = np.empty((0, len(near.x)))
        self._bends = np.empty(0)

    def add(self, pair: _Pair, flat: bool) -> None:
        s, y, bend = pair
        if flat:
            self._flat = np.vstack([self._flat, s / self._near.size / norm(s / self._near.size)])
        else:
            self._S, self._Y = np.vstack([self._S, s]), np.vstack([self._Y, y])
            self._bends = np.append(self._bends, bend)

    def confirms(self, pair: _Pair) -> bool:
        """Tell whether a longer probe finds the same curvature, as on a straight valley floor."""
        if not pair.bend or (longer := self.probe(pair.s, LONGER)) is None:
            return False
        stretch = self._near.extent(longer.s) / self._near.extent(pair.s)
        return 0.5 < longer.bend / pair.bend / stretch**2 < 2

    def probe(self, v: Array, factor: float = 1.0) -> _Pair | None:
        """Return the pair for the part of v that is new, if there is one."""
        near, whole = self._near, self._near.extent(v)
        v = near.tangent(v)
        v = v - (self._Y @ v / self._bends) @ self._S
        if len(self._flat):
            v -= (self._flat @ (v / near.size)) @ self._flat * near.size
        if not (extent := near.extent(v)) > NEW * whole:
            return None
        v *= factor * near.length / extent
        if (probe := near.linear_probe(v) or near.linear_probe(-v)) is None:
            return None
        # The errors of the earlier probes left v not quite conjugate. Its own y shows by how much.
        shares = self._S @ probe.y / self._bends
        s, y = probe.s - shares @ self._S, probe.y - shares @ self._Y
        return _Pair(s, y, float(s @ probe.y)) if near.extent(s) > STILL_NEW * near.length else None
