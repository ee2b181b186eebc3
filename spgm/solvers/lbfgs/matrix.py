"""The limited-memory BFGS matrix, and the least point of its quadratic model over a set.

In the compact form of Byrd, Nocedal and Schnabel (1994), B = θ(I − WᵀK⁻¹W), where the rows of W are
the latest changes y of the gradient and steps s. All of it is in scaled variables, ``root``·x.

Small problems spend their time in calls of NumPy, of which ``dot`` is half as dear as ``@``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from spgm.core.linalg import Operator
from spgm.core.tolerances import EPS
from spgm.numerics.jacobians import Face
from spgm.protocols import Array

# A pair is made conjugate to the last if the two agree this well with one quadratic, and if this
# share of its curvature is left.
QUADRATIC, LEFT = 0.1, 1e-2
# A Newton step is the last if a change of face costs at most this share of the model's decrease.
FORCING, NEWTON_STEPS = 0.1, 8


class Linearised(NamedTuple):
    """A point z, its projection, and the derivative of the projection there."""

    z: Array
    nearest: Array
    J: Operator


class Proposal(NamedTuple):
    """A feasible point to step towards, and the face that it was found on."""

    point: Array
    slope: float
    """A lower bound on −⟨g, point − x⟩ that rounding does not spoil."""
    face: Linearised


def conjugated(
    s: Array, y: Array, bend: float, last_s: Array, last_y: Array, last_bend: float
) -> tuple[Array, Array, float]:
    """Return s, y and ⟨s, y⟩ without their part along the last pair, if f seems quadratic.

    B then meets both secant equations, as it would after an exact search (Vlček and Lukšan, 2013).
    """
    a, b = float(s.dot(last_y)) / last_bend, float(y.dot(last_s)) / last_bend
    left = bend - a * b * last_bend
    if abs(a - b) < QUADRATIC * math.sqrt(bend / last_bend) and left > LEFT * bend:
        return s - a * last_s, y - b * last_y, left
    return s, y, bend


class Secants:
    """The last ``memory`` pairs of one run, each scaled to ⟨s, y⟩ = 1."""

    def __init__(self, memory: int, root: Array) -> None:
        self.root, self.weights, self.theta = root, root * root, 1.0
        self._rows = np.empty((2 * memory, len(root)))  # y and s in turn; the oldest is replaced.
        self._W, self._slot = self._rows[:0], 0
        # K has −θI for y with y, ⟨sᵢ, yⱼ⟩ where sᵢ is the newer, and SSᵀ. These two lack the −θI.
        self._K, self._K_less_gram = np.zeros((2, 2 * memory, 2 * memory))

    def __bool__(self) -> bool:
        return len(self._W) > 0

    def clear(self) -> None:
        """Forget every pair."""
        self._W, self._slot = self._rows[:0], 0

    def add(self, s: Array, y: Array, bend: float) -> None:
        """Store a pair in the scaled variables, whose ⟨s, y⟩ is ``bend`` > 0."""
        k, W = self._slot, self._W
        if len(W):
            s, y, bend = conjugated(s, y, bend, W[k - 1], W[k - 2], 1.0)
        length = math.sqrt(bend)
        n, self._slot = max(len(W), k + 2), (k + 2) % len(self._rows)
        self._W = W = self._rows[:n]
        W[k], W[k + 1] = y / length, s / length
        K, rest = self._K, self._K_less_gram
        gram = W[k : k + 2].dot(W.T)
        K[k] = K[:, k] = 0.0
        K[k + 1, :n] = K[:n, k + 1] = gram[1]
        K[k + 1, k] = K[k, k + 1] = 0.0
        rest[k : k + 2, :n] = rest.T[k : k + 2, :n] = K[k : k + 2, :n] - gram

    def rescale(self, root: Array) -> None:
        """Restate the pairs in the variables ``root``·x. That leaves each ⟨s, y⟩ as it is."""
        W, n, ratio = self._W, len(self._W), root / self.root
        W[::2] /= ratio
        W[1::2] *= ratio
        gram, self.root, self.weights = W.dot(W.T), root, root * root
        self._K[1:n:2, 1:n:2] = gram[1::2, 1::2]
        self._K_less_gram[:n, :n] = self._K[:n, :n] - gram

    def minimise(
        self, x: Array, g: Array, face: Linearised, linearise: Callable[[Array], Linearised]
    ) -> Proposal | None:
        """Minimise ⟨g, d⟩ + ½⟨d, Bd⟩ over x + d in the set, or return None if that fails.

        The minimiser is π(z) for z = x − g/θ + Wᵀα, where Kα = W(π(z) − x). Newton's method solves
        that small system, starting from the given ``face``.
        """
        W, root, theta = self._W, self.root, self.theta
        plain, d, seen = g / (-theta * root), (face.nearest - x) * root, []
        for _ in range(NEWTON_STEPS):
            J = face.J
            base = d + J(plain + (x - face.z) * root)
            shift = self._solve(self._newton_matrix(J), W.dot(base)).dot(W)
            predicted = base + J(shift)
            bend = float(predicted.dot(predicted - shift))  # ⟨d, Bd⟩/θ
            if not 0 <= bend < math.inf:  # Rounding has cost B its definiteness.
                break
            face = linearise(x + (plain + shift) / root)
            d = (face.nearest - x) * root
            miss = d - predicted
            if (cost := miss.dot(miss)) > EPS * EPS * bend:  # B is at most θI + Σ yyᵀ.
                stiff = W[::2].dot(miss)
                cost += stiff.dot(stiff) / theta
            if cost <= FORCING * bend:
                return Proposal(face.nearest, theta * bend, face)
            seen.append((d, face))
        return self._best(x, plain, seen, linearise)

    def _solve(self, matrix: Array, right: Array) -> Array:
        """Solve with a symmetric matrix, a temporary that lacks the −θI."""
        matrix.ravel()[:: 2 * len(matrix) + 2] -= self.theta
        _, _, solution, singular = dgesv(matrix.T, right, True)
        return np.full_like(right, math.nan) if singular else solution

    def _newton_matrix(self, J: Operator) -> Array:
        """Return K − WJWᵀ. On a flat face, the fewer of the free and the held entries give it."""
        W, n = self._W, len(self._W)
        if not isinstance(J, Face):
            return np.asarray(self._K[:n, :n] - W.dot((J(W / self.root) * self.root).T))
        if 2 * np.count_nonzero(J.free) < len(J.free):
            free = W.compress(J.free, axis=1)
            matrix: Array = self._K[:n, :n] - free.dot(free.T)
        else:
            held = W.compress(~J.free, axis=1)
            matrix = self._K_less_gram[:n, :n] + held.dot(held.T)
        if J.normals is not None:
            heights = W.dot(J.normals.T)
            matrix += heights.dot(heights.T)
        return matrix

    def _best(
        self,
        x: Array,
        plain: Array,
        seen: list[tuple[Array, Linearised]],
        linearise: Callable[[Array], Linearised],
    ) -> Proposal | None:
        """Return the least point of the model on the segments to the points that were seen."""
        best, least, n = None, 0.0, len(self._W)
        for d, face in seen:
            heights, slope = self._W.dot(d), float(plain.dot(d))
            bend = float(d.dot(d) - heights.dot(self._solve(self._K[:n, :n].copy(), heights)))
            if slope > 0 and bend > 0:
                t = min(slope / bend, 1.0)
                if (value := t * (t * bend / 2 - slope)) < least:
                    best, least = (t, slope, face), value
        if best is None:
            return None
        t, slope, face = best
        point = face.nearest if t == 1 else linearise(x + t * (face.nearest - x)).nearest
        return Proposal(point, self.theta * t * slope, face)
