"""SciPy's bounds and constraints as one set."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spgm.core import validation
from spgm.core.linalg import binary_scale
from spgm.protocols import Array, ConvexSet
from spgm.result import InfeasibleError
from spgm.sets.affine import AffineSet
from spgm.sets.base import parameter
from spgm.sets.box import Box
from spgm.sets.box_section import BoxSection
from spgm.sets.intersection import Intersection
from spgm.sets.polyhedron import Polyhedron


class AffineTestSettings(NamedTuple):
    """How the coefficients of a constraint function are found, and how its linearity is tested."""

    tol: float = 1e-10
    """It may differ from its linear model by this fraction of the terms, through rounding."""
    distances: tuple[float, ...] = (0.1, 1.0, 3.0)
    """It is tested at random points at these distances from x0, relative to the size of x0."""
    long_step: float = 2.0**60
    """A step of this many times the size of x shows any coefficient that could matter."""


SETTINGS = AffineTestSettings()

Rows = tuple[Array, Array, Array]
"""The A, lower and upper of lower ≤ Ax ≤ upper."""


class SciPyConstraints:
    """The ``set`` that the arguments of `scipy.optimize.minimize` describe, or None."""

    def __init__(self, bounds: Any, constraints: Any, x0: Array, differences: bool) -> None:
        box = None if bounds is None else _box(bounds, x0.size)
        if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
            constraints = [] if constraints is None else [constraints]
        self._functions: list[_AffineFunction] = []
        parts: list[Rows] = [(np.empty((0, x0.size)), np.empty(0), np.empty(0))]
        for i, constraint in enumerate(constraints):
            if isinstance(constraint, Mapping):
                function = _AffineFunction(f"constraints[{i}]", constraint, x0, box)
                self._functions.append(function)
                parts.append(function.rows)
            else:
                parts.append(_linear_rows(constraint, x0.size, differences))
        A, lower, upper = map(np.concatenate, zip(*parts, strict=True))
        self.set = _cheapest_set(A, lower, upper, box)

    def check(self, answer: Array) -> None:
        """Refuse an answer at which a constraint turns out not to be affine."""
        for function in self._functions:
            function.check(answer, "the answer")


class _AffineFunction:
    """A constraint {"type": "eq" or "ineq", "fun": ...}, whose function must be Ax + c."""

    @np.errstate(all="ignore")
    def __init__(self, name: str, given: Mapping[str, Any], x0: Array, box: Box | None) -> None:
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs the type 'eq' or 'ineq' and a callable fun: {given!r}")
        if unknown := sorted(given.keys() - {"type", "fun", "jac", "args"}):
            raise ValueError(f"{name} has the keys {unknown}, which SciPy does not define")
        self._name, self._given = name, given
        # Only points within the bounds count: there Σ|x| is affine too, if they keep x ≥ 0.
        self._project = project = np.asarray if box is None else box.project
        start = project(x0)
        sizes = np.where(start, np.abs(start), np.abs(start).max() or 1.0)
        origin = project(np.zeros_like(start))
        value = self._call("fun", origin).ravel()
        if given.get("jac") is None:
            # Each difference goes toward the side on which the bounds leave more space.
            up, down = project(origin + sizes) - origin, origin - project(origin - sizes)
            sides = np.where(up >= down, sizes, -sizes)
            columns = [self._column(origin, value, i, side) for i, side in enumerate(sides)]
            self._A = np.column_stack(columns)
        else:
            self._A = self._call("jac", start).reshape(-1, x0.size)
        self._c = value - self._A @ origin
        self._terms = np.abs(self._A) @ np.abs(origin) + np.abs(self._c)
        self.check(start, "x0")
        rng = np.random.default_rng(0)
        for distance in SETTINGS.distances:
            self.check(
                project(start + distance * rng.normal(size=x0.size) * sizes), "a point near x0"
            )
        self.rows = self._A, -self._c, -self._c if kind == "eq" else np.full_like(value, math.inf)

    @np.errstate(all="ignore")
    def check(self, x: Array, where: str) -> None:
        """Raise unless the function agrees with its linear model at x."""
        error = np.abs(self._call("fun", x).ravel() - self._A @ x - self._c)
        if not (error <= SETTINGS.tol * (np.abs(self._A) @ np.abs(x) + self._terms)).all():
            or_jac = "" if self._given.get("jac") is None else ", or its jac is wrong"
            raise ValueError(
                f"{self._name} is not affine{or_jac}: at {where} it is {error.max():.3g} away from "
                "its linear model. scipy_method takes only affine constraints, such as a "
                "LinearConstraint; for another convex set, use spgm.minimize(..., over=...)"
            )

    def _column(self, origin: Array, value: Array, i: int, side: float) -> Array:
        """Return one column of A, by a step so long that the constant term costs it no digits."""
        column = np.zeros_like(value)
        for step in math.copysign(binary_scale(abs(side)), side) * np.array(
            [1.0, SETTINGS.long_step]
        ):
            x = origin.copy()
            x[i] += step
            x = self._project(x)
            change = self._call("fun", x).ravel() - value
            slope = change / (x[i] - origin[i])
            column = np.where(np.isfinite(slope), slope, column)
            if (np.abs(change) >= np.abs(value)).all():
                break
        return column

    def _call(self, key: str, x: Array) -> Array:
        try:
            result = self._given[key](x.copy(), *self._given.get("args", ()))
        except (OverflowError, ZeroDivisionError):  # No affine function raises these.
            result = math.nan
        return validation.array(f"the {key} of {self._name}", result, finite=False)


def _box(bounds: Any, n: int) -> Box:
    """Read a `Bounds`, or pairs (lower, upper) with None for no limit."""
    from scipy.optimize import Bounds

    if isinstance(bounds, Bounds):
        box = Box(bounds.lb, bounds.ub)
    else:
        try:
            lower, upper = zip(*((_limit(a, -1), _limit(b, 1)) for a, b in bounds), strict=True)
        except (TypeError, ValueError):
            message = f"bounds must be a Bounds or pairs (lower, upper), not {bounds!r}"
            raise ValueError(message) from None
        box = Box(lower, upper)
    if box.lower.shape not in ((), (1,), (n,)):
        raise ValueError(f"bounds has the shape {box.lower.shape}, but x0 has {n} entries")
    return box


def _limit(value: ArrayLike | None, sign: int) -> float:
    return sign * math.inf if value is None else float(np.asarray(value).item())


def _linear_rows(constraint: Any, n: int, differences: bool) -> Rows:
    from scipy.optimize import LinearConstraint

    if not isinstance(constraint, LinearConstraint):
        raise ValueError(
            "scipy_method takes only bounds, LinearConstraint and dictionaries with an affine "
            f"function, not {constraint!r}; for another convex set, use spgm.minimize(over=...)"
        )
    A = parameter("LinearConstraint.A", constraint.A, real=True)
    if A.shape[1] != n:
        raise ValueError(f"a LinearConstraint has {A.shape[1]} columns, but x0 has {n} entries")
    lb, ub = constraint.lb, constraint.ub
    if np.isnan(lb).any() or np.isnan(ub).any():
        raise ValueError(f"a LinearConstraint has a limit that is NaN: lb = {lb} and ub = {ub}")
    if np.any((lb > ub) | (lb == math.inf) | (ub == -math.inf)):
        raise InfeasibleError(f"no point meets a LinearConstraint with lb = {lb} and ub = {ub}")
    # As in SciPy, keep_feasible has no effect on an equality.
    inequality = (lb < ub) & (np.isfinite(lb) | np.isfinite(ub))
    if differences and (constraint.keep_feasible & inequality).any():
        raise ValueError("keep_feasible needs jac: finite differences cross a LinearConstraint")
    return A, lb, ub


def _cheapest_set(A: Array, lower: Array, upper: Array, box: Box | None) -> ConvexSet | None:
    """Return the cheapest set that holds the rows and the box."""
    equal = lower == upper
    rows, sides = np.r_[A[~equal], -A[~equal]], np.r_[upper[~equal], -lower[~equal]]
    finite = sides < math.inf
    if box is not None and np.count_nonzero(equal) == 1 and A[equal].any() and not finite.any():
        return BoxSection(box.lower, box.upper, A[equal][0], float(upper[equal][0]))
    sets: list[ConvexSet] = [AffineSet(A[equal], upper[equal])] if equal.any() else []
    sets += [Polyhedron(rows[finite], sides[finite])] if finite.any() else []
    sets += [] if box is None else [box]
    return Intersection(*sets) if len(sets) > 1 else next(iter(sets), None)
