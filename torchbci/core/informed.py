"""A module that takes settings from its input, and remembers what it was fitted to."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

from torch import Tensor

from torchbci.core import conversion
from torchbci.core.fitted import Fitted
from torchbci.core.info import UNKNOWN, SignalInfo, agrees, from_plain, row_names, same_rate, shown
from torchbci.core.passing_on import heeding_passes_on, relies_on_passes_on
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of
from torchbci.core.values import Kind, Value, as_tensor
from torchbci.errors import InputError


class Informed(Fitted):
    """The part of `Step` that deals with descriptions."""

    reads: ClassVar[tuple[str, ...]] = ()
    counts_samples: ClassVar[bool] = False
    takes: tuple[Kind, ...]
    gives: Kind | None
    keeps_time: bool

    # Defaults for pickles from release 0.1, which lack these attributes.
    fitted_to: SignalInfo | None = None
    _level: float | None = None
    # The settings in `reads` that were given as None, and have been filled in from the input.
    _supplied: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if relies_on_passes_on(cls):
            cls.info_after = heeding_passes_on(cls.info_after)  # type: ignore[method-assign,assignment]

    def __init__(self) -> None:
        super().__init__()
        self._supplied = ()

    def info_after(self, info: SignalInfo) -> SignalInfo:
        """The description of the output. Override it if the step changes rate, time or channels.

        Args:
            info: the description of the input
        """
        if self.gives is Kind.COVARIANCES:
            return SignalInfo(channels=info.channels, eog=info.eog)
        return info if self.gives in (None, Kind.SIGNALS, Kind.BANDS) else UNKNOWN

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        """The arguments that later steps of a configured pipeline get. Prefer `info_after`.

        Args:
            context: this step's own, such as ``sfreq``, ``tmin``, ``tmax`` and ``channels``
        """
        return context

    def _configure(self) -> None:
        """Check and derive what depends on the settings in `reads`, as far as they are known."""

    def _given(self, name: str) -> Any:
        value = None if name in self._supplied else getattr(self, name)
        return None if isinstance(value, list | tuple) and not value else value

    def _needed(self, name: str) -> Any:
        """The value of a setting in `reads`, or an error if it is still unknown."""
        if (value := getattr(self, name)) is None:
            raise InputError(
                f"{type(self).__name__} needs {name}, which a plain tensor does not tell. Give "
                f"{name}=, or pass trials.signals() or MNE Epochs."
            )
        return value

    def _known(self, name: str, info: SignalInfo) -> Any:
        """What a description says of a setting."""
        if name == "channels" and "eog" not in self.reads:
            return row_names(info)
        return getattr(info, name)

    def _completed(self, info: SignalInfo) -> SignalInfo:
        """A description with the given settings added, which must not contradict it."""
        for name in self.reads:
            if (given := self._given(name)) is None:
                continue
            if (known := self._known(name, info)) is None:
                info = from_plain({**info._asdict(), name: given})
            elif not agrees(name, given, known, info.sfreq):
                raise InputError(
                    f"{type(self).__name__} was given {name}={shown(given)}, but its input has "
                    f"{name}={shown(known)}. Leave {name} out to take it from the input."
                )
        return info

    def _supplies(self, info: SignalInfo) -> dict[str, Any]:
        """Values from this description for the settings in `reads` that were given as None."""
        known = {name: self._known(name, info) for name in self.reads if self._given(name) is None}
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in known.items()
            if value is not None
        }

    def _bind(self, values: dict[str, Any]) -> None:
        vars(self).update(values)
        self._supplied = tuple(dict.fromkeys([*self._supplied, *values]))
        self._configure()

    def _view(self) -> Self:
        """A copy that shares this step's tensors, and whose settings may differ."""
        view = object.__new__(type(self))
        vars(view).update(vars(self))
        return view

    def _bound_to(self, info: SignalInfo) -> Self:
        """The step, or a view of it, with its open settings filled in from this description."""
        values = self._supplies(info)
        if all(getattr(self, name) == value for name, value in values.items()):
            return self
        view = self._view()
        view._bind(values)
        return view

    def _adapt_to(self, info: SignalInfo) -> None:
        """Remember the description of the training trials, and fill in the open settings."""
        self.fitted_to = info
        vars(self).update(dict.fromkeys(self._supplied))
        self._bind(self._supplies(info))

    @contextmanager
    def _remembering(self, x: Value, weight: Any, learns: bool) -> Iterator[None]:
        """Remember the training trials' description and size. Undo that if the fit fails."""
        before = dict(vars(self))
        try:
            self._adapt_to(self._completed(info_of(x)))
            has_level = learns and Kind.SIGNALS in self.takes and isinstance(x, Tensor | Runs)
            weight = None if weight is None else as_tensor(weight)
            self._level = conversion.level_of(x, weight) if has_level else None  # type: ignore[arg-type]
            yield
        except BaseException:
            for name in ("fitted_to", "_level", "_supplied", *self.reads):
                vars(self)[name] = before.get(name, getattr(type(self), name, None))
            self._configure()
            raise

    def _check_rate(self, info: SignalInfo) -> None:
        own = (self.fitted_to or UNKNOWN).sfreq
        if self.counts_samples and own and info.sfreq and not same_rate(own, info.sfreq):
            raise InputError(
                f"{type(self).__name__} was fitted to {own:g} Hz, but this input has "
                f"{info.sfreq:g} Hz. Pass it through Resample({own:g}), or fit again."
            )

    def _memory(self) -> SignalInfo | None:
        return self.fitted_to

    def _conformed(self, x: Value) -> Value:
        """Convert input to the channels, time span and unit of the training trials."""
        if (fitted := self._memory()) is None or not isinstance(x, Tensor | Runs):
            return x
        name = "The model" if list(self.children()) else type(self).__name__
        x = conversion.with_channels(x, fitted, name)
        whole_trials = not self.keeps_time and self.gives is not Kind.SAMPLE_SCORES
        if whole_trials and conversion.starts_elsewhere(info_of(x), fitted):
            x = self._in_fitted_span(x, fitted)
        if self._level is not None and isinstance(x, Tensor):
            x = conversion.in_fitted_unit(x, fitted, self._level, name.replace("The", "the"))
        return x

    def _in_fitted_span(self, x: Tensor | Runs, fitted: SignalInfo) -> Tensor | Runs:
        if (cut := conversion.cut_to_span(x, fitted)) is not None:
            return cut
        # No warning is needed if there is a Crop: it finds its window, or raises.
        if not any("tmin" in step.reads for step in self.modules() if isinstance(step, Informed)):
            warnings.warn(
                f"The training trials started at {fitted.tmin:g} s, but these start at "
                f"{info_of(x).tmin:g} s and do not cover them. They are decoded as they are.",
                stacklevel=2,
            )
        return x

    def _was_fitted(self) -> bool:
        return self.fitted_to is not None or super()._was_fitted()

    def _notes(self) -> dict[str, Any]:
        notes, info = super()._notes(), self.fitted_to or UNKNOWN
        # Skip the note if it would hold only a rate that is among the settings already.
        if info._replace(sfreq=None) != UNKNOWN or (self._supplied and info != UNKNOWN):
            known = {key: value for key, value in info._asdict().items() if value is not None}
            notes |= {"fitted_to": known, "level": self._level}
        return notes

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        self._adapt_to(self._completed(from_plain(notes.get("fitted_to", {}))))
        self._level = notes.get("level")
