"""Searches for a point that is better than the one being checked."""

import math

import numpy as np

from spgm.core.tolerances import EPS, ROUNDING_LEVEL, SUM_ROUNDING
from spgm.protocols import Array
from spgm.solvers.oracle import Evaluation
from spgm.solvers.termination.local_model import LocalModel, Probe
from spgm.solvers.termination.settings import SETTINGS


def search_along(model: LocalModel, v: Array, entrywise: bool = False) -> Evaluation | None:
    """Shorten v until f is no higher there, or else lengthen it while the slope stays steep.

    With ``entrywise``, each entry grows while its own slope does so, and thus finds its own scale.
    """
    size, factor = model.relative_size(v), SETTINGS.search_factor
    if not 0 < size < math.inf:
        return None
    v = v * (min(max(size, SUM_ROUNDING), 1.0) / size)
    rounding = model.value_rounding + ROUNDING_LEVEL * model.quadratic_size

    def probe_below(v: Array, ceiling: float) -> Probe | None:
        probe = model.probe(v)
        return probe if probe and probe.point.fun <= ceiling + rounding else None

    best = probe_below(v, model.point.fun)
    if best is None:
        for k in range(1, SETTINGS.max_contractions + 1):
            if shorter := probe_below(v / factor**k, model.point.fun):
                return shorter.point
        return None
    for _ in range(SETTINGS.max_expansions):
        product = np.multiply if entrywise else np.matmul
        steep = product(best.y, v) < np.abs(product(model.residual, v)) / 2
        if not steep.any():
            break
        v = np.where(steep, factor * v, v)
        longer = probe_below(v, best.point.fun)
        if longer is None or np.array_equal(longer.s, best.s):
            break
        best = longer
    return best.point


def leave_plateau(model: LocalModel, path: Array, negligible: float) -> Evaluation | None:
    """Bisect the ``path`` by which x came onto a plateau, to see if f is lower at its edge."""

    def evaluate(t: float) -> Evaluation:
        return model.space.evaluate_projection(model.x - path + t * path)

    outside, inside, t = 0.0, 1.0, 0.0
    while path.any() and inside - outside > SETTINGS.plateau_resolution * inside > EPS:
        point = evaluate(t)
        if point.fun < model.point.fun - negligible:
            while True:  # The very edge is nearly as flat as the plateau, so go on while f falls.
                t = (outside + t) / 2
                further = evaluate(t)
                if not further.fun < point.fun:
                    return point if point.finite else None
                point = further
        if point.fun <= model.point.fun + negligible:
            inside = t
        else:
            outside = t
        t = (inside + outside) / 2
    return None
