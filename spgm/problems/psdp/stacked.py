"""The method of `certified` on a batch of small problems in which A has full row rank."""

import numpy as np

from spgm.core.linalg import gram, norms
from spgm.numerics.douglas_rachford import Fields, ScaledProblem, Step, douglas_rachford_stack
from spgm.problems.common import FitOptions
from spgm.problems.psdp.assembly import unscale
from spgm.problems.psdp.gap import SETTINGS, ErrorBounds, excess_and_gap, total_gap
from spgm.problems.psdp.reduction import Reduction, in_bases
from spgm.problems.stacks.batch import BatchResult, IsLast, LeastSquaresBatch, assess_gap
from spgm.protocols import Array


def solve_batch(
    options: FitOptions, is_last: IsLast, A: Array, B: Array, weights: Array | None = None
) -> BatchResult:
    """Solve the problems along the first axis. The weights are one for each sample."""
    n, m = A.shape[1:]
    weights = None if weights is None else weights.reshape(-1, 1, m)
    data = LeastSquaresBatch(A, B, weights, options, axis=2)
    reduction = Reduction(in_bases(data.B_above_floor(data.A), *data.svd), symmetric=True)
    errors = ErrorBounds(reduction, data.size, data.B[0].size)
    tol, least_gap = SETTINGS.iteration_fraction * options.tol, errors.least_gap()

    def assess(step: Step, active: Array) -> tuple[Array, Fields]:
        excess, gap = excess_and_gap(step)
        fun = reduction.constant[active] + excess
        done, fields = assess_gap(step, fun, gap, tol, least_gap[active])
        return done, fields | {"d": step.problem.d}

    # Problems that share their A have one W so far, but each gets penalties of its own.
    T, (rho, limits) = reduction.T, reduction.penalties()
    W, rho, low, high = (
        np.broadcast_to(x, (len(T), *x.shape[1:])) for x in (reduction.W, rho, *limits)
    )
    problem = ScaledProblem(W, T, rho, (low, high))
    found = douglas_rachford_stack(problem, problem.T, assess, is_last)

    values, V, _ = unscale(found["values"], found["Q"], found["d"])
    kept = values > errors.negligible[:, None]
    L = V * np.sqrt(np.where(kept, values, 0))[:, None]
    X = data.add_floor(gram(reduction.factor(L, None)))
    R = X @ data.A - data.B
    residual = norms(R)
    fun = 0.5 * residual**2
    gap = reduction.gap_after_dropping(found["gap"], np.vecdot(values, ~kept))
    gap = total_gap(*errors.on_data(gap, X, residual), fun)
    rank = np.full(len(X), n) if options.min_eigenvalue else kept.sum(axis=1)
    return data.result(found, X, R[..., :m], fun, gap, rank)
