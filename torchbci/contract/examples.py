"""Made-up trials for a step that is checked without data."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbci.channels import is_electrode, present
from torchbci.core.info import UNKNOWN, SignalInfo
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import Kind, as_tensor, as_value, cut
from torchbci.core.walk import all_parts
from torchbci.errors import InputError
from torchbci.functional.moments import covariance, holds_covariances

USUAL_RATE = 128.0

_TRIALS = 42
_ELECTRODES = ("C3", "Cz", "C4", "Fp1", "FC3", "CP4")
_LARGEST_AXIS = 128


class Example(NamedTuple):
    """Trials without leading axes, and their labels."""

    kind: Kind
    x: Tensor
    y: Tensor


def _settings(step: Step) -> list[tuple[str, Any]]:
    """Those of the step and of all steps in it, and what each was fitted to."""
    steps = [part for part in all_parts(step) if isinstance(part, Step)]
    sources = [part.settings() for part in steps]
    sources += [(part.fitted_to or UNKNOWN)._asdict() for part in steps]
    return [(name, value) for own in sources for name, value in own.items() if value is not None]


def stated(step: Step, setting: str, default: Any) -> Any:
    """The first value that the step or one in it has for a setting."""
    return next(
        (v for name, v in _settings(step) if name == setting and v not in ([], ())), default
    )


def _sizes(step: Step) -> list[int]:
    """The numbers in the step's settings and weights that may be the size of an axis."""
    values = [len(v) if isinstance(v, list | tuple) else v for _, v in _settings(step)]
    tensors = [t for part in all_parts(step) for t in (*part.parameters(), *part.buffers())]
    values += [n for t in tensors if not torch.nn.parameter.is_lazy(t) for n in t.shape]
    return [value for value in values if type(value) is int and 1 <= value <= _LARGEST_AXIS]


def _channel_names(step: Step, count: int) -> tuple[str, ...]:
    """At least the electrodes that the settings name, and two more."""
    lists = [value for _, value in _settings(step) if isinstance(value, list | tuple)]
    named = [name for names in lists for name in names if isinstance(name, str)]
    names: list[str] = []
    for name in [*filter(is_electrode, named), *_ELECTRODES, *(f"E{n}" for n in range(count))]:
        names += [] if present([name], names) else [name]
    return tuple(names[:count])


def _description(step: Step, size: int, sfreq: float, tmin: float, seconds: float) -> SignalInfo:
    sfreq, tmin = stated(step, "sfreq", sfreq), stated(step, "tmin", tmin)
    channels = stated(step, "channels", None)
    channels = channels if isinstance(channels, list | tuple) else _channel_names(step, size)
    eog = stated(step, "eog", ["EOG"]) if step.uses_eog else ()
    tmax = tmin + round(seconds * sfreq) / sfreq
    return SignalInfo(sfreq, tmin, stated(step, "tmax", tmax), tuple(channels), tuple(eog), "uV")


def _signals(info: SignalInfo, y: Tensor, generator: torch.Generator) -> Tensor:
    """Mixed sources that differ in their tails and spectra, and in power between the classes."""
    assert info.sfreq and info.tmin is not None and info.tmax and info.channels
    size = len(info.channels) + len(info.eog or ())
    times = round((info.tmax - info.tmin) * info.sfreq)
    noise = torch.randn(len(y), size, times, generator=generator)
    ramp = torch.linspace(0, 1, size).unsqueeze(-1)
    sources = noise.sign() * noise.abs() ** (1.3 + ramp)
    sources = sources + 0.6 * ramp * sources.roll(1, -1)
    sources[torch.arange(len(y)), y % size] *= 1.4
    return 5 * (torch.eye(size) + 0.2 * torch.randn(size, size, generator=generator)) @ sources


def _made_up(kind: Kind, info: SignalInfo, size: int, classes: int, bands: int) -> Example:
    generator = torch.Generator().manual_seed(0)
    # The last class is the largest, since some faults cancel between classes of one size.
    y = (torch.arange(_TRIALS) % (2 * classes + 1) // 2).clamp_max(classes - 1)
    if kind in (Kind.FEATURES, Kind.SCORES, Kind.SAMPLE_SCORES):
        size = size if kind is Kind.FEATURES else classes
        x = torch.randn(_TRIALS, size, generator=generator)
        x = 3 + x + 0.7 * torch.randn(classes, size, generator=generator)[y]
        if kind is Kind.SAMPLE_SCORES:
            x = x.unsqueeze(1) + torch.randn(_TRIALS, 20, size, generator=generator)
        return Example(kind, x, y)
    x = _signals(info, y, generator)
    if kind is Kind.BANDS:
        x = torch.stack([x, *(x - x.roll(lag, -1) for lag in range(1, bands))], 1)
    elif kind is Kind.COVARIANCES:
        x, info = covariance(x), SignalInfo(channels=info.channels, eog=info.eog)
    return Example(kind, with_info(x, info), y)


def made_up_examples(step: Step, kind: Kind) -> Iterator[Example]:
    """Trials in the shapes that the step may need, the likeliest first."""
    hints = _sizes(step)
    choices: list[list[Any]] = [
        [torch.float64, torch.float32],
        [(USUAL_RATE, 0.0, 2.0), (250.0, -2.0, 9.0)],
        [*dict.fromkeys([len(_ELECTRODES), *hints[:6], 22])],
        [2, 3, 4] if step.supervised else [2],
        [*dict.fromkeys([2, *hints[:3]])] if kind is Kind.BANDS else [2],
    ]
    for ranks in sorted(product(*(range(len(own)) for own in choices)), key=sum):
        dtype, span, size, classes, bands = (
            own[at] for own, at in zip(choices, ranks, strict=True)
        )
        example = _made_up(kind, _description(step, size, *span), size, classes, bands)
        yield example._replace(x=with_info(example.x.to(dtype), info_of(example.x)))


def given_examples(step: Step, x: Any, y: Any) -> Iterator[Example]:
    """The caller's trials as they are, and then with the description that they may lack."""
    x = cut(as_value(x, step.uses_eog))
    assert isinstance(x, Tensor)
    x, other = x.detach(), Kind.SIGNALS if holds_covariances(x) else Kind.COVARIANCES
    kinds = [kind for kind in step.takes if kind.rank == x.ndim and kind is not other]
    if not kinds:
        raise InputError(
            f"{type(step).__name__} takes {step.takes[0]}, but x has the shape {tuple(x.shape)}. "
            "Give trials without leading axes."
        )
    y = torch.arange(len(x)) % 2 if y is None else as_tensor(y)
    if y.shape != x.shape[:1] or y.is_floating_point() or y.min() < 0 or y.bincount().min() < 6:
        raise InputError("y must give each trial's class index, with six trials of each or more.")
    yield Example(kinds[0], x, y.long().to(x.device))
    if info_of(x) == UNKNOWN and kinds[0] in (Kind.SIGNALS, Kind.BANDS):
        info = _description(step, x.shape[-2], USUAL_RATE, 0.0, 1.0)
        info = info._replace(tmax=(info.tmin or 0.0) + x.shape[-1] / (info.sfreq or USUAL_RATE))
        yield Example(kinds[0], with_info(x, info), y.long().to(x.device))
