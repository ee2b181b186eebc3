"""The augmented Lagrangian of one round, q(x) + Σ (σ/2)·dist²(Lx + b + y/σ, C)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from spgm.core.driver import Counts
from spgm.core.linalg import inner, norm
from spgm.core.tolerances import EPS, TINY
from spgm.numerics.alm.constraints import Term
from spgm.numerics.alm.penalty_hessian import Wall, wall
from spgm.numerics.alm.quadratic import ConvexQuadratic
from spgm.numerics.jacobians import Derivative
from spgm.protocols import Array

# A line search ends when this share of the slope is left, or the second share at the full step.
FLAT, FLAT_ENOUGH = 0.1, 0.5
TRIALS = 20
# A projection is good to this share of its argument.
ROUNDING = 30 * EPS

Walls: TypeAlias = list[Wall | None]
"""For each term its wall, if its set is in the way."""


class Contact(NamedTuple):
    """How one term meets its set: ``normal`` is normal to the set at its point ``nearest``."""

    image: Array
    nearest: Array
    normal: Array
    derivative: Callable[[], Derivative | None]

    @property
    def miss(self) -> Array:
        """The way from the set to the image."""
        return np.asarray(self.image - self.nearest)


class Point(NamedTuple):
    """A point x with the value and the gradient of q, and its contacts."""

    x: Array
    fun: float
    gradient: Array
    contacts: list[Contact]
    force: Array
    """Σ Lᵀ·normal."""
    residual: Array
    """The gradient of the Lagrangian."""


@dataclass(frozen=True)
class Lagrangian:
    """Each term has a multiplier y, and the penalty σ = ``sigma``·stiffness.

    If q is singular, ``damping`` times its diagonal ties x to the ``anchor``. A ``barrier`` μ
    adds −μ·log det to each cone, which rounds off its edges.
    """

    q: ConvexQuadratic
    terms: Sequence[Term]
    multipliers: list[Array]
    sigmas: Array
    softness: Array
    """The σ at which each term would yield to a random force as q does."""
    anchor: Array
    damping: float
    barrier: float
    counts: Counts

    @cached_property
    def penalties(self) -> list[Array | float]:
        """σ for each term."""
        return [sigma * term.stiffness for sigma, term in zip(self.sigmas, self.terms, strict=True)]

    @cached_property
    def tether(self) -> Array:
        """The diagonal that the damping adds to the Hessian."""
        return self.damping * self.q.diagonal

    @cached_property
    def degree(self) -> int:
        """The number of eigenvalues that a barrier acts on. Each adds μ to the gap."""
        return sum(
            len(y) for term, y in zip(self.terms, self.multipliers, strict=True) if term.smooth
        )

    def touch(self, images: Sequence[Array]) -> list[Contact]:
        """Project each image, shifted by its multiplier."""
        self.counts.nproj += 1
        contacts = []
        for term, image, y, sigma, penalty in zip(
            self.terms, images, self.multipliers, self.sigmas, self.penalties, strict=True
        ):
            u, smooth = image + y / penalty, self.barrier and term.smooth
            nearest, derivative = smooth(u, self.barrier / sigma) if smooth else term.project(u)
            contacts.append(Contact(image, nearest, penalty * (u - nearest), derivative))
        return contacts

    def visit(self, x: Array, contacts: list[Contact] | None = None) -> Point:
        """Evaluate everything at x."""
        self.counts.nfev += 1
        self.counts.njev += 1
        fun, gradient = self.q.evaluate(x)
        contacts = contacts or self.touch([term.map(x) for term in self.terms])
        contacts = self._refined(contacts, self.q.noise(x, fun))
        force = self._pulled_back([contact.normal for contact in contacts])
        residual = gradient + force + self.tether * (x - self.anchor)
        return Point(x, fun, gradient, contacts, force, residual)

    def linearise(self, point: Point, faces: list[Contact] | None) -> tuple[Walls, Array]:
        """Return the walls and the residual, as seen from other contacts if those are given."""
        walls: Walls = []
        normals = []
        for term, penalty, face, own in zip(
            self.terms, self.penalties, faces or point.contacts, point.contacts, strict=True
        ):
            walls.append(last := wall(term.map, penalty, face.derivative(), face.image))
            pushed = last.resist(own.image - face.image) if last and faces else 0.0
            normals.append(face.normal + pushed)
        if faces is None:
            return walls, point.residual
        return walls, point.residual - point.force + self._pulled_back(normals)

    def norms(self, arrays: Sequence[Array]) -> Array:
        """Return the norm of each term's array, with the penalty as weights."""
        pairs = zip(self.penalties, arrays, strict=True)
        return np.array([norm(np.sqrt(penalty) * v) for penalty, v in pairs])

    def search(self, point: Point, d: Array, walls: Walls | None) -> Point:
        """Move along d until the slope has nearly vanished. Values would drown in rounding."""
        if not (start := float(point.residual @ d)) < 0:
            return point
        bend = float(d @ (self.q.product(d) + self.tether * d))
        moves = [term.map.forward(d) for term in self.terms]
        bracket, t = _Bracket(start), 1.0
        for trial in range(TRIALS):
            contacts = self.touch(
                [c.image + t * v for c, v in zip(point.contacts, moves, strict=True)]
            )
            if walls and not trial:
                contacts = list(map(_denoised, contacts, point.contacts, walls, moves))
            rises = zip(contacts, point.contacts, moves, strict=True)
            slope = start + t * bend + sum(inner(a.normal - b.normal, v) for a, b, v in rises)
            if (FLAT if trial else FLAT_ENOUGH) * start <= slope <= -FLAT * start:
                return self.visit(point.x + t * d, contacts)
            t = bracket.narrow(t, slope)
            if bracket.width * self.q.length(d) <= EPS * self.q.length(point.x):
                break
        return self.visit(point.x + bracket.low[0] * d)

    def _refined(self, contacts: list[Contact], noise: float) -> list[Contact]:
        """Find the normals again with softer penalties, if their rounding costs q over ``noise``.

        A normal has σ times the rounding of its projection. The part of that along the set is a
        force that no constraint exerts, and it would pass a wrong x off as optimal.
        """
        nearest = [contact.nearest for contact in contacts]
        blur = ROUNDING * self.norms(nearest) * np.sqrt(self.sigmas / self.softness)
        safe = np.maximum(self.sigmas * math.sqrt(noise) / (blur + TINY), self.softness)
        if not (noisy := safe < self.sigmas).any():
            return contacts
        normals = [contact.normal for contact in contacts]
        soft = replace(self, multipliers=normals, sigmas=np.where(noisy, safe, self.sigmas))
        pairs = zip(contacts, soft.touch(nearest), noisy, strict=True)
        return [old._replace(normal=new.normal) if bad else old for old, new, bad in pairs]

    def _pulled_back(self, normals: list[Array]) -> Array:
        pulls = (term.map.backward(y) for term, y in zip(self.terms, normals, strict=True))
        return np.asarray(sum(pulls, np.zeros(self.q.size)))


def _denoised(contact: Contact, last: Contact, wall: Wall | None, move: Array) -> Contact:
    """Take the normal that Newton's step has predicted, if the two differ by rounding alone.

    A normal is σ times a difference, with σ times its rounding. The prediction balances the forces.
    """
    if wall is None:
        return contact
    predicted, root = last.normal + wall.resist(move), np.sqrt(wall.penalty)
    noise = ROUNDING * (norm(root * contact.image) + norm(contact.normal / root))
    close = norm((predicted - contact.normal) / root) <= noise
    return contact._replace(normal=predicted) if close else contact


class _Bracket:
    """The steps, with their slopes, between which an increasing slope passes zero."""

    def __init__(self, start: float) -> None:
        self._start, self.low, self.high = start, (0.0, start), (math.inf, math.inf)

    @property
    def width(self) -> float:
        return self.high[0] - self.low[0]

    def narrow(self, t: float, slope: float) -> float:
        """Take in a trial, and return the step to try next."""
        if slope < 0:
            older, self.low = self.low, (t, slope)
        else:
            older, self.high = self.high, (t, slope)
        (a, below), (b, above) = self.low, self.high
        # The slope has kinks, so a secant is trusted only through two trials on the same side.
        guess = t - slope * (t - older[0]) / (slope - older[1] or TINY)
        if b == math.inf:
            return guess if t < guess < 10 * t else 10 * t
        chord = a + (b - a) * below / (below - above)
        # The slope is often flat up to a wall, where a chord falls far short.
        middle = math.sqrt(max(a, chord, EPS * b) * b)
        if older[0] == math.inf:
            return chord if above < -3 * self._start else middle
        return guess if a < guess < b and abs(slope) < abs(older[1]) / 2 else middle
