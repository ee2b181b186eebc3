"""The completion of greatest determinant, whose inverse is zero at the unknown entries."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spgm.core.driver import Counts
from spgm.numerics.max_determinant import SETTINGS, NoCompletion, completion_iterates
from tests.support import lags, normal

CYCLE = lags(4) != 2


def complete(T, known, floor=0.0):
    """Return the iterates up to the first that meets the stop test."""
    iterates, steps = [], completion_iterates(T, known, floor, 1e-8, Counts())
    while not (iterates and iterates[-1].termination):
        iterates.append(next(steps))
    return iterates


@given(st.integers(0, 2**32), st.integers(2, 8), st.booleans(), st.sampled_from([0, 0.5]))
def test_the_completion_recovers_a_matrix_from_where_its_inverse_is_not_zero(
    seed, n, complex_, floor
):
    rng = np.random.default_rng(seed)
    K = np.triu(normal(rng, n, n, complex_=complex_) * (rng.random((n, n)) < 0.5), 1)
    K = K + K.conj().T
    K += (0.2 - np.linalg.eigvalsh(K)[0]) * np.eye(n)
    d, known = rng.uniform(0.1, 10, n), K != 0
    X = np.linalg.inv(K) * np.outer(d, d) + floor * np.eye(n)
    iterates = complete(np.where(known, X, 7), known, floor)
    assert_allclose(iterates[-1].point, X, atol=1e-7)
    for iterate in iterates:
        assert_array_equal(iterate.point[known], X[known])


@pytest.mark.parametrize(("correlation", "max_steps"), [(0.5, 9), (0.9999, 27)])
def test_a_band_is_completed_to_an_autoregression_in_few_newton_steps(correlation, max_steps):
    X, known = correlation ** lags(12), lags(12) <= 1
    iterates = complete(X * known, known)
    assert_allclose(iterates[-1].point, X, atol=1e-8)
    assert len(iterates) <= max_steps


def test_with_all_entries_known_the_preconditioner_makes_one_product_enough(monkeypatch):
    X, known = 0.9 ** lags(12), np.ones((12, 12), bool)
    steps = len(complete(X, known))
    monkeypatch.setattr("spgm.numerics.max_determinant.SETTINGS", SETTINGS._replace(max_products=1))
    assert len(complete(X, known)) == steps


def test_a_cycle_has_a_completion_only_while_its_angles_allow_one():
    # Three correlations c and one of −c can be completed if and only if c < cos(π/4) = 0.7071.
    signs = np.where(lags(4) == 3, -1, lags(4) == 1)
    assert np.linalg.eigvalsh(complete(np.eye(4) + 0.707 * signs, CYCLE)[-1].point)[0] > 0
    with pytest.raises(NoCompletion):
        complete(np.eye(4) + 0.708 * signs, CYCLE)


@pytest.mark.parametrize(("T", "floor"), [(np.ones((4, 4)), 0), (np.eye(4), 1)])
def test_entries_that_admit_only_singular_matrices_have_no_completion(T, floor):
    with pytest.raises(NoCompletion):
        complete(T, CYCLE, floor)
