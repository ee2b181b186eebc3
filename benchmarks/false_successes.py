"""`minimize` on seeded families that mislead a stop rule, judged by independent answers."""

import multiprocessing
import os
import warnings
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from common import arguments, table
from public.families import FAMILIES, member

import spgm


def outcome(family, method, seed):
    """Return whether a run claims success, and whether its answer is right."""
    problem = member(family, seed)
    result = spgm.minimize(
        problem.fun, problem.x0, problem.over, jac=problem.jac, method=method, max_iter=2000
    )
    return result.success, problem.is_solved_by(result.x)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--method", default="auto", choices=["auto", "quasi-newton", "spg"])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + (1 if options.tiny else 100))
    warnings.simplefilter("ignore")
    row = table("Family", "Members", "Solved", "False successes", "Right, but no success")
    with multiprocessing.get_context("fork").Pool() as pool:
        for family in FAMILIES:
            found = pool.map(partial(outcome, family, options.method), seeds, 1)
            kinds = [(True, True), (True, False), (False, True)]
            row(family.__name__, len(found), *map(found.count, kinds))


if __name__ == "__main__":
    main()
