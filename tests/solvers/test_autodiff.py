import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spgm
from tests.support import conditioned, extra, normal


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("complex_", [False, True])
def test_least_squares_is_solved_to_double_precision(library, complex_):
    module, rng = extra(library), np.random.default_rng(0)
    A, b = normal(rng, 9, 3, complex_=complex_), normal(rng, 9, complex_=complex_)
    convert = module.numpy.asarray if library == "jax" else module.tensor

    def fun(x):
        r = convert(A) @ x - convert(b)
        return (r.conj() * r).sum()

    result = spgm.minimize(fun, np.zeros(3, A.dtype), jac=library, tol=1e-12)
    assert type(result.x) is np.ndarray
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], rtol=1e-11)
    assert convert(1.0).itemsize == 4  # The default precision of the library is as it was.


def test_a_compiled_jax_function_works():
    fun = extra("jax").jit(lambda x: ((x - np.pi) ** 2).sum())
    fun(np.zeros(2))  # Already compiled for single precision.
    result = spgm.minimize(fun, [0, 0], spgm.Box(0, [1, 9]), jac="jax")
    assert_allclose(result.x, [1, np.pi], rtol=1e-12)


@pytest.mark.parametrize("called_before", ["itself", "another", "nothing"])
def test_single_precision_calls_and_a_run_leave_each_other_alone(called_before):
    jax, rng = extra("jax"), np.random.default_rng(0)
    A, b = conditioned(rng, 9, 3, 1e4), rng.normal(size=9)
    fun, another = jax.jit(lambda x: ((A @ x - b) ** 2).sum()), jax.jit(lambda x: A @ x - b)
    {"itself": fun, "another": another, "nothing": len}[called_before](np.zeros(3))
    result = spgm.minimize(fun, np.zeros(3), jac="jax")
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], rtol=1e-7)
    assert fun(np.zeros(3)) == pytest.approx(b @ b, rel=1e-5)


def test_data_that_jax_has_rounded_are_pointed_out():
    centre = extra("jax").numpy.asarray([np.pi, np.e])
    with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        spgm.minimize(lambda x: ((x - centre) ** 2).sum(), [0, 0], jac="jax")
    assert caught[0].filename == __file__


def test_torch_parameters_and_modes_are_left_alone():
    torch = extra("torch")
    centre = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    with torch.no_grad():
        result = spgm.minimize(lambda x: ((x - centre) ** 2).sum(), [0, 0], jac="torch")
    assert_allclose(result.x, [1, 2])
    assert centre.grad is None


@pytest.mark.parametrize(
    ("library", "fun", "cause"),
    [
        ("jax", lambda x: (x.astype("float32") ** 2).sum(), "float64"),
        ("jax", lambda x: x**2, "one number"),
        ("torch", lambda x: (x.float() ** 2).sum(), "float64"),
        ("torch", lambda x: (x**2).sum().item(), "PyTorch operations"),
        ("torch", lambda x: x**2, "one number"),
    ],
)
def test_functions_that_cannot_be_differentiated_are_refused(library, fun, cause):
    extra(library)
    with pytest.raises((TypeError, ValueError), match=cause):
        spgm.minimize(fun, [1, 2], jac=library)


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_a_missing_library_is_named(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        spgm.minimize(np.sum, [1, 2], jac=library)


@pytest.mark.parametrize("single", [True, False])
@pytest.mark.parametrize("compiled", [True, False])
def test_rounded_data_are_pointed_out_on_the_branch_of_the_answer(single, compiled, recwarn):
    jax = extra("jax")
    centre = (jax.numpy if single else np).asarray([np.pi, np.e])

    def distance(x):
        return (np.arange(1, 3) * jax.nn.relu(x) * 0 + (x - centre) ** 2).sum()

    near = jax.jit(distance) if compiled else distance
    result = spgm.minimize(lambda x: near(x) if x[0] > 0 else 99 - x[0], [-1e-3, 0], jac="jax")
    assert_allclose(result.x, [np.pi, np.e], rtol=1e-6)
    places = [caught.filename for caught in recwarn if "jax_enable_x64" in str(caught.message)]
    assert places == ([__file__] if single else [])


@pytest.mark.parametrize("library", ["jax", "torch"])
@pytest.mark.parametrize("outside", [np.nan, np.inf])
@pytest.mark.parametrize("kind", ["float", "float32", "array"])
def test_a_constant_that_is_not_finite_marks_the_outside_of_the_domain(library, outside, kind):
    module = extra(library).numpy if library == "jax" else extra(library)
    convert = {"float": float, "float32": np.float32, "array": module.asarray}[kind]
    left = []

    def fun(x):
        if x[0] <= 0:
            left.append(True)
            return convert(outside)
        return (100 * x - module.log(x)).sum()

    assert_allclose(spgm.minimize(fun, [1.0], jac=library).x, [0.01], rtol=1e-6)
    assert left
