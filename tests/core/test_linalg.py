"""Real or complex arrays of any shape as real vectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from spgm.core.linalg import from_real, to_real
from tests.support import normal

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=3).map(tuple)


@given(shapes, st.sampled_from([(), (1,), (3,), (2, 3)]), st.booleans(), st.sampled_from("CF"))
def test_from_real_undoes_to_real_for_any_stack_and_memory_order(shape, stack, complex_, order):
    X = np.asarray(normal(np.random.default_rng(0), *stack, *shape, complex_=complex_), order=order)
    like = np.zeros(shape, X.dtype)
    v = to_real(X, like)
    assert v.dtype == float
    assert v.shape == (*stack, 2 * like.size if complex_ else like.size)
    assert_array_equal(from_real(np.asarray(v, order=order), like), X)


@given(shapes, st.booleans(), st.booleans())
def test_to_real_is_the_adjoint_of_from_real(shape, complex_like, complex_argument):
    rng = np.random.default_rng(0)
    like, X = (normal(rng, *shape, complex_=c) for c in (complex_like, complex_argument))
    v = rng.normal(size=2 * like.size if complex_like else like.size)
    assert v @ to_real(X, like) == pytest.approx(np.vdot(from_real(v, like), X).real)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_to_real_interleaves_real_and_imaginary_parts_row_by_row(dtype):
    X = np.array([[1 + 2j, 5 + 6j], [3 + 4j, 7 + 8j]], dtype).T
    assert_array_equal(to_real(X, X), np.arange(1, 9, dtype=X.real.dtype), strict=True)
