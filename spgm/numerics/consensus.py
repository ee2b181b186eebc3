"""The nearest common point of convex sets that are known only by their projections."""

import math
from collections.abc import Sequence

import numpy as np

from spgm.core.linalg import binary_scale, inner, norm
from spgm.core.tolerances import EPS
from spgm.numerics.anderson import Anderson
from spgm.protocols import Array, ConvexSet

# The sets' points must agree to this share of their size; the answer's error is a multiple of it.
# The second figure will do once rounding in the sets' own projections has ended all progress.
AGREEMENT, NOISY_AGREEMENT = 2e-14, 1e-12
# The answer must also be the projection of a point that is this close to x, relatively.
BACKWARD_ERROR = 1e-11
MAX_ITER = 50_000
# The penalty is reviewed at most this often, and changed if it is off by more than this factor.
REVIEW, IMBALANCE = 25, 5.0
# Multipliers grow without end if the sets only touch. The penalty follows them up to this many ‖x‖.
LONGEST = 1e6
# Sets count as disjoint when a common point would provably lie this many times their size away.
REMOTE = 1e6
# A leap is at most this share of the points' size, and is undone if the update grows this much.
LEAP, GROWTH = 0.3, 1.2
# Updates that agree this closely show a straight run towards another face of a polyhedron.
DRIFT = 1e-6


def reconcile(sets: Sequence[ConvexSet], x: Array, max_iter: int = MAX_ITER) -> Array:
    """Minimise ½‖z − x‖² over the first set, subject to z = Yᵢ with Yᵢ in each other set.

    This is Douglas–Rachford splitting, with the multipliers ρ(Mᵢ − Yᵢ). At a fixed ρ, as in
    Dykstra's method, the number of steps grows with the distance of x. Here ρ keeps M − Y about
    as long as z, wherever x is.
    """
    first, *others = sets
    starts = np.array([member.project(x) for member in sets])
    M, rho, mixer = np.array([starts[0]] * len(others)), 1.0, _Mixer(norm(starts))
    review, last_gap, x_norm = REVIEW, math.inf, norm(x)
    for iteration in range(max_iter):
        Y = np.array([other.project(m) for other, m in zip(others, M, strict=True)])
        z = first.project((x + rho * (2 * Y - M).sum(axis=0)) / (1 + rho * len(others)))
        gap, size = norm(z - Y), max(norm(Y), norm(z), EPS**2 * x_norm)
        reach, stuck = max(x_norm, size), iteration == review and gap > last_gap / 2
        agreement = NOISY_AGREEMENT if stuck else AGREEMENT
        if gap <= agreement * size and rho * gap <= BACKWARD_ERROR * reach:
            return z
        if iteration == review:
            review, last_gap = iteration + max(REVIEW, iteration // 10), gap
            _refuse_if_apart(first, others, z)
            balanced = min(max(rho * norm(M - Y), reach), LONGEST * reach) / size
            if not 1 / IMBALANCE < balanced / rho < IMBALANCE:
                M, rho, mixer = Y + (M - Y) * (rho / balanced), balanced, _Mixer(size)
                last_gap = math.inf
                continue
        M = mixer.advance(M, z - Y, size)
    raise RuntimeError(
        "the projection onto the intersection did not converge: the sets' points still differ by "
        f"{gap / size:.1e} of their size. The sets may be disjoint, only touch, or not be convex."
    )


def _refuse_if_apart(first: ConvexSet, others: list[ConvexSet], z: Array) -> None:
    """Raise if one round of alternating projections from z yields separating hyperplanes."""
    Y = np.array([other.project(z) for other in others])
    back, size = first.project(Y.mean(axis=0)), max(norm(z), norm(Y)) or 1.0
    # The sets' variational inequalities add up to ⟨z − back, back − w⟩ ≥ margin for a common w.
    margin = inner((z - Y) / size, (back - Y) / size) / len(others)
    if margin > REMOTE * (norm(z - back) / size + EPS):
        raise ValueError(f"the intersection is empty: its sets stay {norm(z - Y):.3g} apart")


class _Mixer:
    """Anderson's acceleration within a trust region, which the kinks of projections call for."""

    def __init__(self, size: float) -> None:
        self._unit = binary_scale(size)  # Anderson's method squares its input.
        self._anderson = Anderson()
        self._last: tuple[Array, Array] | None = None
        self._radius, self._leap = math.inf, 0.0

    def advance(self, M: Array, update: Array, size: float) -> Array:
        """Return the point to visit after M."""
        last, image, length = self._last, M + update, norm(update)
        if last and self._leap and length > GROWTH * norm(last[1]):
            self._anderson, self._radius, self._leap = Anderson(), self._leap / 4, 0.0
            return last[0]
        self._last = image, update
        self._radius = min(max(self._radius, 2 * self._leap, length), LEAP * size)
        if last and norm(update - last[1]) <= DRIFT * length:
            self._anderson, leap = Anderson(), update / length * self._radius
        else:
            leap = self._anderson.advance(M / self._unit, update / self._unit) * self._unit - image
        full = norm(leap)
        self._leap = min(full, self._radius)
        moved: Array = image + leap * (self._leap / full) if full else image
        return moved
