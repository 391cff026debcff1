"""Data sets by the ``name`` in their configuration."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torchbci.data.dataset import Dataset
from torchbci.errors import call_checked, check_choice

_CLASSES = {
    "simulated": "Simulated",
    "eegmmi": "EEGMMI",
}


def open_dataset(config: Mapping[str, Any]) -> Dataset:
    """Build the data set that ``config["name"]`` names; the other keys are its arguments."""
    settings = dict(config)
    name = settings.pop("name", None)
    check_choice("data", name, _CLASSES)
    return call_checked(getattr(import_module("torchbci.data"), _CLASSES[name]), settings)
