"""From a reduced solution Y to X, with the objective and the gap measured on the data."""

import math
from typing import Any, NamedTuple

import numpy as np

from spgm.core.linalg import adjoint, gram, inner, norm, norms, precise_residual, shifted
from spgm.core.tolerances import EPS
from spgm.problems.psdp.data import Data
from spgm.problems.psdp.reduction import Reduction, Rotated, rotate
from spgm.protocols import Array

# A gap below this share of ‖B‖² is at rounding level.
ROUNDING = 100 * EPS
# How near to an infimum that is not attained the answer comes, relatively.
APPROACH = 1e-6
# An eigenvalue of Y below this share of ‖B‖ cannot be told from zero.
NULL = 1e-12
# The share of the root of the tolerance that the error of the decomposition may use up.
LEEWAY = 0.25

NOT_ATTAINED = (
    "No minimiser exists: A lacks full row rank, and the fit improves for ever as X grows. "
    "This X is large and comes near the infimum. For a bounded X, set ridge > 0 or add samples."
)


class Candidate(NamedTuple):
    """A reduced solution Y, with DYD = Q·max(values, 0)·Qᴴ for D = diag(d), and its gap.

    Q need be unitary only if the infimum may be unattained.
    """

    values: Array
    Q: Array
    d: Array
    gap: float


class Answer(NamedTuple):
    """An assembled X. ``rank`` is that of the part that Y gave it."""

    X: Array
    fun: float
    gap: float
    rank: int
    unattained: bool = False


def allowances(
    rotated: Rotated, X: Array, residual: Any, size: Any, entries: int
) -> tuple[Any, Any]:
    """Return what rounding adds to the root of the gap, and to the gap; also for a stack.

    ``size`` is ‖B‖, which has so many ``entries``.
    """
    U, sigma, *_, precision = rotated
    top, least = (sigma[..., 0], sigma[..., -1]) if sigma.size else (0.0, 1.0)
    # Errors in the decomposition move the optimum, where f is flat: they count squared.
    shift = 10 * (precision * (norms(X) * top + size) + EPS * top / least * residual)
    # Rounding in X and XA counts in full. Its errors are independent, so they change f by
    # √(nm) times less than they would if they lined up with XA − B.
    rows = np.sqrt(np.abs(U) ** 2 @ sigma[..., None] ** 2)
    noise = 2 * EPS * (norms(X * rows.mT) + size)
    return shift, noise * (4 * residual / math.sqrt(entries) + noise)


class Assembler:
    """Reduces one problem, and assembles its answers."""

    def __init__(self, data: Data, tol: float, skew: float = 0.0) -> None:
        """Take ``skew``/‖A‖₂ for a lower bound on the residual."""
        self.data, self.tol = data, tol
        B = data.B_above_floor()
        leeway = LEEWAY * math.sqrt(tol / 2) * skew
        rotated = rotate(data.A, B, norm(B) if data.floor else data.size, leeway)
        self.reduction = Reduction(rotated, data.symmetric)
        self.noise = rotated.precision * max(data.size, norm(self.reduction.T))
        """The size of the rounding errors in T."""
        self.rounding_level = ROUNDING * data.size**2

    def proven(self, fun: float, gap: float) -> bool:
        """Tell whether this gap keeps the promise of success."""
        return gap <= max(self.tol * fun, self.rounding_level)

    def assemble(self, candidate: Candidate) -> Answer:
        """Drop the null directions of Y or, if that costs too much, lift them."""
        values, Q, d, gap = candidate
        reduction, size = self.reduction, self.data.size
        # Now Y = V·diag(values)·Vᴴ with unit columns in V.
        V = Q / d[:, None]
        lengths = np.sqrt(np.einsum("ij,ij->j", V.conj(), V).real)
        values, V = np.maximum(values, 0) * lengths**2, np.divide(V, lengths, out=V)
        kept = values > 8 * self.noise
        roots = np.sqrt(values[kept])
        if not reduction.may_be_unattained:
            gap = reduction.widened(gap, values.dot(~kept))
            return self._measure(V[:, kept] * roots, None, gap)

        dual = Q * d[:, None] * lengths  # So that dualᴴV = I.
        Y = gram(V * np.sqrt(values))
        bound = reduction.value(Y) - gap
        if bound <= reduction.widened(0.0, 8 * self.noise * len(Y)):  # It is only rounding.
            bound = min(bound, 0.0)
        best = self._measure(V[:, kept] * roots, dual[:, kept] / roots, gap, bound)
        if self.proven(best.fun, best.gap):
            return best
        # Lifting by t along P costs t·slope + t²·bend; each term gets half the budget.
        W, T = reduction.W, reduction.T
        budget = APPROACH * max(bound + gap, APPROACH * best.fun)
        P = gram(V[:, values <= max(values.min(), NULL * size)])
        slope, bend = abs(inner(W * (Y - T), P)), 0.5 * inner(W * P, P)
        lift = budget / max(2 * slope, math.sqrt(2 * bend * budget))
        # If X then is so large that its rounding costs more than the lift, lift further.
        while lift < size:
            roots = np.sqrt(np.maximum(values, lift))
            answer = self._measure(V * roots, dual / roots, gap, bound)
            best = min(best, answer, key=lambda answer: answer.gap)
            if answer.gap <= gap + 2 * budget:
                break
            lift *= 4
        return best._replace(unattained=bool(values.min() <= NULL * size))

    def _measure(self, L: Array, dual: Array | None, gap: float, bound: float = math.inf) -> Answer:
        """Build the X of Y = LLᴴ. ``bound`` is a lower bound on the infimum, if Y was altered."""
        data, reduction = self.data, self.reduction
        F = reduction.factor(L, dual)
        X = shifted(gram(F), data.floor)
        if not data.symmetric:
            X += reduction.skew_part(gram(L))
        residual = data.residual(X)
        fun = 0.5 * residual**2

        shift, rounding = allowances(reduction.rotated, X, residual, data.size, data.B.size)
        gap = max(gap, fun - bound) if bound < math.inf else float(math.sqrt(gap) + shift) ** 2
        decisive = rounding > gap and not self.proven(fun, gap + rounding)
        if decisive and data.symmetric and bound == math.inf:
            R = precise_residual(X, data.A, data.B)  # Measure it instead of allowing for it.
            error = shifted(precise_residual(F, adjoint(F), X), data.floor)
            fun, rounding = 0.5 * inner(R, R), max(-inner(R, error @ data.A), 0.0)
        return Answer(X, fun, float(min(gap + rounding + 4 * EPS * fun, fun)), L.shape[1])

    def rank(self, answer: Answer) -> int:
        """Return the rank of X, if it has no floor."""
        X, (U, _, _, outside, *_) = answer.X, self.reduction.rotated
        if self.data.floor or self.data.symmetric or not U.size:
            return answer.rank
        if outside is not None:  # X lives in the span of these columns.
            Q = np.linalg.qr(np.hstack([U, outside])).Q
            X = adjoint(Q) @ X @ Q
        return int(np.linalg.matrix_rank(X, rtol=32 * self.reduction.rotated.precision * len(X)))
