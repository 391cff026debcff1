"""Which bands and channels a fitted `MotorEnsemble` draws on."""

from typing import Any

from torchbci.core.walk import leaves
from torchbci.evaluation.task import FittedFold
from torchbci.modules.band_covariances import BandCovariances
from torchbci.modules.filters import FilterBank
from torchbci.modules.motor_ensemble import MotorEnsemble


def decision_sources(fold: FittedFold) -> dict[str, Any] | None:
    """The bands in hertz, the channels, and the importance of each pair of them."""
    bands = None
    for _, step in leaves(fold.model):
        if isinstance(step, BandCovariances | FilterBank):
            bands = step.bands
        elif isinstance(step, MotorEnsemble) and bands and step.channels:
            importance = step.importance.cpu().double().round(decimals=5).tolist()
            return {"bands": bands, "channels": step.channels, "importance": importance}
    return None
