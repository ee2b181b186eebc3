"""Newton's method for an objective that knows its Hessian. The engine solves each model."""

import math
from collections.abc import Generator
from functools import cached_property

import numpy as np
from typing_extensions import override

from spgm.core.driver import Counts, Halt, Iterate
from spgm.core.linalg import inner, irregular, norm, shifted
from spgm.core.tolerances import TINY
from spgm.numerics.affine_map import real_parametrisation
from spgm.numerics.alm.certificate import InfeasibleError, Solution, certify
from spgm.numerics.alm.iteration import alm_steps
from spgm.numerics.alm.quadratic import ConvexQuadratic, as_matrix, cholesky_solver
from spgm.objectives.least_squares import LeastSquares
from spgm.objectives.procrustes import ProcrustesObjective
from spgm.objectives.quadratic import Quadratic
from spgm.protocols import Array
from spgm.searches import Armijo
from spgm.sets.alm_constraints import as_constraints
from spgm.sets.base import bounds, is_builtin, is_composite, pieces
from spgm.solvers.oracle import Sample
from spgm.solvers.search_paths import NOISE, Chord
from spgm.solvers.termination.acceptance import SINGULAR
from spgm.solvers.termination.estimate import Estimate
from spgm.solvers.termination.rule import StopRule

# These are their own models, and never fall below the given value. A subclass may be neither.
QUADRATICS = {LeastSquares: 0.0, ProcrustesObjective: 0.0, Quadratic: -math.inf}
# A Hessian with a unit diagonal counts as convex if no eigenvalue is below minus this.
CONVEX = 1e-12
# A singular model whose least point is so many times farther than a gradient step may have none.
FAR = 1e8
# Newton's method ends within so many steps where it suits f.
STEPS = 20
# A model without a matrix may take so many products for each iteration so far, or so many in all.
PRODUCTS_PER_ITERATION, PRODUCTS = 4, 2000


def hessian_steps(
    point: Sample, rule: StopRule, tol: float
) -> Generator[Iterate[Sample], None, Sample]:
    """Yield iterates for as long as the models are convex and get solved; return the last point."""
    for _ in range(STEPS):
        q = _Expansion(point)
        if not q.may_be_convex():
            break
        found, proof = yield from _minimise(q, rule)
        if found is None or q.may_be_unbounded(found.x):
            break
        end = _feasible(point, q.space.forward(found.x), proof is not None)
        if proof and q.is_the_problem():
            last = Sample(point.oracle, end)
            if last.fun <= found.fun + found.error + NOISE * q.term_size(found.x):
                error = q.error(found)
                yield Iterate(
                    last, last.fun, error, 1.0, proof if error <= max(tol, NOISE) else SINGULAR
                )
        size = q.scaled_norm(q.centre)
        slope = max(-inner(point.gradient, end - point.x), 0.0)
        if not (proof or slope):
            break
        chord = Chord(point, end, slope, size * size)
        point = trial = chord.accept(Armijo().start().search(chord, 1.0))
        error = q.scaled_norm(q.space.adjoint(trial.s)) / (size + TINY) / trial.step
        yield rule.judge(trial, Estimate(error, error, True, error <= NOISE), chord.trials - 1)
        if not proof:
            break
    return point


class _Expansion(ConvexQuadratic):
    """The Taylor model at a point, less its value there; or f itself, if that is quadratic."""

    def __init__(self, point: Sample) -> None:
        self.point, self.products, kind = point, 0, type(point.oracle.objective)
        self.like = np.zeros(point.x.shape, np.result_type(point.x, point.gradient))
        self.space = real_parametrisation(self.like)
        self.centre, self._slope = map(self.space.adjoint, (point.x, point.gradient))
        self.size, self.is_exact = len(self.centre), kind in QUADRATICS
        self.lower_bound = QUADRATICS.get(kind, -math.inf)

    @override
    def evaluate(self, x: Array) -> tuple[float, Array]:
        if self.is_exact:  # Residuals keep the digits that the Hessian of a sum of squares loses.
            there = Sample(self.point.oracle, self.space.forward(x.copy()))
            return there.fun, self.space.adjoint(there.gradient) if there.finite else x * math.nan
        change = self.product(d := x - self.centre)
        return inner(d, self._slope + change / 2), self._slope + change

    @override
    def product(self, V: Array) -> Array:
        return np.asarray(V @ self.matrix) if self.is_dense else self._product(V)

    @cached_property
    @override
    def matrix(self) -> Array:
        H = as_matrix(lambda V: np.array([self._product(v) for v in V]), self.size, 1)
        return np.asarray((H + H.T) / 2)

    def may_be_convex(self) -> bool:
        """Tell whether H is PSD and not zero. If it is too large to factorise, suppose so."""
        if not self.is_dense:
            return bool(self._product(irregular(self.size)).any())
        if not (self.matrix.any() and np.isfinite(self.matrix).all()):
            return False
        root = np.sqrt(self.diagonal)
        return cholesky_solver(shifted(self.matrix / root / root[:, None], CONVEX)) is not None

    def may_be_unbounded(self, x: Array) -> bool:
        """Tell whether x has run so far along a flat direction that rounding hides the slope."""
        if self.lower_bound == 0 or self.inverse is not None:
            return False
        start = np.zeros(self.size) if self.is_exact else self.centre
        pull = norm(self.evaluate(start)[1] / np.sqrt(self.diagonal))
        return bool(pull) and self.scaled_norm(x) > FAR * (pull + self.scaled_norm(start))

    def is_the_problem(self) -> bool:
        """Tell whether the engine's proof holds for f, and for sets that are surely convex."""
        over = self.point.oracle.over
        known = over is None or is_composite(over)
        if over is not None and not known:
            known = all(is_builtin(member) for member, _ in pieces(over, self.like))
        return known and self.is_exact and (self.lower_bound == 0 or self.is_dense)

    def error(self, found: Solution) -> float:
        """Estimate the relative error of x, which is infinite if the minimum is singular."""
        if self.inverse is None:
            return math.inf
        way = self.scaled_norm(self.inverse(found.step.point.dual_residual))
        return max(way and way / max(self.scaled_norm(found.x), TINY), found.infeasibility)

    def _product(self, v: Array) -> Array:
        self.products += 1
        return self.space.adjoint(
            self.point.oracle.hessian_product(self.point, self.space.forward(v))
        )


def _minimise(
    q: _Expansion, rule: StopRule
) -> Generator[Iterate[Sample], None, tuple[Solution | None, str | None]]:
    """Return the model's least point with a proof, or else the best that was found.

    Each round is an iteration that stays at the feasible centre, so that the run's limits hold.
    """
    oracle, counts, best = q.point.oracle, Counts(), None
    parts = [] if oracle.over is None else pieces(oracle.over, q.like, q.space)
    steps = alm_steps(q, as_constraints(parts, q.diagonal), q.centre, counts)
    budget = max(PRODUCTS_PER_ITERATION * rule.nit, PRODUCTS) if not q.is_dense else math.inf
    try:
        for iterate in certify(steps, 0.0):
            oracle.counts.nproj, counts.nproj = oracle.counts.nproj + counts.nproj, 0
            if iterate.termination:
                return iterate.point, iterate.termination
            best = iterate if best is None or iterate.optimality < best.optimality else best
            if q.products > budget:
                break
            if iterate.point.step.ends_subproblem or not q.is_dense:
                yield rule.latest._replace(step=math.nan)
    except (Halt, InfeasibleError):
        pass
    return best and best.point, None


def _feasible(point: Sample, x: Array, solved: bool) -> Array:
    """Return a point of the set near x. The engine is as exact as an iterative projection."""
    if not (solved and is_composite(point.oracle.over)):
        return point.oracle.project(x.copy())
    space = real_parametrisation(x)
    return space.forward(space.adjoint(x).clip(*bounds(point.oracle.over, x)))
