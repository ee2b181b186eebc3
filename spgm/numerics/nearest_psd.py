"""The nearest PSD matrix in a weighted norm, with some entries pinned to their targets."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spgm.core.driver import Counts, Iterate, until_stalled
from spgm.core.linalg import binary_scale, diagonal, inner, norm, norms, outer, shifted
from spgm.core.tolerances import EPS
from spgm.numerics.douglas_rachford import Frame, Step, douglas_rachford
from spgm.numerics.facial_reduction import null_vectors
from spgm.numerics.psd_cone import Split, split
from spgm.protocols import Array

# Pinned entries act as infinite weights, so ρ may need to go this far beyond the finite ones.
REACH = 1e6

VALID = "The matrix is valid as it is."


def nearest_iterates(
    W: Array, T: Array, floor: float, tol: float, counts: Counts, value: Callable[[Array], float]
) -> Iterator[Iterate[Array]]:
    """Iterate on min ½ Σ W|X − T|² over X ⪰ floor·I, where an infinite weight pins its entry.

    Each iterate has the pinned entries exactly. It is PSD too unless they lie off the diagonal.
    ``value`` gives the objective that is reported for it.
    """
    return until_stalled(_iterates(W, T, floor, tol, counts, value))


def _iterates(
    W: Array, T: Array, floor: float, tol: float, counts: Counts, value: Callable[[Array], float]
) -> Iterator[Iterate[Array]]:
    pinned = np.isinf(W)
    unit = binary_scale(max(float(np.abs(T).max()), floor))
    frame, start = _first_frame(W, pinned, shifted(T / unit, -floor / unit))
    anchored = pinned.diagonal()
    off_diagonal = np.count_nonzero(pinned) > np.count_nonzero(anchored)
    # Entries without weight have no scale of their own; they are judged like the lightest.
    lightest = np.min(W, where=W > 0, initial=math.inf)
    lacking = 0.0
    steps = douglas_rachford(split, frame, start, lambda: lacking)
    del start
    for step in steps:
        counts.nfev = counts.njev = counts.nproj = counts.nproj + 1
        frame, Y = step.frame, step.projection.point
        if Y is frame.T:
            yield Iterate(T.copy(), value(T), 0.0, proof=VALID)
        scale = outer(frame.d)
        X = Y / scale
        error, margin = float(backward_error(step, X, scale, np.maximum(W, lightest))), -math.inf
        restore_diagonal(X, anchored, (frame.T / scale).diagonal().real)
        del scale
        X = shifted(np.multiply(X, unit, out=X), floor)
        if off_diagonal:
            Z = Y - step.M
            _check_feasible(Z, frame.T, pinned)
            error = max(error, _unearned(Y, Z, frame, pinned))
            # Writing these entries in moves the eigenvalues by at most the norm of the change.
            allowed = tol * float(np.abs(X.diagonal()).max())
            margin = norm((X - T)[pinned]) - (min(allowed, floor / 2) if floor else allowed)
        np.copyto(X, T, where=pinned)
        proof, lacking = None, tol / error if tol < error else 0.0
        if error <= tol and margin <= 0:
            proof = f"Optimal: the backward error is {error:.1e} of the distance."
        elif is_at_rounding(step):
            proof = "The optimality conditions hold to rounding."
        yield Iterate(X, value(X), error, 1 / frame.rho[0], proof)


def backward_error(step: Step[Split], X: Array, scale: Array, W: Array) -> Any:
    """Return the change in T that would make X optimal, relative to X or to its distance from T."""
    change = norms(step.update * (1 + scale**2 / W) / scale)
    size = np.minimum(norms(X), norms((step.projection.point - step.frame.T) / scale))
    return np.where(size, change / size, math.inf)


def is_at_rounding(step: Step[Split]) -> Any:
    """Tell whether the update is no larger than the error of the decomposition."""
    return step.size <= 4 * EPS * math.sqrt(step.M.shape[-1]) * norms(step.M)


def _first_frame(W: Array, pinned: Array, T: Array) -> tuple[Frame, Array]:
    """Return a frame in which Y and Z will be of one size, and the M to start from."""
    # This ρ equals W wherever W is a product wᵢwⱼ.
    counted = ~pinned & (W > 0)
    logs = np.log(W, where=counted, out=np.zeros(W.shape))
    mean, known = logs.sum() / max(np.count_nonzero(counted), 1), counted.sum(axis=1)
    rho = np.exp(2 * np.where(known, logs.sum(axis=1) / np.maximum(known, 1), mean) - mean)
    # A pinned diagonal bounds ‖Y‖ by the trace, while Z grows with a target far beyond that.
    trace = float(T.trace().real)
    excess = norm(T) / trace if pinned.diagonal().all() and 0 < 2 * trace < norm(T) else 1.0
    # Without this, the multipliers of a singular block would have to grow for ever.
    null = null_vectors(T, pinned)
    needed = null.size and split(T).point is not T
    limits = rho.min() / REACH, excess * rho.max() * REACH
    frame = Frame(W, T, excess * rho, limits, null if needed else None)
    return frame, frame.T if excess == 1 else np.where(pinned, frame.T, frame.T / excess)


def restore_diagonal(X: Array, anchored: Array, target: Array) -> None:
    """Scale rows and columns alike, which keeps X PSD, until its pinned diagonal is on target."""
    # A diagonal entry near zero is mostly rounding. It stays short, and raising it is harmless.
    current = np.maximum(diagonal(X).real, target / 100)
    squares = np.divide(target, current, where=current > 0, out=np.zeros(current.shape))
    X *= outer(np.where(anchored, np.sqrt(squares.clip(0)), 1))


def _unearned(Y: Array, Z: Array, frame: Frame, pinned: Array) -> float:
    """Return the share of the distance that Y saves by missing the pinned entries.

    Where they barely admit a solution, their multipliers in Z are huge and a tiny miss saves much.
    """
    miss, free = Y - frame.T, ~pinned
    square = inner(miss[free], frame.W[free] * miss[free])
    return abs(inner(Z[pinned], miss[pinned])) / square if square else 0.0


def _check_feasible(Z: Array, T: Array, pinned: Array) -> None:
    """Raise if the PSD matrix Z proves that no PSD matrix has the pinned entries of T.

    Any such X has ⟨Z, X⟩ ≥ 0, and entries no larger than √(XᵢᵢXⱼⱼ). Rows with a free diagonal are
    left out: a large enough diagonal entry makes room for them.
    """
    block = np.ix_(pinned.diagonal(), pinned.diagonal())
    Z, T, pinned = Z[block], T[block], pinned[block]
    roots = np.sqrt(np.abs(T.diagonal()))
    most = inner(Z[pinned], T[pinned]) + roots @ np.abs(Z * ~pinned) @ roots
    if most < -100 * EPS * len(T) * norm(Z) * norm(T):
        raise ValueError(
            "the fixed entries are infeasible: they admit no solution, as no positive semidefinite "
            "matrix has them all; free some of them, or lower min_eigenvalue"
        )
