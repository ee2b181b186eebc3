"""Seeded families of simulated problems that mislead a stop rule, each with an independent answer.

A family is a function of a random generator. Its answer comes from a closed form, from EM, from the
KKT conditions or from SciPy's least squares in well-scaled variables.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import spgm

ACCURACY = 1e-6


class Member(NamedTuple):
    fun: Callable
    jac: Callable | None
    x0: np.ndarray
    over: object
    least: float
    """The least value, or a value that is known to be reached."""
    violation: Callable = lambda x: 0.0
    """The largest violation of a constraint, relative to that constraint's own terms."""

    def is_solved_by(self, x):
        """Tell whether x is feasible, and f within 1e-6 of its least, or 1e-10 if that is zero."""
        allowed = ACCURACY * abs(self.least) if abs(self.least) > 1e-4 else 1e-10
        return self.violation(x) <= 1e-9 and self.fun(x) <= self.least + allowed


def row_violation(A, b, equal=False):
    A, b = np.atleast_2d(A), np.atleast_1d(b)

    def violation(x):
        excess = np.abs(A @ x - b) if equal else A @ x - b
        return np.max(excess / (np.abs(A) @ np.abs(x) + np.abs(b) + 1e-300))

    return violation


def on_simplex(rng, fun, jac, n, least, vertex=True):
    """Start from the centre, from a random point, or from the boundary."""
    starts = [np.ones(n), rng.random(n)]
    if vertex:
        starts += [np.eye(n)[rng.integers(n)], np.r_[0, np.ones(n - 1)]]
    x0 = starts[rng.integers(len(starts))]
    total = row_violation(np.ones(n), 1, equal=True)
    return Member(fun, jac, x0 / x0.sum(), spgm.Simplex(), least, lambda x: max(total(x), -x.min()))


def mixture(rng):
    """The weights of a Poisson mixture."""
    n = rng.choice([4, 10])
    rates = np.sort(rng.choice(np.arange(1, 60), n, replace=False))
    counts, L = rng.integers(1, 10, n), stats.poisson.pmf(rates[:, None], rates)

    def fun(w):
        return -counts @ np.log(L @ w)

    w = np.ones(n) / n
    for _ in range(5000):  # EM.
        w = w * (counts / (L @ w) @ L) / counts.sum()
    return on_simplex(rng, fun, lambda w: -(counts / (L @ w)) @ L, n, fun(w))


def power_utility(rng):
    n, p = rng.integers(3, 9), rng.uniform(0.1, 0.9)
    a = rng.uniform(1, 5, n)
    least = -np.linalg.norm(a, 1 / (1 - p))
    return on_simplex(
        rng, lambda x: -a @ x**p, lambda x: -p * a * np.maximum(x, 1e-300) ** (p - 1), n, least
    )


def entropy(rng):
    """The softmax, whose entries span up to twenty orders of magnitude."""
    n = rng.integers(3, 40)
    c = 1 + rng.uniform(0, rng.choice([3, 15, 45]), n)
    return on_simplex(
        rng,
        lambda x: special.xlogy(x, x).sum() + c @ x,
        lambda x: np.log(np.maximum(x, 1e-300)) + 1 + c,
        n,
        -special.logsumexp(-c),
    )


def logarithms(rng):
    """Weighted logarithms on the simplex, with weights down to 1e-8."""
    n = rng.integers(3, 20)
    a = 10 ** rng.uniform(-rng.choice([1, 8]), 0, n)
    least = -a @ np.log(a / a.sum())
    return on_simplex(rng, lambda x: -a @ np.log(x), lambda x: -a / x, n, least, vertex=False)


def roots(rng):
    """Σ(x/u − a·(x/u)ᵖ) over x ≥ 0, with some entries starting where the slope is infinite."""
    n, p = rng.integers(2, 7), rng.uniform(0.2, 0.8)
    a, unit = rng.uniform(1, 3, n), 10 ** rng.uniform(-3, 3, n)
    best = (a * p) ** (1 / (1 - p))
    return Member(
        lambda x: np.sum(x / unit - a * (x / unit) ** p),
        lambda x: (1 - a * p * np.maximum(x / unit, 1e-300) ** (p - 1)) / unit,
        unit * rng.integers(0, 2, n),
        spgm.NonNegative(),
        np.sum(best - a * best**p),
    )


def least_squares_under_rows(A, b, G, h):
    """Return the least ‖Az − b‖² subject to Gz ≤ h, by trying every active set."""
    values = []
    for active in (list(c) for k in range(len(G) + 1) for c in combinations(range(len(G)), k)):
        K = np.block([[A.T @ A, G[active].T], [G[active], np.zeros((len(active),) * 2)]])
        z = np.linalg.lstsq(K, np.r_[A.T @ b, h[active]])[0][: A.shape[1]]
        if (G @ z <= h + 1e-11).all():
            values.append(np.sum((A @ z - b) ** 2))
    return min(values)


def joint_units(rng):
    """Least squares under joint constraints, with each variable in its own unit."""
    n, kind = rng.integers(3, 7), rng.integers(4)
    A, b = rng.normal(size=(2 * n, n)), 3 * rng.normal(size=2 * n)
    unit, z0 = 10 ** rng.uniform(-6, 6, n), rng.uniform(0.5, 1, n)
    G = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.7) + np.eye(3, n)
    h = G @ z0 + 0.1
    if kind == 0:
        over = spgm.Polyhedron(G / unit, h)
    elif kind == 1:
        G, h, over = G[:1], h[:1], spgm.Halfspace(G[0] / unit, h[0])
    elif kind == 2:
        over = spgm.Hyperplane(G[0] / unit, G[0] @ z0)
        G, h = np.array([G[0], -G[0]]), np.array([1, -1]) * (G[0] @ z0)
    else:
        over = spgm.Intersection(spgm.NonNegative(), spgm.Halfspace(G[0] / unit, h[0]))
        G, h = np.r_[G[:1], -np.eye(n)], np.r_[h[0], np.zeros(n)]
    return Member(
        lambda x: np.sum((A @ (x / unit) - b) ** 2),
        (lambda x: 2 * (A @ (x / unit) - b) @ A / unit) if rng.random() < 0.7 else None,
        z0 * unit,
        over,
        least_squares_under_rows(A, b, G, h),
        row_violation(G / unit, h),
    )


def small_row(rng):
    """A fit of ratios under a row, active or not, whose variables are tiny beside another."""
    c = rng.uniform(1, 3, 3) * [1e4, 1e-10, 1e-10]
    x0, row = c * rng.uniform(0.75, 1.4, 3), np.array([0.0, 1, -1])
    x0[1:].sort()
    least = 0.0 if c[1] <= c[2] else (c[1] - c[2]) ** 2 / (c[1] ** 2 + c[2] ** 2)
    return Member(
        lambda x: np.sum((c / x - 1) ** 2),
        (lambda x: -2 * (c / x - 1) * c / x**2) if rng.random() < 0.5 else None,
        x0,
        spgm.Halfspace(row, 0) if rng.random() < 0.5 else spgm.Polyhedron([row], [0]),
        least,
        row_violation(row, 0),
    )


def rising_polynomial(rng):
    """A polynomial in powers of t, far from t = 0, whose slope may not be negative."""
    t, degree = rng.choice([20, 100]) + 10 * np.arange(4.0), rng.choice([2, 3])
    y = np.array([0, 2, 1, 3]) + 0.3 * rng.normal(size=4)

    def design(t):
        V = np.vander(t, degree + 1, increasing=True)
        return V, -np.c_[np.zeros(4), V[:, :-1] * np.arange(1, degree + 1)]

    (V, G), centred = design(t), design((t - t.mean()) / 10)
    return Member(
        lambda x: np.sum((V @ x - y) ** 2),
        lambda x: 2 * (V @ x - y) @ V,
        np.zeros(degree + 1),
        spgm.Polyhedron(G, np.zeros(4)),
        least_squares_under_rows(centred[0], y, centred[1], np.zeros(4)),
        row_violation(G, np.zeros(4)),
    )


def tensor(rng, y=None):
    """A diffusion tensor of size 1e-3 beside its baseline signal of size 1e3."""
    diagonals = [[1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]
    g = np.r_[np.eye(3), np.array(diagonals) / np.sqrt(2)]
    M = 1000 * (g[:, :, None] * g[:, None]).reshape(9, 9)
    if y is None:
        y = np.array([180, 760, 1080, 350, 400, 450, 420, 930, 880]) * rng.uniform(0.9, 1.1, 9)

    def residuals(x):
        return np.r_[x[9] * np.exp(-M @ x[:9]) - y, x[9] - 1000]

    def jac(x):
        r, decay = residuals(x), np.exp(-M @ x[:9])
        return 2 * np.r_[-x[9] * (r[:9] * decay) @ M, r[:9] @ decay + r[9]]

    def by_factor(p):
        return residuals(np.r_[1e-3 * (p[:9].reshape(3, 3) @ p[:9].reshape(3, 3).T).ravel(), p[9]])

    fit = optimize.least_squares(by_factor, np.r_[np.eye(3).ravel(), 1000], x_scale="jac")
    over = spgm.Product([spgm.PSDCone(), spgm.NonNegative()], [(3, 3), 1])
    x0 = np.r_[1e-3 * np.eye(3).ravel(), 1000]
    return Member(lambda x: np.sum(residuals(x) ** 2), jac, x0, over, 2 * fit.cost)


def double_wells(rng):
    """Separate double wells, started at the maximum in some or all of the variables."""
    n = rng.integers(2, 30)
    centre = rng.choice([0.0, 1.0, 3.0]) * np.ones(n)
    solved = rng.random(n) < rng.choice([0, 0.5])
    return Member(
        lambda x: np.sum((x - centre) ** 4 - (x - centre) ** 2),
        (lambda x: 4 * (x - centre) ** 3 - 2 * (x - centre)) if rng.random() < 0.7 else None,
        centre + np.where(solved, 0.5**0.5, 0),
        None,
        -n / 4,
    )


def corner_saddle(rng):
    """A product of variables on a box, beside linear terms, from the corner where it is flat."""
    k, others = rng.integers(2, 4), rng.integers(0, 4)
    upper, c = 10 ** rng.uniform(-2, 2, k + others), rng.uniform(1, 2, others)

    def jac(x):
        z = x[:k] / upper[:k]
        return np.r_[[-np.delete(z, i).prod() / upper[i] for i in range(k)], c]

    def fun(x):
        return c @ x[k:] - np.prod(x[:k] / upper[:k])

    return Member(fun, jac, np.zeros(k + others), spgm.Box(0, upper), -1.0)


def eigenvector(rng):
    """A Rayleigh quotient on the ball, from the centre or from an eigenvector that is a saddle."""
    n = rng.integers(2, 20)
    Q, values = np.linalg.qr(rng.normal(size=(n, n))).Q, np.sort(rng.uniform(-2, 1, n))
    values[0] -= 1.5
    Q = Q if rng.random() < 0.5 else np.eye(n)
    H, x0 = Q * values @ Q.T, Q[:, 1] if values[1] < 0 and rng.random() < 0.5 else np.zeros(n)
    return Member(lambda x: x @ H @ x, lambda x: 2 * H @ x, x0, spgm.L2Ball(1), values[0])


FAMILIES = [
    mixture,
    power_utility,
    entropy,
    logarithms,
    roots,
    joint_units,
    small_row,
    rising_polynomial,
    tensor,
    double_wells,
    corner_saddle,
    eigenvector,
]


def member(family, seed):
    return family(np.random.default_rng(seed))
