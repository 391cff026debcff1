"""The settings of training by gradient. `conf/trainer/default.yaml` explains each."""

from dataclasses import dataclass
from typing import Any

import torch

from torchbci.core.checks import check_range
from torchbci.core.trust import constructors_trust
from torchbci.errors import InputError, check_choice, check_count
from torchbci.training.parts import PART_KEYS, Part, parts_of

VALIDATION_LOSS, TRAIN_LOSS = "validation_loss", "train_loss"
# These watch or keep a run. A saved decoder leaves them out.
WATCHING = ("callbacks", "logger", "log_dir", "progress", "checkpoint_every", "checkpoint_dir")


@dataclass(frozen=True)
class TrainerOptions:
    max_epochs: int
    learning_rate: float
    batch_size: int = 1_000_000
    weight_decay: float = 0.0
    patience: int = 0
    validation_share: float = 0.25
    devices: int = 1
    precision: str | int | None = None
    logger: Any = None
    log_dir: str | None = None
    optimizer: Any = "AdamW"
    scheduler: Any = None
    callbacks: Any = None
    augmentations: Any = None
    gradient_clip_val: float | None = None
    gradient_clip_algorithm: str = "norm"
    class_weight: Any = None
    calibration_epochs: int = 20
    calibration_rate: float = 0.3
    progress: bool | None = None
    checkpoint_every: int | None = None
    checkpoint_dir: str | None = None
    loss: Any = None
    steps: int | None = None
    recombine: int = 0

    def __post_init__(self) -> None:
        for name in ("max_epochs", "patience", "calibration_epochs", "recombine"):
            check_count(f"trainer.{name}", getattr(self, name), least=0)
        for name in ("batch_size", "devices"):
            check_count(f"trainer.{name}", getattr(self, name))
        for name in ("checkpoint_every", "steps"):
            check_count(f"trainer.{name}", getattr(self, name) or 0, least=0)
        check_range("trainer.learning_rate", self.learning_rate, 0, torch.inf)
        check_range("trainer.calibration_rate", self.calibration_rate, 0, torch.inf)
        for name in ("weight_decay", "gradient_clip_val"):
            check_range(f"trainer.{name}", getattr(self, name) or 0, 0, torch.inf, closed=True)
        check_range("trainer.validation_share", self.validation_share, 0, 1)
        for name, choices in (
            ("precision", [None, 32, "32-true", "bf16-mixed", "16-mixed"]),
            ("gradient_clip_algorithm", ["norm", "value"]),
            ("progress", [None, True, False]),
        ):
            check_choice(f"trainer.{name}", getattr(self, name), choices)
        if isinstance(self.class_weight, list | tuple):
            check_range("Each trainer.class_weight", self.class_weight, 0, torch.inf)
        elif self.class_weight not in (None, False, "balanced"):
            raise InputError(
                "trainer.class_weight is 'balanced' or a list with a number for each class, got "
                f"{self.class_weight!r}."
            )
        # Every name is resolved now, while it is still known whether a file's names are trusted.
        for key in PART_KEYS:
            self.parts(key)
        if not self.optimizer:
            raise InputError("trainer.optimizer must name an optimiser, such as AdamW.")

    def parts(self, key: str) -> list[Part]:
        """What one of the keys that name classes holds."""
        return parts_of(key, getattr(self, key), constructors_trust())

    @property
    def validates(self) -> bool:
        """Whether a first run holds out trials: for ``patience``, or for a callback to monitor."""
        monitored = (part.get("monitor") for part in self.parts("callbacks"))
        return bool(self.patience) or VALIDATION_LOSS in monitored
