"""The front doors to the nearest matrices."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike

from spgm.core import labels, validation
from spgm.core.driver import Callback, Controls, warn, warn_unless_success
from spgm.core.progress import Progress
from spgm.problems.constrained.region import SubjectTo, checked_sets, named_sets
from spgm.problems.nearest import stacked, suspects
from spgm.problems.nearest.covariance import repair_covariance
from spgm.problems.nearest.repair import repair
from spgm.problems.nearest.target import Request, entries
from spgm.problems.stacks import Batch, Job, Operands, depth, screening, solve_stack
from spgm.protocols import ConvexSet
from spgm.result import NearestResult
from spgm.stack_result import StackResult

Missing = Literal["raise", "fill"]

TOGETHER: dict[str, Callable[..., Batch]] = {
    "psd": stacked.psd_together,
    "correlation": stacked.correlations_together,
    "covariance": stacked.covariances_together,
}


def nearest_psd(
    G: ArrayLike,
    min_eigenvalue: float = 0.0,
    weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    *,
    subject_to: SubjectTo = None,
    missing: Missing = "raise",
    factors: int | None = None,
    rank: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: Progress = False,
) -> NearestResult | StackResult:
    """Find the positive semidefinite matrix X that is nearest to G.

    If the variables have units of their own, `nearest_covariance` is usually what is wanted.

    Parameters
    ----------
    G
        A real or complex square matrix. If it is not Hermitian, both triangles count. An array
        of the shape (..., n, n) is a stack of problems, and gives a `StackResult`.
    min_eigenvalue
        The least eigenvalue allowed. With a positive one, X has a Cholesky factor.
    weights
        An n×n matrix that multiplies the entries of X − G, or a vector w for the norm
        ‖W^½(X − G)W^½‖ with W = diag(w). Where the weight is zero, G may be NaN.
    fixed
        A boolean n×n mask of entries to keep exactly. If no solution has them, that is a
        ValueError.
    subject_to
        Further convex sets in which X must lie, as for `solve_psdp`.
    missing
        With "fill", NaN marks an unknown entry. If the others admit a positive definite matrix,
        they are kept, and X has the greatest determinant. Otherwise they move the least they can.
    factors
        For correlations and covariances only: off the diagonal, the correlations are LLᴴ, where
        the ``loadings`` L have so many columns, and rows no longer than 1.
    rank
        X has at most this rank. With this or ``factors``, success means a stationary point.
    tol
        Success means that X is optimal for an input that differs from G by at most ``tol`` times
        the distance from G to X, or by rounding.
    max_iter, time_limit, callback, progress
        As for `ProjectedGradientSolver`.

    Examples
    --------
    >>> nearest_psd([[1, 2], [2, 1]]).x.round(12)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """
    return _nearest("psd", **locals())


def nearest_correlation(
    G: ArrayLike,
    min_eigenvalue: float = 0.0,
    weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    *,
    subject_to: SubjectTo = None,
    missing: Missing = "raise",
    factors: int | None = None,
    rank: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: Progress = False,
) -> NearestResult | StackResult:
    """Find the positive semidefinite matrix with a unit diagonal that is nearest to G.

    The parameters are those of `nearest_psd`.

    Examples
    --------
    >>> nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).x.round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """
    return _nearest("correlation", **locals())


def nearest_covariance(
    C: ArrayLike,
    min_eigenvalue: float = 0.0,
    weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    *,
    subject_to: SubjectTo = None,
    missing: Missing = "raise",
    factors: int | None = None,
    rank: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: Progress = False,
) -> NearestResult | StackResult:
    """Keep the variances of C and repair its correlations, so that units do not matter.

    The parameters are those of `nearest_psd`. The floor, the weights, ``distance`` and ``loadings``
    are those of the correlations; ``subject_to`` and ``x`` are in the units of C. A variable
    without variance gets no covariances.

    Examples
    --------
    >>> nearest_covariance([[100, 3], [3, 0.04]]).x.round(6).tolist()
    [[100.0, 2.0], [2.0, 0.04]]
    """
    arguments = dict(locals())
    return _nearest("covariance", arguments.pop("C"), **arguments)


def _nearest(
    kind: str,
    G: Any,
    *,
    min_eigenvalue: float,
    weights: Any,
    fixed: Any,
    subject_to: SubjectTo,
    missing: str,
    factors: int | None,
    rank: int | None,
    tol: float,
    **limits: Any,
) -> NearestResult | StackResult:
    controls, name, scaled = Controls(**limits), "C" if kind == "covariance" else "G", kind != "psd"
    sets = checked_sets(subject_to)
    if missing not in ("raise", "fill"):
        raise ValueError(f"missing must be 'raise' or 'fill', not {missing!r}")
    floor = validation.number(
        "min_eigenvalue", min_eigenvalue, at_least=0, at_most=1 if scaled else math.inf
    )
    options: dict[str, Any] = {
        "factors": None if factors is None else validation.count("factors", factors),
        "rank": None if rank is None else validation.count("rank", rank),
        "tol": validation.number("tol", tol, at_least=0, below=1),
    }
    arrays = {name: G, "weights": weights, "fixed": fixed}
    if max(map(depth, arrays.values())) > 2:
        options |= {"min_eigenvalue": floor, "subject_to": sets, "missing": missing}
        return _stack(kind, arrays, options, controls)
    axes = _axes(arrays, sets)
    with labels.in_errors(axes, "G", "C", "X", "weights"):
        request = Request(
            *entries(G, weights, fixed, missing == "fill", name),
            floor=floor,
            sets=sets,
            fill=missing == "fill",
            controls=controls,
            unit_diagonal=scaled,
            **options,
        )
        result = repair_covariance(request) if kind == "covariance" else repair(request)
    alarm = suspects.diagonal(request.G) if kind == "correlation" else []
    notes = [labels.named(note, axes, name) for note in alarm + suspects.entries(result, scaled)]
    if alarm:
        warn(notes[0], suspects.SuspectInput)
    return warn_unless_success(replace(result, labels=axes, notes=(*notes, *result.notes)))


def _axes(arrays: dict[str, Any], sets: list[ConvexSet]) -> labels.Axes:
    """Return the labels of the first array, which all axes must agree with."""
    given = arrays | named_sets(sets)
    labels.check_aligned(*((key, M, axis) for key, M in given.items() for axis in (0, 1)))
    return labels.of_square(next(iter(arrays.values())))


def _stack(
    kind: str, arrays: dict[str, Any], options: dict[str, Any], controls: Controls
) -> StackResult:
    operands, name = Operands(arrays, dict.fromkeys(arrays, 2)), next(iter(arrays))
    if operands.core(name) != (n := operands.core(name)[:1]) * 2 or not n:
        shape = operands.values[name].shape
        raise ValueError(f"{name} must be square in its last two axes, but its shape is {shape}")
    axes = _axes({key: operands.of_one(key) for key in arrays}, options["subject_to"])
    together, floor = None, options["min_eigenvalue"]
    special = [options["subject_to"], options["factors"], options["rank"], controls.callback]
    if len(operands.values) == 1 and not any(special) and n[0] <= screening.MOST_ORDER:
        together = partial(TOGETHER[kind], floor=floor, tol=options["tol"])
    one = partial(_one, kind, **options, callback=controls.callback, progress=False)
    return solve_stack(Job(one, together, n[0] ** 2), operands, controls, axes)


def _one(kind: str, weights: Any = None, fixed: Any = None, **options: Any) -> Any:
    G = options.pop("C" if kind == "covariance" else "G")
    in_a_row = weights is not None and weights.shape == (1, len(G)) != G.shape
    return _nearest(kind, G, weights=weights[0] if in_a_row else weights, fixed=fixed, **options)
