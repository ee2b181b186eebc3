"""The null vectors that singular fixed blocks force on a PSD matrix."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from spgm.numerics.facial_reduction import null_vectors
from tests.support import lags, normal

BLOCKS = {
    "none": [],
    "definite": [[0, 1], [1, 2]],
    "one": [[1, 3, 4]],
    "disjoint": [[0, 2, 4], [1, 3, 5, 6]],
    "overlapping": [[0, 1, 2], [0, 3, 4]],
    "sharing a null vector": [[0, 1, 2, 3], [1, 2, 3, 4]],
}


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("blocks", BLOCKS.values(), ids=BLOCKS)
def test_the_columns_are_an_orthonormal_basis_for_the_null_vectors_of_the_blocks(blocks, complex_):
    F = normal(np.random.default_rng(0), 7, 2, complex_=complex_)
    fixed, padded = np.eye(7, dtype=bool), [np.zeros((7, 1))]
    for block in blocks:
        fixed[np.ix_(block, block)] = True
        padded.append(np.eye(7)[:, block] @ scipy.linalg.null_space(F[block].conj().T))
    expected = scipy.linalg.orth(np.hstack(padded), rcond=1e-10)
    N = null_vectors(np.where(fixed, F @ F.conj().T, 9), fixed)
    assert N.shape == expected.shape
    assert_allclose(N @ N.conj().T, expected @ expected.conj().T, atol=1e-10)


def test_a_block_with_a_free_diagonal_entry_forces_no_null_vector():
    assert not null_vectors(np.ones((2, 2)), np.array([[True, True], [True, False]])).size


@pytest.mark.parametrize("units", [[1, 1], [1e-10, 1e10]])
@pytest.mark.parametrize(("correlation", "nullity"), [(1, 1), (1 - 1e-10, 0), (2, 0)])
def test_whether_a_block_is_singular_does_not_depend_on_its_units(correlation, nullity, units):
    T = correlation ** lags(2) * np.outer(units, units).astype(float)
    assert null_vectors(T, np.ones((2, 2), bool)).shape == (2, nullity)


def test_a_zero_row_of_a_fixed_block_is_a_null_vector():
    assert_allclose(abs(null_vectors(np.diag([2.0, 0]), np.ones((2, 2), bool))), [[0], [1]])
