"""Population over time: linear between censuses, and constant before the first and after the last."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamscan.arrays import Floats

Category = tuple[str, ...]
"""The values of the covariates."""


@dataclass(frozen=True)
class Censuses:
    days: Floats
    """When each was taken, in days since 1970, in order."""
    categories: list[Category]
    places: list[str]
    people: Floats
    """Shape (days, categories, places)."""

    def person_days(self, spans: Floats, categories: Sequence[Category], places: Sequence[str]) -> Floats:
        """Shape (spans, categories, places), for `spans` (n, 2) in days. Those unknown here have none.

        A category stands for all that begin with its values, so the empty one is everybody.
        """
        position = {name: index for index, name in enumerate(self.places)}
        chosen = np.array([[own[: len(wanted)] == wanted for own in self.categories] for wanted in categories])
        columns = np.array([position.get(name, -1) for name in places], dtype=np.int64)
        people = (chosen.reshape(-1, len(self.categories)) @ self.people)[..., columns] * (columns >= 0)
        steps = np.diff(self.days)[:, None, None]
        none = np.zeros_like(people[:1])
        lived = np.concatenate([none, (steps * (people[1:] + people[:-1]) / 2).cumsum(axis=0)])
        slopes = np.concatenate([np.diff(people, axis=0) / steps, none])

        def until(days: Floats) -> Floats:
            last = np.maximum(np.searchsorted(self.days, days, side="right") - 1, 0)
            since = (days - self.days[last])[:, None, None]
            return lived[last] + since * (people[last] + np.maximum(since, 0) * slopes[last] / 2)

        return np.maximum(until(spans[:, 1]) - until(spans[:, 0]), 0)
