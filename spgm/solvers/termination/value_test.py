"""What values of f alone can show: a lower value near x, and the noise in f.

The local model only suggests where to look. Every point is feasible, and a search leaves the region
that the run has seen only while f does not rise.
"""

from collections.abc import Iterable, Iterator
from itertools import product, takewhile

import numpy as np

from spgm.core.tolerances import EPS, SUM_ROUNDING, TINY
from spgm.protocols import Array
from spgm.solvers.oracle import Evaluation
from spgm.solvers.termination.local_model import LocalModel
from spgm.solvers.termination.newton_step import NewtonStep
from spgm.solvers.termination.settings import SETTINGS

Search = Iterator[Evaluation]


def searches(model: LocalModel, newton: NewtonStep, tolerance: float) -> Iterator[Search]:
    """Yield sequences of points at which a value below f(x) − ``tolerance`` refutes a success."""
    x, g, r, level = model.x, model.gradient, model.residual, model.point.fun + tolerance

    def along(d: Array, steps: Iterable[float]) -> Search:
        return (_evaluate(model, x + t * d) for t in steps)

    def until_f_rises(d: Array, steps: Iterable[float]) -> Search:
        return takewhile(lambda point: point.fun <= level, along(d, steps))

    # Back towards the start, for entries that do not matter here and may lie on a plateau.
    yield _plateau_edge(model, np.where(model.influence <= tolerance, x - model.start, 0), level)

    # Away from zero, for entries that have a steep slope but are too small for f to show it.
    size = model.max_abs_x.max() or 1.0
    steep = np.abs(r) > 1e-6 * (np.abs(g) + (abs(level) + model.total_decrease) / size)
    tiny = (model.influence * np.abs(x) <= tolerance * model.typical_x) | (np.abs(x) <= EPS * size)
    if (outward := np.where(tiny & steep & (r * x <= 0), -np.sign(r), 0)).any():
        yield until_f_rises(size * outward, 100.0 ** np.arange(-8, 1))

    # Towards the Frank–Wolfe point. If f is convex, a step t lowers it by at most −t⟨g, d⟩.
    # It may not be convex, so the longest step is always tried.
    d = model.space.project(x - model.long_step * g) - x
    steps = 10.0 ** -np.arange(7) / max(model.relative_size(d), 1.0)
    moves = steps * np.abs(d / (np.abs(x) + TINY)).max() > SETTINGS.min_singular_error
    yield along(d, steps[moves & ((-steps * (g @ d) > tolerance) | (steps == steps[0]))])

    for saddle in newton.negative_curvature:
        yield until_f_rises(saddle / model.relative_size(saddle), 10.0 ** np.arange(-4, 7))

    # Both ways along each entry that neither a slope nor a curvature holds in place: f does not
    # feel it, or it is at a bound with a multiplier of zero. A start at zero tells of no unit.
    slope = np.abs(g) - SETTINGS.margin * model.gradient_errors
    weakly_active = (slope * model.typical_x <= tolerance) & ~model.free
    loose = np.flatnonzero(weakly_active | (model.influence <= tolerance))
    for entries, sign in product(np.array_split(loose, SETTINGS.directions[0]), (1, -1)):
        d = np.zeros_like(x)
        d[entries] = sign * model.typical_x[entries]
        if d.any() and (model.space.project(x + d) != x).any():
            longest = size / np.abs(d).max() if model.start[entries].any() else np.inf
            yield until_f_rises(d, np.unique(np.minimum(100.0 ** np.arange(-1, 5), longest)))

    # Both ways in random directions along the face. Entries that a bound stops go the other way.
    for t in SETTINGS.random_lengths[: 1 if newton.complete and not newton.singular else None]:
        v = t / 2 * model.random_direction()
        v = model.tangent(v) - model.tangent(-v)  # At a corner, the tangent may be one-sided.
        forward, backward = (np.abs(model.space.project(x + sign * v) - x) for sign in (1, -1))
        yield along(np.where(2 * forward < backward, -v, v), [1, -1])

    if model.terms_have_grown:  # Onward, in case f falls for ever along a flat direction.
        yield along(x - model.start, SETTINGS.random_lengths)


def measure_noise(model: LocalModel) -> float:
    """Return the change in f when only the last digits of x change (after Moré and Wild, 2011)."""
    moves = (SUM_ROUNDING * model.x * model.random_direction() / model.typical_x for _ in range(2))
    changes = [abs(_evaluate(model, model.x + v).fun - model.point.fun) for v in moves]
    return SETTINGS.margin * float(np.fmax.reduce(changes, initial=0))


def _plateau_edge(model: LocalModel, path: Array, level: float) -> Search:
    """Bisect the ``path`` by which x came, to 2%, for the place where f rises above ``level``."""
    outside, inside, t = 0.0, 1.0, 0.0
    while path.any() and inside - outside > inside / 50 > EPS:
        point = _evaluate(model, model.x - path + t * path)
        yield point
        outside, inside = (outside, t) if point.fun <= level else (t, inside)
        t = (inside + outside) / 2


def _evaluate(model: LocalModel, z: Array) -> Evaluation:
    """Evaluate f at π(z). The run did not need that point, so f may raise there, as `math` does."""
    x = model.space.to_array(model.space.project(z))
    try:
        return Evaluation(model.point.oracle, x)
    except (ArithmeticError, ValueError):
        return model.point
