"""The splitting iteration on a whole stack of small problems, each of which leaves when done."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from spgm.core.linalg import norms
from spgm.numerics.anderson import AndersonEach
from spgm.numerics.douglas_rachford import FAST, RELAXATION, ROUND, Step
from spgm.numerics.psd_cone import Split, split_each
from spgm.protocols import Array

# A longer memory costs these small problems more than it saves.
MEMORY = 3

Fields = dict[str, Array]
"""Arrays whose first axis counts the problems."""
Judge = Callable[[Step[Split], Array], tuple[Array, Fields]]
"""From a step, and the numbers of the problems in it: which are done, and what to keep of each."""


def iterate_together(frame: Any, M: Array, judge: Judge, is_last: Callable[[int], bool]) -> Fields:
    """Return what the judge kept of each problem's last step, with its ``nit`` and ``done``.

    ``frame`` is a stacked `Frame`, or acts as one. No problem's steps depend on another's.
    """
    active, anderson, found = np.arange(len(M)), AndersonEach(MEMORY), Fields()
    before = np.full(len(M), np.inf)
    for nit in count(1):
        projection = split_each(M)
        update = frame.update(projection.point, projection.point - M)
        step = Step(frame, M, projection, update, norms(update))
        done, record = judge(step, active)
        record |= {"nit": np.full(len(done), nit), "done": done}
        leaving = done | is_last(nit)
        if (gone := np.flatnonzero(leaving)).size:
            for name, values in record.items():
                if name not in found:
                    found[name] = np.empty((len(before), *values.shape[1:]), values.dtype)
                found[name][active[gone]] = values.take(gone, axis=0)
        if leaving.all():
            break

        update = RELAXATION * update
        if nit % ROUND == 1:
            slow = (step.size > FAST * before[active]) & ~leaving
            before[active] = step.size
            new = frame.rebalanced(update * slow[:, None, None]) if slow.any() else frame
            if new is not frame:
                anderson.forget((new.rho != frame.rho).any(axis=-1))
                frame, (M, update) = new, step.carried_over(new)
        if gone.size:
            kept = np.flatnonzero(~leaving)
            active, frame, M, update = active[kept], frame[kept], M[kept], update[kept]
            anderson.keep(kept)
        M = anderson.advance(M, update)
    return found
