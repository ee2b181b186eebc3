"""The count of work since a measure of error last fell."""

import math

from spgm.core.stall import StallCounter


def test_only_a_new_low_is_progress_and_it_resets_the_count():
    counter = StallCounter()
    seen = [(counter.record(measure), counter.count) for measure in (3, 3, 5, 4, 2)]
    assert seen == [(True, 0), (False, 1), (False, 2), (False, 3), (True, 0)]
    assert counter.least == 2


def test_small_falls_are_progress_once_they_add_up_to_the_reduction():
    counter = StallCounter(reduction=0.5)
    assert list(map(counter.record, (8, 6, 4, 3, 2))) == [True, False, False, True, False]
    assert counter.least == 3


def test_the_count_sums_the_work_and_nan_or_infinity_is_never_progress():
    counter = StallCounter()
    assert not any(map(counter.record, (math.inf, math.nan, math.inf), (5, 2, 0)))
    assert counter.count == 7
    assert counter.record(1e300)
