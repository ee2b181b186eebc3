"""The iterative projections: accuracy from afar, linear programs, and failure."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, linprog, nnls

import spgm
from spgm.numerics.consensus import project_by_consensus

SEEDS, SCALES = st.integers(0, 2**32), st.sampled_from([1e-12, 1, 1e2, 1e4, 1e8, 1e12])


class Own:
    """Hides a set behind the bare protocol, and reuses one buffer as a user's set may."""

    def __init__(self, hidden):
        self.hidden, self.buffer = hidden, None

    def project(self, x):
        if self.buffer is None:
            self.buffer = np.empty_like(x)
        self.buffer[...] = self.hidden.project(x)
        return self.buffer


def minimize_linear(c, over):
    result = spgm.minimize(lambda x: (np.vdot(c, x), c), np.zeros(c.shape), over, jac=True)
    assert result.success
    return result


@pytest.mark.parametrize("order", [1, -1])
def test_an_intersection_is_not_one_projection_after_the_other(order):
    over = spgm.Intersection(*[spgm.L2Ball(1), spgm.NonNegative()][::order])
    assert_allclose(over.project([3, -12, 4]), [0.6, 0, 0.8], atol=1e-12)


@settings(max_examples=20)
@given(st.integers(2, 5), SEEDS, SCALES)
def test_intersections_of_users_sets_match_direct_projections(n, seed, scale):
    rng = np.random.default_rng(seed)
    X, a = scale * rng.normal(size=(n, n)), rng.normal(size=(n, n))
    b = np.vdot(a, rng.random((n, n)))
    for sets, direct in [
        ((spgm.NonNegative(), spgm.Hyperplane(1, 1)), spgm.Simplex()),
        ((spgm.Hyperplane(a, b), spgm.Box(0, 1)), spgm.BoxSection(0, 1, a, b)),
        ((spgm.Simplex(axis=0), spgm.Simplex(axis=1)), spgm.DoublyStochastic()),
        ((spgm.PSDCone(), spgm.Hyperplane(np.eye(n), 1)), spgm.DensityMatrices()),
    ]:
        expected = direct.project(X)
        p = spgm.Intersection(*map(Own, sets)).project(X)
        assert norm(p - expected) <= 1e-10 * norm(expected)


@pytest.mark.parametrize("scale", [1, 1e3, 1e9])
def test_a_thin_cap_is_met_at_its_rim(scale):
    x, height = scale * np.array([-1.0, 3, 4]), 0.9999
    cap = spgm.Intersection(spgm.L2Ball(1), spgm.Halfspace([-1, 0, 0], -height))
    rim = np.sqrt(1 - height**2)
    assert norm(cap.project(x) - [height, 0.6 * rim, 0.8 * rim]) <= 1e-10


def test_every_polyhedral_set_merges_to_the_point_that_splitting_finds():
    x = np.random.default_rng(0).normal(size=9)
    halves = spgm.Product([spgm.Monotone(), spgm.BoxSection(0, 1, 1, 0.3)], [5, 4])
    for shape, sets in [
        (9, [halves, spgm.Simplex(), spgm.Halfspace(np.arange(9), 3.7)]),
        ((3, 3), [spgm.DoublyStochastic(), spgm.Intersection(spgm.Box(0.1, 0.5), spgm.Simplex(3))]),
    ]:
        merged, split = spgm.Intersection(*sets), spgm.Intersection(*map(Own, sets))
        assert norm(merged.project(x.reshape(shape)) - split.project(x.reshape(shape))) <= 1e-10


def test_a_complex_set_makes_a_real_point_complex():
    over = spgm.Intersection(spgm.L2Ball(5), spgm.L2Ball(5, [6j]))
    assert_allclose(over.project([100]), [4 + 3j], rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("kind", [spgm.L2Ball(1), spgm.Simplex(), Own(spgm.Halfspace(1, 2.9))])
def test_an_empty_intersection_is_an_error(kind, scale):
    with pytest.raises(ValueError, match="empty"):
        spgm.Intersection(kind, spgm.Box(1, 2)).project(scale * np.array([3.0, -1, 2]))


def test_sets_that_only_touch_give_an_error_and_no_point():
    with pytest.raises(RuntimeError, match="did not converge"):
        project_by_consensus(
            [spgm.L2Ball(1).project, spgm.Halfspace([-1, 0], -1).project], np.array([0.0, 2]), 2000
        )


@pytest.mark.parametrize(("answer", "words"), [([0.0], "shape"), ([np.nan, 0], "finite")])
def test_a_users_broken_set_is_named(answer, words):
    class Broken:
        def project(self, x):
            return answer

    with pytest.raises(ValueError, match=f"Broken.*{words}"):
        spgm.Intersection(spgm.L2Ball(1), Broken()).project([1, 2])


@given(st.integers(1, 10), st.integers(1, 30), SEEDS, SCALES, st.booleans())
def test_degenerate_polyhedra_meet_the_optimality_conditions(n, m, seed, scale, integers):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (m, n)) if integers else rng.normal(size=(m, n))
    b = A @ rng.normal(size=n) + rng.choice([0, 0, 1], m)
    x, units = scale * rng.normal(size=n), 10.0 ** rng.integers(-9, 9, m)
    p = spgm.Polyhedron(units[:, None] * A, units * b).project(x)
    assert (A @ p - b).max() <= 1e-12 * norm(p)
    normals = np.vstack([A[A @ p - b >= -1e-9 * norm(p)], np.zeros(n)])
    assert nnls(normals.T, x - p, maxiter=1000)[1] <= 1e-10 * (norm(x) + norm(p))


def test_a_huge_free_entry_hides_no_violation():
    over = spgm.Intersection(
        spgm.Box([0, 0, -np.inf], [1, 1, np.inf]), spgm.Hyperplane([1, 1, 0], 1)
    )
    assert_allclose(over.project([5, 3, 1e12]), [1, 0, 1e12], atol=1e-9)


def test_infinite_sides_constrain_nothing():
    assert spgm.Polyhedron(np.eye(2), [np.inf, 1]).project([5, 5]).tolist() == [5, 1]
    assert spgm.Polyhedron(np.eye(2), np.inf).project([5, 5]).tolist() == [5, 5]


@given(st.integers(1, 30), SEEDS, SCALES, st.sampled_from(["normal", "ties", "rank one"]))
def test_no_permutation_improves_on_the_doubly_stochastic_projection(n, seed, scale, kind):
    rng = np.random.default_rng(seed)
    F = rng.normal(size=(n, n))
    Y = scale * {"normal": F, "ties": F.round(), "rank one": np.outer(F[0], F[-1])}[kind]
    X = spgm.DoublyStochastic().project(Y)
    assert X.min() >= 0
    assert_allclose([X.sum(axis=0), X.sum(axis=1)], 1, rtol=1e-13)
    best = (Y - X)[linear_sum_assignment(Y - X, maximize=True)].sum()
    assert best - np.vdot(Y - X, X) <= 1e-13 * (norm(Y) + n)


@pytest.mark.parametrize("n", [3, 12, 60])
@pytest.mark.parametrize("ties", [False, True])
def test_the_solver_solves_assignment_problems(n, ties):
    C = np.random.default_rng(n).uniform(1, 9, (n, n)).round(0 if ties else 16)
    result = minimize_linear(C, spgm.DoublyStochastic())
    assert result.fun == pytest.approx(C[linear_sum_assignment(C)].sum(), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("form", "n", "m"),
    [("rows", 20, 30), ("merged", 20, 12), ("merged", 150, 3), ("merged", 800, 3), ("own", 10, 4)],
)
def test_the_solver_solves_linear_programs(form, n, m, seed):
    rng = np.random.default_rng(seed)
    A, z, c = rng.normal(size=(m, n)), rng.random(n), 10.0 ** (9 * seed - 9) * rng.normal(size=n)
    b, box, plane = A @ z + rng.random(m), spgm.Box(0, 1), spgm.Hyperplane(1, z.sum())
    if form == "rows":
        rows = np.vstack([A, np.eye(n), -np.eye(n), np.ones(n), -np.ones(n)])
        over = spgm.Polyhedron(rows, np.r_[b, np.ones(n), np.zeros(n), z.sum(), -z.sum()])
    else:
        over = spgm.Intersection(Own(box) if form == "own" else box, spgm.Polyhedron(A, b), plane)
    expected = linprog(c / norm(c), A, b, np.ones((1, n)), z.sum(), bounds=(0, 1)).x
    assert norm(minimize_linear(c, over).x - expected) <= 1e-9 * norm(expected)


def test_the_solver_minimises_a_linear_function_over_a_curved_intersection():
    c = np.random.default_rng(0).normal(size=30)
    result = minimize_linear(c, spgm.Intersection(spgm.L2Ball(1), spgm.NonNegative()))
    assert norm(result.x - np.maximum(-c, 0) / norm(c[c < 0])) <= 1e-10


@pytest.mark.filterwarnings("ignore::spgm.ConvergenceWarning")
def test_an_unbounded_linear_program_is_no_success():
    c, over = np.array([-1.0, 0.3]), spgm.Polyhedron([[1, -2], [0, -1]], [1, 0])
    assert not spgm.minimize(lambda x: (c @ x, c), [0, 0], over, jac=True).success
