"""The bands and places that carry the decisions of ``pipeline=auto``."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from torchbci.results.regions import regions

# In hertz: eye movements lie below the first, and muscles outweigh the brain above the second.
SLOW, FAST = 8, 30
_SUSPECT_SHARE = 0.4


class Sources(NamedTuple):
    """The importance (bands, channels) sums to one."""

    bands: list[list[float]]
    channels: list[str]
    importance: np.ndarray

    @classmethod
    def of(cls, folds: Iterable[Mapping[str, Any]]) -> Self | None:
        """The mean over a pipeline's folds; None if they recorded no sources."""
        if not (entries := [fold["sources"] for fold in folds if fold.get("sources")]):
            return None
        # A search over channels may choose others in each fold.
        layout = entries[0]["bands"], entries[0]["channels"]
        alike = [e["importance"] for e in entries if (e["bands"], e["channels"]) == layout]
        return cls(*layout, np.mean(alike, 0))

    def _share(self, bands: list[bool], region: str) -> float:
        channels = [own == region for own in regions(self.channels)]
        return float(self.importance[np.logical_or.outer(bands, channels)].sum())

    def artifacts(self) -> dict[str, float]:
        """The shares that lie in the bands, or at the places, of each kind of artifact."""
        return {
            "eyes": self._share([high <= SLOW for _, high in self.bands], "eyes"),
            "muscles": self._share([low >= FAST for low, _ in self.bands], "muscles"),
        }

    def suspects(self) -> dict[str, float]:
        """Those of `artifacts` that are large enough for a warning."""
        return {kind: share for kind, share in self.artifacts().items() if share > _SUSPECT_SHARE}
