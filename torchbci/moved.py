"""Modules under the paths that they had in earlier releases, which users' pickles still name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CORE = ("per_problem", "pipeline", "runs", "step", "values")
_SETS = (
    "bci3_4a", "bids", "competition", "eegmmi", "files", "graz", "moabb", "osman", "simulated",
)  # fmt: skip
_RESULTS = ("folder", "statistics", "tables")

MOVED = {
    **{f"torchbci.modules.{name}": f"torchbci.core.{name}" for name in _CORE},
    **{f"torchbci.data.{name}": f"torchbci.data.sets.{name}" for name in _SETS},
    **{f"torchbci.evaluation.{name}": f"torchbci.results.{name}" for name in _RESULTS},
    "torchbci.evaluation.results": "torchbci.results.merged",
    "torchbci.cli.signals": "torchbci.cli.interrupts",
    "torchbci.decoding.describing": "torchbci.specs.describing",
    "torchbci.decoding.foreign": "torchbci.specs.foreign",
    "torchbci.decoding.recipes": "torchbci.specs.recipes",
    "torchbci.decoding.spec": "torchbci.specs.building",
    "torchbci.search.axes": "torchbci.engine.axes",
    "torchbci.search.memory": "torchbci.engine.memory",
    "torchbci.training.devices": "torchbci.engine.devices",
    "torchbci.training.generators": "torchbci.core.generators",
    "torchbci.training.named": "torchbci.core.named",
    "torchbci.training.place": "torchbci.core.place",
    "torchbci.training.stacking": "torchbci.search.stacking",
    "torchbci.training.task": "torchbci.training.descent_module",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports an old path as the very module that took its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
