import io

import numpy as np
import pytest

import spgm
from tests.support import extra

Figure = extra("matplotlib.figure").Figure
A, B = np.random.default_rng(0).normal(size=(2, 6, 9))


def draw(*results, **options):
    figure = spgm.plot(*results, figure=Figure(), **options)
    figure.savefig(io.BytesIO(), format="svg")
    return figure


def test_runs_share_the_axes():
    runs = [spgm.solve_psdp(A, B, method=method) for method in ("auto", "spg")]
    figure = draw(*runs, labels=["fast", "paper"])
    for line, run in zip(figure.axes[1].lines, runs, strict=True):
        assert (line.get_xdata()[-1], line.get_ydata()[-1]) == (run.nit, run.optimality)
    assert figure.axes[1].get_yscale() == "log"
    assert [text.get_text()[:5] for text in figure.legends[0].texts] == ["fast:", "paper"]


def test_the_spectrum_shows_its_zeros():
    spectrum = draw(spgm.solve_psdp(np.eye(3), np.diag([1e-3, -1, 5]))).axes[2]
    assert spectrum.lines[0].get_ydata() == pytest.approx([5, 1e-3, 0])
    assert spectrum.get_ylim()[0] < 0


def test_a_vector_has_no_spectrum():
    assert len(draw(spgm.minimize(lambda x: x @ x, np.ones(3), jac=lambda x: 2 * x)).axes) == 2


def test_bad_arguments_are_named():
    result = spgm.solve_psdp(A, B)
    with pytest.raises(TypeError, match="ndarray"):
        spgm.plot(result.x)
    with pytest.raises(ValueError, match="labels"):
        spgm.plot(result, labels=["a", "b"])


def test_a_repair_shows_both_spectra_and_its_changes():
    *_, spectrum, changes, _ = draw(spgm.nearest_covariance([[4, 6], [6, 1]])).axes
    assert np.allclose([line.get_ydata() for line in spectrum.lines], [[2, 0], [4, -2]])
    assert np.allclose(changes.images[0].get_array(), [[0, -2], [-2, 0]])


def test_a_stack_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="solve one of its problems by itself"):
        spgm.plot(spgm.nearest_psd(np.ones((2, 3, 3))))
