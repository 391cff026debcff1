"""Support for steps that describe their output with ``passes_on``, the hook of release 0.1."""

from collections.abc import Callable, Mapping
from typing import Any

from torchbci.core.info import UNKNOWN, SignalInfo, from_plain, to_plain

_FULL_CONTEXT = {"sfreq", "tmin", "tmax", "channels", "eog", "seed"}

InfoAfter = Callable[[Any, SignalInfo], SignalInfo]


def passed_on(step: Any, context: Mapping[str, Any]) -> dict[str, Any]:
    """``step.passes_on(context)``, or the context itself if it lacks something the hook reads."""
    try:
        return step.passes_on(dict(context))
    except (KeyError, TypeError):
        if all(context.get(key) is not None for key in _FULL_CONTEXT):
            raise
        return dict(context)


def relies_on_passes_on(step_type: type) -> bool:
    """Whether a class overrides ``passes_on`` later than it overrides ``info_after``."""
    hooks = ({"passes_on", "info_after"} & vars(owner).keys() for owner in step_type.__mro__)
    return next(filter(None, hooks)) == {"passes_on"}


def heeding_passes_on(inherited: InfoAfter) -> InfoAfter:
    """An ``info_after`` that adds what ``passes_on`` changes to the inherited answer."""

    def info_after(step: Any, info: SignalInfo) -> SignalInfo:
        after = inherited(step, info)
        if info == UNKNOWN:
            return after
        passed = from_plain(passed_on(step, to_plain(info)))
        fields = zip(info._replace(unit=passed.unit), passed, after, strict=True)
        merged: list[Any] = [own if new == old else new for old, new, own in fields]
        return SignalInfo(*merged)

    return info_after
