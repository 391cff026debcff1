"""Which point of a search or a sweep wins."""

import numpy as np

# Scores this close are a tie: far less than one trial's share, but more than float32 rounding.
_TIE = 1e-6


def best_position(merit: np.ndarray) -> int:
    """The flat position of the highest score; among equals, the first."""
    return int(np.argmax(merit >= np.nanmax(merit) - _TIE))
