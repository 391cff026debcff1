"""Data sets by the ``name`` in their configuration."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torchbci.data.dataset import Dataset
from torchbci.errors import call_checked, check_choice

_CLASSES = {
    "simulated": "Simulated",
    "eegmmi": "EEGMMI",
    "files": "Files",
    "bci4_2a": "BCI4_2a",
    "bci4_2b": "BCI4_2b",
    "bci3_4a": "BCI3_4a",
    "bci3_3a": "BCI3_3a",
    "osman": "Osman",
    "bids": "BIDS",
    "moabb": "MOABB",
}


def open_dataset(config: Mapping[str, Any]) -> Dataset:
    """Build the data set that ``config["name"]`` names; the other keys are its arguments."""
    settings = dict(config)
    name = settings.pop("name", None)
    check_choice("data", name, _CLASSES)
    return call_checked(getattr(import_module("torchbci.data"), _CLASSES[name]), settings)
