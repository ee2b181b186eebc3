"""Module paths of earlier releases, which programs import from and pickles name."""

import importlib
import sys

MOVED = {
    "spgm.kernels": "spgm.core",
    "spgm.kernels.driver": "spgm.core.driver",
    "spgm.kernels.linear_map": "spgm.core.linear_map",
    "spgm.objectives.linear_map": "spgm.core.linear_map",
    "spgm.problems.compress": "spgm.problems.streaming",
    "spgm.problems.compress.samples": "spgm.problems.streaming.samples",
    "spgm.problems.fit.front": "spgm.problems.fit.solve",
    "spgm.problems.nearest.front": "spgm.problems.nearest.solve",
    "spgm.solvers.driver": "spgm.core.driver",
}
"""For each released path, the module that now defines its names. Packages come first."""


def register_released_paths() -> None:
    """Make each old path a second name of its module."""
    for old, new in MOVED.items():
        package, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[package], name, sys.modules[old])
