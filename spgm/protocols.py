"""The whole extension surface. Every protocol is structural: no base class is needed."""

from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@runtime_checkable
class Objective(Protocol):
    """A smooth real function of a real or complex array.

    An optional ``value_and_gradient(x)`` that returns both is used when it is present. An optional
    ``hessian_product(x, v)`` returns ∇²f(x)·v, which `minimize` uses when gradients are too slow.
    """

    def value(self, x: Array, /) -> float:
        """Return f(x). It may be NaN or infinite outside the domain of f."""

    def gradient(self, x: Array, /) -> Array:
        """Return the array g, shaped like x, with f(x + d) ≈ f(x) + Re⟨g, d⟩."""


@runtime_checkable
class ConvexSet(Protocol):
    """A closed set with a Euclidean projection.

    An optional ``derivative(x)`` returns a function that applies the derivative of ``project`` at x
    to a direction. Without it, solvers take differences of ``project``.
    """

    def project(self, x: Array, /) -> Array:
        """Return the point of the set that is nearest to x."""


class Move(NamedTuple):
    """One accepted step, from x to x⁺, with the products that every policy needs."""

    step: float
    """The step size τ that was taken."""
    s: Array
    """x⁺ − x."""
    y: Array
    """∇f(x⁺) − ∇f(x)."""
    s_norm: float
    y_norm: float
    curvature: float
    """|⟨s, y⟩|/‖s‖², or zero if x did not move."""


class StepSizeRun(Protocol):
    """What a step-size policy remembers during one run."""

    def first(self, natural: float, /) -> float:
        """Return the first step size. ``natural`` is a suggestion, usually ‖x‖/‖∇f‖."""

    def after(self, move: Move, /) -> float:
        """Return the step size to try after ``move``."""


@runtime_checkable
class StepSizePolicy(Protocol):
    """Settings that decide which step size each iteration tries first."""

    def start(self) -> StepSizeRun:
        """Return a fresh state for one run."""


class Trial(Protocol):
    """A point z = π(x − τ∇f(x)) of the projection arc."""

    x: Array
    fun: float
    step: float

    def descends(self, reference: float, sigma: float, /) -> bool:
        """Tell whether f and ∇f are finite at z, and f(z) ≤ reference + σ⟨∇f(x), z − x⟩."""


class Arc(Protocol):
    """The curve τ ↦ π(x − τ∇f(x)). It ends the run itself when τ falls to rounding level."""

    fun: float
    """f(x)."""

    def __call__(self, step: float, /) -> Trial: ...


class LineSearchRun(Protocol):
    """What a line search remembers during one run."""

    def search(self, arc: Arc, step: float, /) -> Trial:
        """Return the point of ``arc`` to move to, given the policy's step size."""


@runtime_checkable
class LineSearch(Protocol):
    """Settings that decide which point of the projection arc is accepted."""

    def start(self) -> LineSearchRun:
        """Return a fresh state for one run."""
