"""The fast path: iterate on the reduced problem until the duality gap proves the answer."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spgm.core.driver import Controls, Counts, Iterate, drive, until_stalled
from spgm.core.linalg import gram, inners, norm
from spgm.numerics.douglas_rachford import ScaledProblem, douglas_rachford
from spgm.problems.psdp.assembly import NOT_ATTAINED, Answer, Assembler, Candidate
from spgm.problems.psdp.data import Data
from spgm.problems.psdp.exact import asymmetry, exact_fit, pivoted_cholesky
from spgm.protocols import Array
from spgm.result import PSDPResult, Status

# The iteration may use this share of the tolerance; the rest is for the rounding in X.
SHARE = 0.5
# From this size on, decompositions are what costs: the shortcuts that may save some are worth
# their overhead.
LARGE = 64
# From this size on, Newton steps are faster than mixed ones.
NEWTON = 16

AT_ROUNDING = "Optimal: the duality gap is at rounding level."


def solve_certified(data: Data, x0: Array | None, tol: float, controls: Controls) -> PSDPResult:
    """Iterate, assemble X, and check the promise on that X."""
    skew, counts = 0.0, Counts()
    if data.symmetric and min(data.A.shape) >= LARGE:
        skew = asymmetry(data.A, data.B)
        if fit := exact_fit(data, skew):
            return _exact(*fit, controls)
    assembler = Assembler(data, tol, skew)
    run = drive(
        _iterates(assembler, x0, counts),
        controls,
        counts,
        lambda candidate: assembler.assemble(candidate).X,
        measure="gap",
    )
    answer = assembler.assemble(run.final.point)
    fields = run.fields(fun=answer.fun)
    if run.status in (Status.CONVERGED, Status.STALLED):
        status, message = _verdict(assembler, answer, run.status)
        if (r := len(assembler.reduction.T)) < min(data.A.shape):
            message += f" A was taken at its numerical rank, {r}."
        fields |= {"status": status, "message": message}
    return PSDPResult(
        **fields,
        x=answer.X,
        residual=math.sqrt(2 * answer.fun),
        gap=answer.gap,
        rank=assembler.rank(answer),
    )


def _exact(X: Array, residual: float, rank: int, controls: Controls) -> PSDPResult:
    """No objective is below zero, so this one is its own gap."""
    fun = 0.5 * residual**2
    only = Iterate(X, fun, 0.0, 1.0, AT_ROUNDING)
    run = drive(iter([only]), controls, Counts(1, 1, 1), np.copy, measure="gap")
    return PSDPResult(**run.fields(), x=X, residual=residual, gap=fun, rank=rank)


@until_stalled
def _iterates(
    assembler: Assembler, x0: Array | None, counts: Counts
) -> Iterator[Iterate[Candidate]]:
    reduction = assembler.reduction
    W, T, r = reduction.W, reduction.T, len(reduction.T)
    if not r:
        nothing = np.empty(0)
        yield Iterate(
            Candidate(nothing, T, nothing, 0.0), reduction.constant, 0.0, termination="A is 0."
        )
    floor = float(least_gap(W, assembler.noise, assembler.rounding_level))
    # Where X needs the inverse of Y, errors in Y are magnified, and attainment hangs on them.
    tol = assembler.tol * (1e-4 if reduction.may_be_unattained else SHARE)

    def judged(candidate: Candidate, excess: float, step: float) -> Iterate[Candidate]:
        fun, gap = reduction.constant + excess, candidate.gap
        proof = "The gap is closed." if gap <= max(tol * fun, floor) else None
        return Iterate(candidate, fun, gap / fun if fun else 0.0, step, proof)

    if r >= LARGE and not reduction.may_be_unattained and T.diagonal().real.min() >= 0:
        # Data that are nearly consistent can make T itself PSD.
        # A factor shows that, with Z = 0 as the certificate.
        L = pivoted_cholesky(T, 8 * assembler.noise)
        gap = 0.5 * norm(np.sqrt(W) * (gram(L) - T)) ** 2
        if (
            first := judged(Candidate(np.ones(L.shape[1]), L, np.ones(r), gap), gap, 1.0)
        ).termination:
            counts.nfev = counts.njev = counts.nproj = 1
            yield first
        del L, first

    frame = ScaledProblem(W, T, *reduction.penalties())
    M = frame.T
    if x0 is not None:
        Y = reduction.reduced(x0) * math.sqrt(frame.rho[0])
        M = Y - frame.W * (Y - frame.T)
    lacking = 0.0
    steps = douglas_rachford(frame, M, (lambda: lacking) if r >= NEWTON else None)
    del M
    for frame, _, (values, Q, Y), update, _ in steps:
        counts.nfev = counts.njev = counts.nproj = counts.nproj + 1
        excess, gap = excess_and_gap(frame, Y, update)
        lacking = math.sqrt(max(tol * (reduction.constant + excess), floor) / (gap or math.inf))
        yield judged(Candidate(values, Q, frame.d, gap), excess, 1 / frame.rho.item(0))


def least_gap(W: Array, noise: Any, rounding_level: Any) -> Any:
    """Return the gap that the ``noise`` in T leaves, or that of each problem in a stack."""
    return np.minimum(
        W.sum(axis=(-2, -1)) / W.shape[-1] * (10 * noise) ** 2, SHARE * rounding_level
    )


def excess_and_gap(frame: ScaledProblem, Y: Array, update: Array) -> tuple[Any, Any]:
    """Return the reduced objective and the duality gap of a step, or of each in a stack."""
    error, defect = Y - frame.T, update / frame.theta
    return 0.5 * inners(error, frame.W * error), 0.5 * inners(defect, defect / frame.W)


def _verdict(assembler: Assembler, answer: Answer, status: Status) -> tuple[Status, str]:
    share = f"{answer.gap / answer.fun if answer.fun else 0.0:.1e}"
    if answer.gap <= assembler.tol * answer.fun:
        return Status.CONVERGED, f"Optimal: the relative duality gap is {share}."
    if assembler.proven(answer.fun, answer.gap):
        return Status.CONVERGED, AT_ROUNDING
    if answer.unattained and status is Status.CONVERGED:
        return Status.NOT_ATTAINED, NOT_ATTAINED
    return Status.STALLED, (
        f"The relative gap stays at {share}, as A is nearly singular. Loosen tol, or set ridge > 0."
    )
