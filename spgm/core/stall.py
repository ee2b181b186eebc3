"""The detection of a stall: much work has been done since a measure of error last fell."""

import math


class StallCounter:
    """Counts the work done since a measure last fell below ``reduction`` times its least value."""

    def __init__(self, reduction: float = 1.0) -> None:
        self._reduction = reduction
        self.least = math.inf
        self.count = 0

    def record(self, measure: float, work: int = 1) -> bool:
        """Take in a new value of the measure, and tell whether it is progress."""
        if measure < self._reduction * self.least:
            self.least, self.count = measure, 0
            return True
        self.count += work
        return False
