"""Gradients by finite differences, with steps that have no units, and a measure of their error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from spgm.core.linalg import real_view
from spgm.core.tolerances import EPS
from spgm.objectives.function import Function
from spgm.protocols import Array, ConvexSet
from spgm.solvers.oracle import Oracle, Sample

# The step, relative to x, that balances rounding against the truncation of a central difference.
STEP = EPS ** (1 / 3)
# No step exceeds this share of the largest size that its entry has had.
SHARE = 1e-3
# An entry near zero counts as this share of the size at which f would feel it like the others.
FLOOR = 1e-2
# Where truncation outweighs rounding at the end of a run, the step shrinks once by this factor.
FINER = 1 / 30
# A step is long enough once the first difference or the second is so many times the rounding of f.
FIRST, SECOND = 1e9, 1e5
# A difference so many times the rounding of f is no accident.
VISIBLE = 1e3
# Each search for a step, by factors of about 100, gives up after so many rounds.
ROUNDS = 10
# Steps in this ratio round differently, even where the values of f lie on a coarse grid.
GOLDEN = (math.sqrt(5) - 1) / 2


class Fit(NamedTuple):
    """A parabola through three values along one coordinate, or an array of them for all."""

    slope: Array
    curvature: Array
    step: Array
    rounding: Array
    """The rounding error of the values."""


class DifferenceOracle(Oracle):
    """An oracle for a function without a gradient. It keeps its differences within ``bounds``."""

    def __init__(
        self, fun: Callable[[Array], float], over: ConvexSet | None, bounds: tuple[Array, Array]
    ) -> None:
        super().__init__(Function(fun, lambda x: self.gradient(Sample(self, x))), over)
        self._lower, self._upper = bounds
        self._reach = np.zeros_like(self._lower)
        """The largest size of each entry so far, or the length over which f varies with it."""
        self._unseen = self._lower < self._upper
        self._fineness = np.ones_like(self._lower)
        self._last = Fit(*np.zeros((4, len(self._lower))))

    @override
    def gradient(self, point: Sample) -> Array:
        self.counts.njev += 1
        return _shaped(self._adapted(point).slope, point.x)

    @override
    def gradient_errors(self, point: Sample) -> tuple[Array, Array]:
        """Return the disagreement with a second fit, which holds truncation and any noise in f."""
        if self._unseen.any():
            self._find_reaches(point, math.inf)
        fit = self._adapted(point)
        errors, play = self._errors(point, fit)
        if (coarse := (self._fineness == 1) & (FINER * errors > fit.rounding / fit.step)).any():
            finer = self._fit_all(point, np.where(coarse, FINER, 1.0) * fit.step)
            finer_errors, finer_play = self._errors(point, finer)
            better = coarse & _shows(finer) & (finer_errors < errors / 3)
            self._last = fit = Fit(*np.where(better, finer, fit))
            self._fineness[better], errors = FINER, np.where(better, finer_errors, errors)
            play = np.where(better, finer_play, play)
        point.revise(_shaped(fit.slope, point.x))
        errors = np.where(self._lower < self._upper, errors, 0.0)
        return _shaped(errors, point.x), _shaped(play, point.x)

    def _errors(self, point: Sample, fit: Fit) -> tuple[Array, Array]:
        other = self._fit_all(point, GOLDEN * fit.step)
        kinds = [
            np.abs(fit.slope - other.slope) / (1 - GOLDEN**2),  # Truncation grows as step².
            np.abs(fit.curvature - other.curvature) * fit.step / 4,
            fit.rounding / fit.step,
        ]
        errors, bends = np.max(kinds, axis=0), np.abs([fit.curvature, other.curvature]).min(axis=0)
        curved = bends * other.step * other.step > VISIBLE * other.rounding
        return errors, np.where(curved, errors / bends, 0.0)

    def _adapted(self, point: Sample) -> Fit:
        """Fit each coordinate with the shortest step, from STEP·|x| up, that rounding allows."""
        sizes, bends = np.abs(real_view(point.x)), np.abs(self._last.curvature)
        if not self._reach.any():
            self._find_reaches(point, float(sizes.max()) or 1.0)
            if (self._unseen == (self._lower < self._upper)).all():
                self._find_reaches(point, math.inf)
        self._reach = np.maximum(self._reach, sizes)
        natural = np.fmin(self._reach, np.sqrt(bends @ (sizes * sizes) / bends))
        shortest = self._fineness * STEP * np.maximum(sizes, FLOOR * natural * bends.any())
        fits = []
        for i, least in enumerate(np.where(shortest, shortest, STEP * self._reach)):
            most = SHARE * self._reach[i]
            step = min(max(self._last.step[i], least), most)
            for _ in range(ROUNDS):
                fit = self._fit(point, i, step)
                wanted = min(max(step * _shortfall(fit), least), most)
                if step / 10 <= wanted <= 10 * step:
                    break
                if wanted > step:
                    least = wanted  # Never return to a step at which nothing showed.
                step = wanted
            fits.append(fit)
        fit = Fit(*np.array(fits).T)
        if np.isfinite(fit.curvature).all():
            self._last = fit
            self._unseen &= ~_shows(fit)
        return fit

    def _find_reaches(self, point: Sample, farthest: float) -> None:
        """Find a length over which f varies, for each entry that it has not been seen to feel."""
        for i in np.flatnonzero(self._unseen).tolist():
            size = abs(float(real_view(point.x)[i]))
            reach, trend = size or min(farthest, 1.0), 1.0
            self._reach[i] = max(self._reach[i], reach)
            for _ in range(ROUNDS + 5):
                try:
                    fit = self._fit(point, i, STEP * reach)
                except OverflowError:  # Python's math raises it, where NumPy gives infinity.
                    break
                rise, bend = (
                    float(abs(fit.slope * fit.step)),
                    float(abs(fit.curvature * fit.step**2)),
                )
                if not _shows(fit):
                    trend = 100.0
                    if reach * STEP > farthest:
                        break
                elif not size and not bend <= SHARE * max(rise, abs(point.fun)) and trend <= 1:
                    trend = 0.01
                else:
                    self._reach[i], self._unseen[i] = reach, False
                    break
                reach *= trend

    def _fit_all(self, point: Sample, steps: Array) -> Fit:
        return Fit(*np.array([self._fit(point, i, step) for i, step in enumerate(steps)]).T)

    def _fit(self, point: Sample, i: int, step: float) -> Fit:
        """Fit one coordinate: centrally, or to one side at a bound or where f is not finite."""
        x, lower, upper = real_view(point.x)[i], self._lower[i], self._upper[i]
        for attempt in range(ROUNDS):
            if min(x - lower, upper - x) >= step:
                a, b = x + step, x - step
            else:
                side = 1 if upper - x >= x - lower else -1
                length = min(2 * step, max(upper - x, x - lower))
                a, b = x + side * length / 2, x + side * length
            a, b = min(max(a, lower), upper), min(max(b, lower), upper)
            if len({a, b, x}) < 3:  # No room: the entry is fixed, unless f is what left none.
                return Fit(*np.array([math.nan if attempt else 0.0, 0.0, step, 0.0]))
            f_a, f_b = self._value(point.x, i, a), self._value(point.x, i, b)
            if math.isfinite(f_a) and math.isfinite(f_b):
                break
            if math.isfinite(f_a) != math.isfinite(f_b) and b < x < a:
                lower, upper = (x, upper) if math.isfinite(f_a) else (lower, x)
            else:
                step /= 100
        chord_a, chord_b = (f_a - point.fun) / (a - x), (f_b - point.fun) / (b - x)
        curvature = 2 * (chord_a - chord_b) / (a - b)
        rounding = EPS * max(abs(point.fun), abs(f_a), abs(f_b))
        return Fit(*np.array([chord_a - curvature * (a - x) / 2, curvature, abs(a - x), rounding]))

    def _value(self, x: Array, i: int, entry: float) -> float:
        moved = x.copy()
        real_view(moved)[i] = entry
        moved.flags.writeable = False
        return self.evaluate(moved)[0]


def _shows(fit: Fit) -> Array:
    """Tell whether a fit saw f change by more than rounding could."""
    change = np.abs(fit.slope * fit.step) + np.abs(fit.curvature * fit.step**2)
    return np.asarray(~(change <= VISIBLE * fit.rounding))


def _shaped(vector: Array, x: Array) -> Array:
    return vector.copy().view(x.dtype).reshape(x.shape)


def _shortfall(fit: Fit) -> float:
    """Return the factor on the step at which a difference would just stand clear of rounding."""
    if not 0 < fit.rounding < math.inf:
        return 100.0 if fit.rounding == 0 else 0.0  # All three values are zero, or one is NaN.
    first = abs(fit.slope) * fit.step / fit.rounding
    second = abs(fit.curvature) * fit.step * fit.step / fit.rounding
    return float(min(FIRST / max(1.0, first), math.sqrt(SECOND / max(1.0, second))))
