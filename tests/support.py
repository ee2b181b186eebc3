"""Simulated problems, reference solvers and real data for the tests."""

import csv
import importlib
import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

ROOT = Path(__file__).parent.parent


def extra(name):
    """Import an optional package. Without it the test is skipped, except in CI."""
    required = os.environ.get("SPGM_REQUIRE_EXTRAS")
    return importlib.import_module(name) if required else pytest.importorskip(name)


def lags(n):
    return abs(np.subtract.outer(range(n), range(n)))


def reference_path(name):
    """Return the path of a file or folder of real data. Skip the test only if none was given."""
    folder = os.environ.get("SPGM_REFERENCE_DATA")
    if not folder:
        pytest.skip("SPGM_REFERENCE_DATA is not set")
    path = Path(folder, name)
    try:
        if not (os.listdir(path) if path.is_dir() else path.read_bytes()):
            raise OSError(f"{path} is empty")
    except OSError as error:
        pytest.fail(f"SPGM_REFERENCE_DATA is set, but its data cannot be read: {error}")
    return path


def reference_matrix(name):
    return np.loadtxt(reference_path(name), delimiter=",")


def reference_optimum(first_file, problem):
    with reference_path("optima.csv").open() as rows:
        [value] = [
            float(row["value"])
            for row in csv.DictReader(rows)
            if row["files"].split()[0] == first_file and row["problem"] == problem
        ]
    return value


class Own:
    """Hides a set behind the bare protocol, and overwrites its argument as a user's set may."""

    def __init__(self, hidden):
        self.hidden = hidden

    def project(self, x):
        x[...] = self.hidden.project(x)
        return x


def normal(rng, *shape, complex_=False):
    return (
        rng.normal(size=shape) + 1j * rng.normal(size=shape) if complex_ else rng.normal(size=shape)
    )


def orthonormal(rng, rows, columns, complex_=False):
    return np.linalg.qr(normal(rng, rows, columns, complex_=complex_))[0]


def conditioned(rng, n, m, condition, spectrum="geometric", complex_=False):
    """Return an n×m matrix of full rank with the given singular values."""
    r = min(n, m)
    sigma = {
        "geometric": np.geomspace(1, 1 / condition, r),
        "linear": np.linspace(1, 1 / condition, r),
        "clustered": np.where(np.arange(r) < r / 2, 1, 1 / condition) * rng.uniform(1, 1.1, r),
    }[spectrum]
    return orthonormal(rng, n, r, complex_) * sigma @ orthonormal(rng, m, r, complex_).conj().T


def right_side(rng, A, fit):
    n, m = A.shape
    F, noise = rng.normal(size=(n, max(n // 2, 1))), rng.normal(size=(n, m)) / np.sqrt(m)
    X = F @ F.T / n
    return {
        "exact": X @ A,
        "noisy": X @ A + 1e-2 * noise,
        "random": noise,
        "negative": -(X + np.eye(n)) @ A,
    }[fit]


def planted(rng, A, rank, force=1.0):
    """Return B and its optimal X: the gradient at X is a PSD matrix that is orthogonal to X."""
    n = len(A)
    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    Q, root = orthonormal(rng, n, n), np.sqrt(sigma)[:, None]
    F, L = Q[:, :rank] * root[-1] / root, Q[:, rank:] * root
    Z = force * sigma[-1] * L @ L.T
    # This residual R has herm(RΣ) = Z, and stays small however small Σ is.
    R = 2 * Z * sigma / (sigma**2 + sigma[:, None] ** 2)
    X = U @ F @ F.T @ U.T
    return X @ A - U @ R @ Vh, X


def exact_objective(X, A, B):
    """Return ½‖XA − B‖² without rounding."""
    X, A, B = (np.vectorize(Fraction)(M) for M in (X, A, B))
    return float(((X @ A - B) ** 2).sum() / 2)


def clarabel_psdp(A, B):
    """Return the objective at Clarabel's answer made PSD: an upper bound on the optimum."""
    import cvxpy as cp

    # The variable is scaled by the singular values, or Clarabel is far off at high condition.
    U, sigma, _ = np.linalg.svd(A)
    P = U / np.sqrt(np.r_[sigma, np.ones(len(A) - len(sigma))])
    Y = cp.Variable((len(A), len(A)), PSD=True)
    residual = (U.T @ P) @ Y @ (P.T @ A) - U.T @ B
    cp.Problem(cp.Minimize(cp.norm(residual, "fro"))).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )
    values, Q = np.linalg.eigh(Y.value)
    F = np.vectorize(Fraction)(P @ (Q * np.sqrt(np.maximum(values, 0))))
    return exact_objective(F @ F.T, A, B)


def assert_psd(X):
    assert np.array_equal(X, X.conj().T)
    assert np.linalg.eigvalsh(X)[0] >= -1e-13 * np.linalg.norm(X, 2)


def count_factorisations(monkeypatch):
    """Return a list that receives the smaller dimension of every matrix that is factorised."""
    sizes = []

    def spy(function):
        def counted(M, *args, **kwargs):
            sizes.append(min(np.shape(M)))
            return function(M, *args, **kwargs)

        return counted

    for module in (np.linalg, scipy.linalg):
        for name in ("eigh", "eigvalsh", "svd", "qr", "cholesky"):
            monkeypatch.setattr(module, name, spy(getattr(module, name)))
    return sizes
