"""The base of steps that are trained by gradient."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.per_problem import PerProblem
from torchbci.core.place import Place
from torchbci.core.signals import info_of, with_info
from torchbci.core.values import Value, class_members, map_tensors
from torchbci.errors import InputError, call_checked
from torchbci.training.freezing import checked_names, holding
from torchbci.training.options import TrainerOptions
from torchbci.training.samples import Loss, Samples, direct_loss
from torchbci.training.stage import Curves, Stage


def _outside_inference(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor.detach()


class Trained(PerProblem):
    """The base of steps whose ``fit`` runs Lightning.

    With ``patience``, a first run on part of the training trials finds the best number of epochs
    on the others, and a second run of that length uses them all.

    Attributes:
        epochs: how long the final run was
        curves: the losses and learning rates of each run of the last fit; not saved
    """

    fitted = ("sizes", "epochs")
    sizes: Tensor
    epochs: Tensor
    defaults: ClassVar[dict[str, Any]]
    loss: Loss = staticmethod(direct_loss)
    relative_steps = False
    stratified = False
    # These defaults serve steps that release 0.1 pickled.
    frozen: Sequence[str] = ()
    curves: Sequence[Curves] = ()
    _checkpoints: Sequence[Path] = ()
    _place: Place | None = None

    def __init__(
        self, trainer: Mapping[str, Any] | None, seed: int, frozen: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        if not isinstance(trainer, Mapping | None):
            raise InputError(f"trainer must map settings to values, got {trainer!r}.")
        self.trainer = {key: value for key, value in (trainer or {}).items() if value is not None}
        self.seed, self.frozen = seed, checked_names(frozen)
        self.trainer_options = call_checked(TrainerOptions, self.defaults | self.trainer)

    def with_settings(self, changes: dict[str, Any]) -> Self:
        """An unfitted step with some arguments changed.

        Args:
            changes: new values by argument, or by a path such as ``"trainer.learning_rate"``
        """
        settings, merged = self.settings(), dict(changes)
        for path in changes:
            name, _, key = path.partition(".")
            if key and isinstance(settings.get(name), dict):
                merged[name] = {**(merged.get(name, settings[name]) or {}), key: merged.pop(path)}
        return super().with_settings(merged)

    def _start(self, train: Samples, sizes: list[int]) -> nn.Module:
        """The member before its first gradient step."""
        raise NotImplementedError

    def _reopened(self, member: nn.Module) -> nn.Module:
        """A finished member, ready for more gradient steps."""
        return member

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        """The member after its last gradient step."""
        return member

    def _change_classes(self, count: int) -> None:
        """Keep what a fit has learned, for a task with another number of classes."""
        raise InputError(f"{type(self).__name__} cannot change its number of classes to {count}.")

    def _descend(self, member: nn.Module, name: str, train: Samples, **changes: Any) -> Curves:
        from torchbci.training.descent import descend

        options = self.trainer_options
        usual = Stage(name, self.loss, train, None, options, options.max_epochs)
        stage = replace(
            usual,
            relative_steps=self.relative_steps,
            stratified=self.stratified,
            place=self._place,
            **changes,
        )
        folder = stage.checkpoint_folder(member)
        curves = descend(member, stage, folder)
        self.curves = [*self.curves, curves]
        self._checkpoints = [*self._checkpoints, *([folder] if folder else [])]
        return curves

    def _train(
        self, train: Samples, sizes: list[int], frozen: Sequence[str]
    ) -> tuple[nn.Module, int]:
        """A finished member, and the number of its epochs."""
        options = self.trainer_options
        epochs = options.max_epochs
        if options.validates and epochs:
            inner, validation = train.split(options.validation_share)
            with holding(member := self._start(inner, sizes), frozen):
                epochs = self._descend(
                    member, "validation", inner, validation=validation
                ).best_epoch
        with holding(member := self._start(train, sizes), frozen):
            if epochs:
                epochs = self._descend(member, "training", train, epochs=epochs).epochs
            return self._finish(member, train), epochs

    def _calibrate(self, train: Samples, own: Tensor, sizes: list[int]) -> tuple[nn.Module, int]:
        """As `_train`, where ``own`` marks the trials of the person who is to use the model."""
        return self._train(train, sizes, self.frozen)

    def _fit(self, x: Value, y: Tensor, weight: Tensor, place: Place | None = None) -> None:
        self.curves, self._checkpoints = [], []
        with torch.inference_mode(False), torch.no_grad():
            super()._fit(x, y, weight, place)
        # A study keeps its checkpoints until the subject is done.
        for folder in self._checkpoints if self.trainer_options.checkpoint_dir else ():
            shutil.rmtree(folder, ignore_errors=True)
        self._checkpoints, self._place = (), None

    def _samples(self, x: Value, y: Tensor, weight: Tensor) -> Samples:
        x = with_info(x, self._completed(info_of(x)))
        samples = Samples(map_tensors(x, _outside_inference), y, weight.to(x.dtype))  # type: ignore[arg-type]
        return samples.with_class_weights(self.trainer_options.class_weight)

    def _train_on(self, x: Value, y: Tensor, weight: Tensor, new_share: float) -> None:
        """Go on from the fitted weights, for as many steps as a calibration on the new trials.

        ``new_share`` of the trials are new; the others keep the model from forgetting.
        """
        usual, self.curves = self.trainer_options, []
        if not (count := ceil(usual.calibration_epochs * new_share)):
            return
        # A saved decoder has no callbacks or loggers, and must learn as the one in memory does.
        options = replace(usual, max_epochs=count, callbacks=None, logger=None, checkpoint_every=0)
        with torch.inference_mode(False), torch.no_grad(), seeded(self.seed, x.device):
            train = self._samples(*self._training_data(self._received(x), y, weight))
            with holding(member := self._reopened(self.members[0]), self.frozen):
                rate = usual.calibration_rate
                self._descend(member, "update", train, epochs=count, options=options, rate=rate)
                self.members[0] = self._finish(member, train).eval()

    def _fit_member(
        self, x: Value, y: Tensor, weight: Tensor, trials: Tensor, place: Place | None
    ) -> tuple[nn.Module, dict[str, Tensor]]:
        self._place = place
        sizes = [*x.shape[1:], len(class_members(y, weight))]
        samples = self._samples(x, y, weight)
        own = None if place is None or place.calibration is None else place.calibration.to(y.device)
        with seeded(self.seed, x.device):
            if own is not None and own.any() and not own.all():
                member, epochs = self._calibrate(samples, own, sizes)
            else:
                member, epochs = self._train(samples, sizes, self.frozen)
        return member.eval(), {"sizes": y.new_tensor(sizes), "epochs": y.new_tensor(epochs)}
