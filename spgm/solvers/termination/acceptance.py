"""The test of a point that may be a minimum, which no choice of units can fool.

It rests on the backward error of Oettli and Prager (1964), and on a Newton step. docs/solver.md
describes it.
"""

import math
from collections.abc import Iterator

import numpy as np

from spgm.core.linalg import norm
from spgm.core.tolerances import TINY
from spgm.protocols import Array
from spgm.solvers.oracle import Sample
from spgm.solvers.termination.descent import follow, leave_plateau
from spgm.solvers.termination.local_model import Neighbourhood, Past
from spgm.solvers.termination.newton_step import CANCELLED, newton_step
from spgm.solvers.termination.value_tolerance import FINEST_SINGULAR, allowance

# Random probes may underrate an entry's terms by this factor.
SLACK = 10.0
# No test asks for more than rounding leaves: of x, and at a stall of the gradient's terms.
FINEST, FINEST_BACKWARD = 1e-13, 1e-10
# What is within so many times the errors of finite differences may be nothing but those errors.
MARGIN = 4.0
# A fall in f below this share of the terms that x has gained on its way shows no curvature.
RUNAWAY = 1e-13
# Terms so many times those of the start were gained on the way.
GROWN = 100.0
# Finite differences lose the floor of a valley where f is below this share of its terms.
CANCELLED_BY_DIFFERENCES = 1e-10
# At their best, they locate x to this relative error.
BEST_DIFFERENCES = 1e-10

AT_ROUNDING = "The optimality conditions hold to rounding."
SINGULAR = (
    "The objective is at its least, but the minimum is singular or nearly so: f hardly changes "
    "along some direction, so x may be less accurate than tol."
)


class Examination:
    """The findings on one point, from at most ``probes`` directions and a few evaluations more.

    Attributes
    ----------
    error
        The estimated relative error of x.
    better
        A point to go on from, if one was found.
    gained
        Whether f is lower there by more than would count as its least.
    runs_away
        Whether x has gone so far along a flat direction that rounding hides the slope there.
    drowned
        Whether Newton's step is within the errors of finite differences.
    """

    def __init__(self, point: Sample, past: Past, tol: float, probes: int) -> None:
        self._tol = tol = max(tol, FINEST)
        self._near = near = Neighbourhood(point, past, tol)
        self._allowed = allowance(near, tol)
        self._hidden = float((near.errors * near.play).max()) / 2
        """The fall in f that the errors of finite differences may hide."""
        least, blur = self._allowed.singular, MARGIN * near.errors
        self._backward = (np.abs(near.residual) - blur) / (SLACK * near.terms + TINY)
        self._slight = (near.own_terms - blur) * near.own <= least
        """The entries that are too small for f to miss them."""
        self._unfelt = (near.terms - blur) * near.size <= max(least, near.noise)
        """The entries that f does not depend on here."""

        self.newton = newton = newton_step(near, probes)
        self.better = follow(near, newton.step)
        forward = max(self._relative(newton.step), self._relative(self._way_to(self.better)))
        doubt = self._relative(newton.doubt)
        self.drowned = not near.exact and forward <= MARGIN * doubt
        self.error = max(forward + doubt, float(self._backward.max()))
        for other in self._other_ways():
            if self._gain(other) > max(self._gain(self.better), least):
                self.better, self.error = other, max(self.error, near.extent(self._way_to(other)))
                break
        self.gained = self._gain(self.better) > least
        self.runs_away = self._has_run_away(past.start_fun)
        located = near.exact and not newton.singular and self.error <= max(tol, FINEST_SINGULAR)
        self._swamped = not located and self._is_swamped()

    def proof(self, stuck: bool) -> str | None:
        """Say why the point is a minimum, if it is. A run that is ``stuck`` can do no better."""
        near, newton, allowed = self._near, self.newton, self._allowed
        left = max(newton.decrease + allowed.last_place, self._gain(self.better), self._hidden)
        if self.runs_away or self._swamped or not math.isfinite(left + allowed.singular):
            return None
        singular = newton.singular or bool(self._unfelt.any())
        exhausted = stuck and not (near.exact or singular or self.gained or self._is_blurred())
        if self.error <= self._tol and (left <= allowed.accurate or exhausted):
            within = f"The estimated relative error of x, {self.error:.1e}, is within tol."
            return SINGULAR if singular and near.energy else within
        if stuck and left <= allowed.singular and self._is_stationary():
            return AT_ROUNDING if self.error <= FINEST_SINGULAR and not singular else SINGULAR
        return None

    def best(self) -> Sample:
        """Return the better point if f has gained there, and otherwise the point itself.

        Finite differences stop at a looser tol, so for them any gain is worth having.
        """
        worthwhile = self.gained if self._near.exact else self._gain(self.better) > 0
        return self.better if self.better and worthwhile else self._near.point

    def diagnosis(self) -> str:
        """Say why no step lowers f, from what the probes have shown."""
        near = self._near
        if self.runs_away:
            return (
                "The objective seems to be unbounded below: x has grown until rounding hides the "
                "slope. Bound x, or look for a wrong sign."
            )
        if self._swamped:
            remedy = "Bound x, or try another start." if near.exact else "Give jac, or bound x."
            return (
                "x has grown along a flat valley until its terms cancel and rounding hides the "
                f"slope, so there may be no minimum this way. {remedy}"
            )
        if not near.exact:
            return (
                f"Finite differences locate x only to a relative error of about {self.error:.0e}: "
                "the objective is too noisy or too rough for tol. Give jac, or loosen tol."
            )
        if near.contradiction:
            return (
                "No step lowers the objective, and its gradient is wrong or its values are noisy: "
                "along a short step the values change by {:.3g}, but the gradient predicts {:.3g}. "
                "Run check_gradient.".format(*near.contradiction)
            )
        if self.levels_off:
            return (
                "The objective levels off without a minimum: it hardly depends on some entries of "
                "x any more. Bound those entries, or try another start."
            )
        return (
            "No step lowers the objective, though the gradient agrees with the values. Look for a "
            "kink, for noise, or for a valley that is too narrow for double precision; or loosen "
            f"tol. The relative error of x is {self.error:.0e} or more."
        )

    @property
    def levels_off(self) -> bool:
        """Whether f falls ever more slowly as some entry moves on, as exp(−x) does."""
        near = self._near
        onward = (
            (near.residual * (near.x - near.start) < 0)
            & (near.residual * near.x < 0)
            & (2 * near.own > near.reach)
        )
        fading = np.abs(near.residual) < near.own_terms / 2
        return bool((self._unfelt & onward & fading & (self._backward > FINEST_SINGULAR)).any())

    def _has_run_away(self, start_fun: float) -> bool:
        near, fun = self._near, self._near.point.fun
        now, then = (float(near.response / near.size @ (x * x)) for x in (near.x, near.start))
        return now > GROWN * then and start_fun - fun < RUNAWAY * now and not 0 <= fun <= start_fun

    def _is_blurred(self) -> bool:
        """Tell whether finite differences are worse than at their best, and f would show it."""
        near = self._near
        felt = self._hidden > self._tol * max(near.fall, abs(near.point.fun))
        return felt and self._relative(near.play) > BEST_DIFFERENCES

    def _is_swamped(self) -> bool:
        """Tell whether f is lost in the rounding of terms that x did not have at the start."""
        near, fun = self._near, self._near.point.fun
        kept = np.minimum(near.own, near.space.sizes(near.start))
        at_start = float(near.own_terms @ (kept * (kept / (near.own + TINY))))
        grown = near.energy > GROWN * (at_start + near.fall)
        share = CANCELLED if near.exact else CANCELLED_BY_DIFFERENCES
        return grown and share * near.fall < abs(fun) <= share * near.energy

    def _relative(self, v: Array) -> float:
        """Return the length of v over that of x, with each entry weighted by its curvature."""
        near = self._near
        weights = np.sqrt((near.response if near.response.any() else near.terms) / near.size)
        size = np.maximum(near.own, np.minimum(near.size, self._tol * near.reach))
        # An entry that finite differences cannot tell from zero has only the size that it had.
        size = np.where(near.own < MARGIN * self.newton.doubt, near.size, size)
        length = norm(weights * v)
        return length and length / max(norm(weights * size), TINY)

    def _gain(self, other: Sample | None) -> float:
        gain = 0.0 if other is None else self._near.point.fun - other.fun
        return gain if gain > self._near.noise else 0.0

    def _way_to(self, other: Sample | None) -> Array:
        near = self._near
        return np.zeros_like(near.x) if other is None else near.space.flat(other.x) - near.x

    def _is_stationary(self) -> bool:
        near = self._near
        terms = near.terms.copy()
        for block in near.space.mixed:  # The projection's own rounding reaches all of a block.
            terms[block] = terms[block].max()
        small = self._backward * near.terms <= max(self._tol, FINEST_BACKWARD) * terms
        return bool((small | self._slight).all()) and not self.levels_off

    def _other_ways(self) -> Iterator[Sample | None]:
        """Where Newton's step gains nothing, try the ways off a saddle, a slope and a plateau."""
        near, least = self._near, self._allowed.singular
        if self.newton.downward is not None:
            yield follow(near, self.newton.downward)
        if self.error > self._tol:
            if self._gain(self.better) > least:
                return
            yield follow(near, near.descent)
        if (failing := self._backward > max(self._tol, FINEST_BACKWARD)).any():
            yield follow(near, failing * near.descent, entrywise=True)
        yield leave_plateau(near, self._unfelt * (near.x - near.start), max(least, near.noise))
