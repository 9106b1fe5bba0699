"""Sums over groups of consecutive rows, as a statistic that a pass can add up."""

from dataclasses import dataclass

import numpy as np

from mrakit._typing import Array


@dataclass(frozen=True)
class GroupSums:
    """A sum for each of some consecutive groups.

    A batch holds only its own groups. With all of them, a pass would take memory in proportion to
    the row's length times the number of batches, which itself grows with that length.
    """

    first: int
    values: Array

    def __add__(self, other: "GroupSums") -> "GroupSums":
        first = min(self.first, other.first)
        count = max(each.first + len(each.values) for each in (self, other)) - first
        values = np.zeros((count, *self.values.shape[1:]), self.values.dtype)
        for each in (self, other):
            values[each.first - first :][: len(each.values)] += each.values
        return GroupSums(first, values)
