"""The values that a variable can take, as far as its draws show."""

from dataclasses import dataclass

import numpy as np

from .fields import Array


@dataclass(frozen=True)
class Support:
    """Closed intervals in rising order. Each of a discrete variable's is one value."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, draws: Array) -> "Support":
        """A variable is discrete if it is whole, or if under 5% of its draws have a value to themselves.

        That share estimates the chance of a value not yet seen (Good and Turing). Any other variable has a gap
        wherever two neighbours are 25 times as far apart as those beside them, and by over 1% of its central range.
        """
        ordered = np.sort(draws)
        values, counts = np.unique(ordered, return_counts=True)
        if (values % 1 == 0).all() or (counts == 1).sum() < 0.05 * len(draws):
            return cls(values, values)
        low, high = np.quantile(ordered, [0.025, 0.975])
        wide = np.flatnonzero(np.diff(ordered) > 0.01 * (high - low))
        k = max(len(ordered) // 100, 10)  # neighbours on each side
        wide = wide[(wide >= k) & (wide + k + 1 < len(ordered))]
        usual = (ordered[wide] - ordered[wide - k] + ordered[wide + 1 + k] - ordered[wide + 1]) / (2 * k)
        gaps = wide[ordered[wide + 1] - ordered[wide] > 25 * usual]
        first, last = np.r_[0, gaps + 1], np.r_[gaps, len(ordered) - 1]
        held = last - first >= min(k, len(ordered) - 1)  # unlike a few stray draws between two gaps
        return cls(ordered[first[held]], ordered[last[held]])

    @property
    def discrete(self) -> bool:
        return bool((self.starts == self.ends).all())

    def position(self, points: Array) -> Array:
        """Of the interval that is nearest to each point."""
        return np.searchsorted((self.ends[:-1] + self.starts[1:]) / 2, points)

    def piece(self, point: float) -> tuple[float, float]:
        """The ends of the nearest interval."""
        position = self.position(np.array(point))
        return float(self.starts[position]), float(self.ends[position])

    def rounded(self, point: float, digits: int) -> float:
        """The nearest value that can occur, with as few further digits as that takes."""
        start, end = self.piece(point)
        point = min(max(point, start), end)
        candidates = (float(np.round(point, digits + more)) for more in range(12))
        return next((x for x in candidates if start <= x <= end), point) + 0.0
