"""Douglas–Rachford splitting for min ½ Σ W|Y − T|² over a self-dual cone of matrices.

The unknown is one matrix M, which the projection splits into Y = π(M) and Z = Y − M. Both lie in
the cone and they are orthogonal, so Y is optimal as soon as Z is the gradient W∘(Y − T).
docs/psdp.md describes the iteration and its three accelerations.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from itertools import count
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from spgm.core.linalg import adjoint, norm, outer, single
from spgm.core.tolerances import TINY
from spgm.numerics.anderson import Anderson
from spgm.numerics.krylov import gmres
from spgm.protocols import Array

# Over-relaxation. At 2 the iteration is Peaceman–Rachford's, which need not converge.
RELAXATION = 1.8
# The balance of the rows is looked at after so many steps, unless they shrank the update so much.
ROUND, FAST = 5, 0.02
# Rescaling discards Anderson's memory, so it must change some row's ρ by at least this factor.
WORTHWHILE = 1.5
# A Newton step pays if it shrinks the update by this factor.
PAYS = 0.9
# A Newton step is solved to this relative residual, with at most so many products.
FORCING, PRODUCTS = 0.15, 20
# So many products cost half a decomposition. Within them a step is solved further, as far as the
# linear model holds: its relative error is about this share of the update, relative to the first.
CHEAP, BEND = 5, 0.4
# What should be the last step aims at this share of what would just do, and a step that comes
# within this factor of that goes on.
MARGIN, REACH = 0.7, 4.0


class Projection(Protocol):
    """A projected point, with what was learnt in finding it."""

    @property
    def point(self) -> Array: ...

    def derivative(self) -> Callable[[Array], Array]:
        """Return the derivative of the projection here, in single precision."""


P = TypeVar("P", bound=Projection)


class Frame:
    """The problem in the variable DYD, for the D that makes the penalty √(ρᵢρⱼ) equal to one.

    An infinite weight pins its entry. No ρᵢ ever leaves the interval ``limits``. Y is to vanish on
    the columns of ``null``. Without those, all may be stacks, with one problem at each index.
    """

    def __init__(
        self, W: Array, T: Array, rho: Array, limits: tuple[Any, Any], null: Array | None = None
    ) -> None:
        self._given, self.rho, self._limits = (W, T), rho, limits
        self.d, self._null = rho**0.25, null
        self._outside = None if null is None else np.linalg.qr(null / self.d[:, None]).Q
        S = outer(self.d)
        self.W, self.T = W / (S * S), T * S
        self.theta = 1 / (1 + self.W)
        """The prox of the objective is R ↦ T + θ∘(R − T)."""
        # This is 1 − θ, without the cancellation that would erase a tiny weight.
        self._pull = 1 / (1 + 1 / (self.W + TINY))

    def restricted(self, M: Array) -> Array:
        """Return the part of M that vanishes on the null vectors."""
        if (N := self._outside) is None:
            return M
        half = M @ N
        half = (half - N @ (adjoint(N) @ half) / 2) @ adjoint(N)
        return np.asarray(M - (half + adjoint(half)), M.dtype)

    def update(self, Y: Array, Z: Array) -> Array:
        """Return prox(Y + Z) − Y, which is (Z − W∘(Y − T))/(W + 1)."""
        update: Array = self.T - Y
        update *= self._pull
        update += self.theta * Z
        return update

    def rebalanced(self, update: Array) -> "Frame":
        """Move each row's ρ half way, in logarithms, to the weights where its error lies."""
        error = np.abs(update) ** 2
        pulled, left = ((share * error).sum(axis=-1) + TINY for share in (self._pull, self.theta))
        rho = np.clip(self.rho * np.clip(pulled / left, 0.01, 100) ** 0.5, *self._limits)
        moves = np.abs(np.log(rho / self.rho)).max(axis=-1, keepdims=True) >= np.log(WORTHWHILE)
        if not moves.any():
            return self
        return Frame(*self._given, np.where(moves, rho, self.rho), self._limits, self._null)

    def __getitem__(self, kept: Array) -> "Frame":
        """Return some problems of a stack."""
        part, arrays = copy(self), ("rho", "d", "W", "T", "theta", "_pull")
        vars(part).update({name: getattr(self, name).take(kept, axis=0) for name in arrays})
        part._given = self._given[0][kept], self._given[1][kept]
        part._limits = self._limits[0][kept], self._limits[1][kept]
        return part


class Step(NamedTuple, Generic[P]):
    """One projection, with all matrices in the variables of ``frame``."""

    frame: Frame
    M: Array
    projection: P
    update: Array
    size: Any
    """‖update‖, or that of each problem in a stack."""

    def carried_over(self, frame: Frame) -> tuple[Array, Array]:
        """Return M and its relaxed update in a new frame, where Y and Z stay orthogonal."""
        Y, S = self.projection.point, outer(frame.d / self.frame.d)
        Y, Z = Y * S, (Y - self.M) / S
        return Y - Z, RELAXATION * frame.update(Y, Z)


def douglas_rachford(
    project: Callable[[Array], P], frame: Frame, M: Array, lacking: Callable[[], float] | None
) -> Iterator[Step[P]]:
    """Yield one step per projection, without end.

    ``lacking`` returns the factor by which the last update has yet to shrink. Without it, no
    Newton steps are taken.
    """
    walk = _Walk(project, frame, M)
    del frame, M  # Here and below, no n×n matrix is kept for longer than it is needed.
    yield walk.step
    if lacking is None:
        yield from walk.mixed_steps(count(), memory=10)
        return
    # Newton's method is fast where it works, but only the plain iteration is sure. After each
    # setback the latter gets twice as long, though with less memory, as the matrices may be large.
    for setbacks in count():
        yield from walk.newton_steps(lacking)
        yield from walk.mixed_steps(range(2**setbacks), memory=6)


class _Walk(Generic[P]):
    """The current step of one run, and the two ways of going on from it."""

    def __init__(self, project: Callable[[Array], P], frame: Frame, M: Array) -> None:
        self._project = project
        self.step = self._visit(frame, M)
        self._first_size = self.step.size or 1.0

    def _visit(self, frame: Frame, M: Array) -> Step[P]:
        projection = self._project(frame.restricted(M))
        update = frame.update(projection.point, projection.point - M)
        return Step(frame, M, projection, update, norm(update))

    def mixed_steps(self, rounds: Iterable[int], memory: int) -> Iterator[Step[P]]:
        """Take relaxed steps mixed by Anderson's method, and rebalance after a slow round."""
        frame, anderson = self.step.frame, Anderson(memory)
        for number in rounds:
            before = self.step.size
            for _ in range(ROUND + number // 4):  # Ever longer, so that ρ settles.
                M = anderson.advance(self.step.M, RELAXATION * self.step.update)
                self.step = self._visit(frame, M)
                yield self.step
            if self.step.size > FAST * before:
                frame = frame.rebalanced(self.step.update)
            if frame is not self.step.frame:
                anderson = Anderson(memory)
                self.step = self._visit(frame, anderson.advance(*self.step.carried_over(frame)))
                yield self.step

    def newton_steps(self, lacking: Callable[[], float]) -> Iterator[Step[P]]:
        """Take semismooth Newton steps while they pay, and keep the best."""
        pays = True
        while pays:
            model_error = BEND * self.step.size / self._first_size
            M = _newton(self.step, min(lacking() * MARGIN, 0.5), model_error)
            M += self.step.M
            trial = self._visit(self.step.frame, M)
            pays = trial.size < PAYS * self.step.size
            if trial.size < self.step.size:
                self.step = trial
            yield trial


def _newton(step: Step[P], last_step: float, model_error: float) -> Array:
    """Return the change in M that makes the update vanish to first order."""
    theta = single(step.frame.theta)
    derivative, reflection = step.projection.derivative(), 1 - 2 * theta

    def decrease(change: Array) -> Array:
        image = derivative(step.frame.restricted(change))
        image *= reflection
        image += theta * change
        return image

    def enough(products: int, residual: float) -> bool:
        rough = residual <= FORCING and (products >= CHEAP or residual <= model_error)
        return residual <= last_step or (rough and residual > REACH * last_step)

    direction = gmres(decrease, single(step.update / (step.size or 1.0)), enough, PRODUCTS)
    change: Array = (direction + adjoint(direction)) * np.float64(step.size / 2)
    return change
