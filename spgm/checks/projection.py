"""A check that a set's ``project`` returns nearest points."""

import numpy as np
from numpy.typing import ArrayLike

from spgm.core import validation
from spgm.core.linalg import inner, norm
from spgm.protocols import Array, ConvexSet
from spgm.sets.base import derivative, is_convex, offers_derivative, project_onto

# Errors below this share of the points' size pass, which leaves room for iterative projections.
TOL = 1e-8
# Other points of the set come from moves of these relative lengths. Short ones stay on the same
# face, where a wrong projection shows best; long ones reach the other faces.
MOVES = (1e-3, 1e-2, 0.1, 1.0, 10.0)
# The relative steps of the differences that test a derivative, and how near one of them must come.
STEPS, DERIVATIVE_TOL = (1e-4, 1e-5, 1e-6, 1e-8), 1e-5


def check_projection(set: ConvexSet, x: ArrayLike, *, convex: bool = True) -> None:
    """Raise AssertionError unless ``set.project`` acts as a projection at x and around it.

    With p the projection of a point y, two properties are tested: p projects to itself, and
    ⟨y − p, q − p⟩ ≤ 0 for a sample of other points q of the set. The set is known only through
    ``project``, so a true projection onto some other set passes.

    A ``derivative`` is compared with differences of ``project`` at the random points.

    With ``convex=False``, and for the built-in sets that are not convex, the second property is
    only that no q is nearer to y than p is.

    Examples
    --------
    >>> class Rescaled:
    ...     def project(self, x):
    ...         return x / max(abs(x).sum(), 1)
    >>> check_projection(Rescaled(), [2, -1.5])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: the projection p of x is not the nearest point: ...
    """
    validation.has_methods("the set", set, "project")
    x, convex = validation.array("x", x), validation.flag("convex", convex) and is_convex(set)
    rng = np.random.default_rng(0)
    size = _check_at(set, x, "x", convex, rng)
    # A point inside the set would test next to nothing.
    for distance in (0.3, 3.0, 30.0):
        name = f"a random point at the distance {distance * size:.3g} from x"
        y = np.asarray(x + distance * size * _direction(rng, x))
        _check_at(set, y, name, convex, rng)
        if offers_derivative(set):
            _check_derivative(set, y, name, rng)


def _check_at(set: ConvexSet, y: Array, name: str, convex: bool, rng: np.random.Generator) -> float:
    """Test the projection of y, and return the size of the points involved."""
    p = _projection(set, y)
    size = max(norm(y), norm(p)) or 1.0
    if (moved := norm(_projection(set, p) - p) / size) > TOL:
        raise AssertionError(
            f"the projection is not idempotent: projecting {name} a second time moves it by "
            f"{moved:.1e} of its size"
        )
    normal, worst = (y - p) / size, 0.0
    for length in MOVES:
        move = length * size * _direction(rng, y)
        for other in (y + move, y - move, p + move, p - move, p + length * (y - p)):
            chord = (_projection(set, other) - p) / size
            excess = inner(normal, chord) - (0.0 if convex else inner(chord, chord) / 2)
            if excess > TOL * (norm(normal) + norm(chord)) + TOL**2:
                worst = max(worst, excess / norm(normal) / norm(chord))
    if worst:
        raise AssertionError(
            f"the projection p of {name} is not the nearest point: the variational inequality "
            f"fails, for the way from p to another point of the set has the cosine {worst:.1e} "
            "with the way back" + (". If the set is not convex, pass convex=False" * convex)
        )
    return size


def _check_derivative(set: ConvexSet, y: Array, name: str, rng: np.random.Generator) -> None:
    p, v = _projection(set, y), _direction(rng, y)
    try:
        claimed = derivative(set, y, p)(v)
    except ValueError as error:
        raise AssertionError(str(error)) from None
    # A long step may cross a kink, and a short one drown in noise. One of them must agree.
    miss = min(
        norm(claimed - (_projection(set, y + t * v) - _projection(set, y - t * v)) / (2 * t))
        for t in (norm(y) + norm(p)) * np.array(STEPS)
    )
    if miss > DERIVATIVE_TOL:
        raise AssertionError(
            f"the derivative at {name} disagrees with differences of project: for a direction of "
            f"length 1 they are {miss:.1e} apart"
        )


def _projection(set: ConvexSet, y: Array) -> Array:
    return project_onto(set, np.asarray(y), fault=AssertionError)


def _direction(rng: np.random.Generator, x: Array) -> Array:
    d = rng.normal(size=x.shape) + (1j * rng.normal(size=x.shape) if np.iscomplexobj(x) else 0)
    return np.asarray(d / norm(d))
