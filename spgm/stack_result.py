"""What a call on a stack of problems returns."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from spgm.core import summary
from spgm.core.extras import require
from spgm.core.labels import Axes, first
from spgm.protocols import Array
from spgm.result import Status


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StackResult:
    """The outcomes of a stack. Each field of a single result is an array over the leading axes.

    ``status`` and ``message`` hold objects, and ``gap`` is NaN where there is no bound. Fields that
    the single results lack are None.

    Examples
    --------
    >>> import spgm
    >>> result = spgm.nearest_psd([[[1, 2], [2, 1]], [[1, 0], [0, 1]]])
    >>> result.success, result.x.shape, result.distance.round(6)
    (True, (2, 2, 2), array([1., 0.]))
    """

    x: Array
    fun: Array
    status: Array
    message: Array
    nit: Array
    nfev: Array
    njev: Array
    nproj: Array
    optimality: Array
    residual: Array | None = None
    gap: Array | None = None
    rank: Array | None = None
    distance: Array | None = None
    loadings: Array | None = None
    labels: Axes = ()

    @property
    def converged(self) -> Array:
        """For each problem, whether its stop rule was met."""
        return np.asarray(self.status == Status.CONVERGED, bool)

    @property
    def success(self) -> bool:
        """Whether all problems have converged."""
        return bool(self.converged.all())

    def failures(self) -> str:
        """Count the problems without success, and give the message of the first."""
        failed = ~self.converged
        if not failed.any():
            return ""
        kinds = Counter(status.name for status in self.status[failed])
        index = [int(i) for i in np.unravel_index(failed.argmax(), failed.shape)]
        return (
            f"{failed.sum()} of {failed.size} problems did not converge "
            f"({', '.join(f'{count} {name}' for name, count in kinds.items())}); see converged and "
            f"message. The first is {index}: {self.message[*index]}"
        )

    def to_frame(self) -> Any:
        """Return the matrices one below another, with an index level for each leading axis."""
        pandas = require("pandas", "pandas")
        shape = self.x.shape
        *rows, columns = (first(x, range(n)) for x, n in zip(self.labels, shape, strict=True))
        index = pandas.MultiIndex.from_product(rows)
        return pandas.DataFrame(self.x.reshape(-1, shape[-1]).copy(), index, columns)

    def __repr__(self) -> str:
        """Return a short summary."""
        shown = {"distance": self.distance, "residual": self.residual, "rank": self.rank}
        rows = [
            (name, f"{values.min():.4g} to {values.max():.4g}")
            for name, values in (shown | {"iterations": self.nit}).items()
            if values is not None
        ]
        headline = self.failures() or f"CONVERGED: all {self.status.size} problems."
        return summary.laid_out(headline, [("x", summary.brief(self.x)), *rows], [])
