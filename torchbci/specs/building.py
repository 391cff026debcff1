"""Building steps from JSON-like data, the form that configurations and saved decoders share.

A mapping names what it makes under ``type``, or under Hydra's ``_target_``.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import nn

import torchbci
from torchbci.core.info import from_plain, to_plain
from torchbci.core.named import spec_name, spec_settings
from torchbci.core.passing_on import passed_on
from torchbci.core.pipeline import Pipeline, info_behind
from torchbci.core.step import Step
from torchbci.core.traits import traits_of
from torchbci.core.trust import ANYTHING, Trust
from torchbci.core.values import as_tensor
from torchbci.errors import InputError, call_checked, check_choice, unknown
from torchbci.search.windows import window_grid
from torchbci.specs.describing import ORIGIN, is_public_step
from torchbci.specs.describing import describe as describe
from torchbci.specs.describing import type_name as type_name
from torchbci.specs.designed_inputs import as_designed
from torchbci.specs.foreign import foreign_type, like_instance
from torchbci.training.base import Trained
from torchbci.training.network import Network

Context = Mapping[str, Any]

# In a pipeline's spec: the trainer settings that hold unless the run gives others.
TRAINER_DEFAULTS = "_trainer_"


def _is_step_type(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Step)


def _short(name: str) -> str:
    """torchbci's own names need no package."""
    return name.rpartition(".")[2] if name.startswith("torchbci.") else name


def _named_type(name: str, trust: Trust = ANYTHING) -> Any:
    if "." in name:
        return foreign_type(name, "step type", trust)
    if name not in dir(torchbci) or not _is_step_type(found := getattr(torchbci, name)):
        steps = [n for n in dir(torchbci) if _is_step_type(getattr(torchbci, n))]
        raise unknown("step type", name, steps)
    return found


def _windows(settings: dict[str, Any], context: Context, trust: Trust) -> Any:
    span = {"start": context.get("tmin"), "stop": context.get("tmax")}
    return call_checked(window_grid, ({} if context.get("described") else span) | settings)


def _decoder(settings: dict[str, Any], context: Context, trust: Trust) -> Any:
    if "load_decoder" not in context:
        raise InputError("A saved decoder may not name another.")
    return call_checked(context["load_decoder"], settings)


def _pipeline(specs: dict[str, Any], context: Context, trust: Trust) -> Pipeline:
    run = {key: value for key, value in context.get("trainer", {}).items() if value is not None}
    context = {**context, "trainer": (specs.pop(TRAINER_DEFAULTS, None) or {}) | run}
    steps = {}
    for name, spec in as_designed(specs).items():
        if spec is not None:
            steps[name] = step = build(spec, context, trust)
            if not isinstance(step, nn.Module):
                raise InputError(
                    f"The step {name!r} needs a type, as in {{type: CSP}}. If it is a stored "
                    "module of your own, put an instance like it in trust=."
                )
            context = _context_behind(step, context)
    return Pipeline(**steps)


def _context_behind(step: nn.Module, context: Context) -> Context:
    info = from_plain(context)
    if not context.get("described") and not traits_of(step).uses_eog:
        # The step was given only the EEG channels' names, so leave the EOG out here too.
        info = info._replace(eog=None)
    before, after = to_plain(info), to_plain(info_behind(step, info))
    changed = {name: value for name, value in after.items() if value != before.get(name)}
    if is_public_step(type(step)):
        return {**context, **changed}
    passed = passed_on(step, context) if isinstance(step, Step) else context
    # What a user's step or a plain module does to the description is known only once it runs.
    return {**passed, **changed, "described": False}


def _sequential(settings: dict[str, Any], context: Context, trust: Trust) -> nn.Sequential:
    return nn.Sequential(OrderedDict(build(settings["layers"], context, trust)))


_FORMS: Mapping[str, Callable[[dict[str, Any], Context, Trust], Any]] = {
    "Pipeline": _pipeline,
    "window_grid": _windows,
    "decoder": _decoder,
    "tensor": lambda settings, context, trust: as_tensor(settings.get("values")),
    "instance": lambda settings, context, trust: call_checked(
        like_instance, settings | {"trust": trust}
    ),
}


def _as_network(given: Any) -> Any:
    """A network gets its shapes only in a fit, so its class is not called yet."""
    name = spec_name(given)
    waits = name not in (None, "instance", "torch.nn.Sequential")
    return {"_partial_": True, **given} if waits else given


def _step(step_type: type[Step], settings: dict[str, Any], context: Context, trust: Trust) -> Step:
    # Whether a step takes the EOG channels must be known before it is given any input.
    left_open = set(step_type.reads) - {"eog"} if context.get("described") else set()
    names = [name for name in step_type.argument_names() if name not in left_open]
    given = {name: context[name] for name in names if name in context}
    # Leave the trainer's settings as specs: it builds its optimizer and callbacks for each run.
    if issubclass(step_type, Trained) and "trainer" in settings:
        given["trainer"] = settings.pop("trainer")
    if issubclass(step_type, Network) and "name" in settings:
        settings["name"] = _as_network(settings["name"])
    return call_checked(step_type, given | build(settings, context, trust))


def _called(source: Any, spec: Mapping[str, Any], context: Context, trust: Trust) -> Any:
    arguments, settings = build([spec.get("_args_", []), spec_settings(spec)], context, trust)
    if isinstance(source, nn.Module):
        return like_instance(str(spec_name(spec)), repr(source), trust)
    bound = partial(source, *arguments, **settings) if arguments or settings else source
    if spec.get("_partial_"):
        return bound
    try:
        made = bound()
    except TypeError as error:
        raise InputError(f"Wrong settings for {spec_name(spec)}: {error}") from error
    if isinstance(made, nn.Module) and not isinstance(made, Step):
        vars(made)[ORIGIN] = dict(spec)
    return made


def build(spec: Any, context: Context, trust: Trust = ANYTHING) -> Any:
    """Make what a spec describes. It imports only what ``trust`` allows.

    ``context`` supplies the arguments that a step takes and its spec leaves out: ``seed``,
    ``trainer``, and the fields of `SignalInfo`. If it says ``described``, the input will tell those
    fields itself, and a step that reads them there is not given them. A spec may name a saved
    decoder only if the context has ``load_decoder``.
    """
    if isinstance(spec, list):
        return [build(inner, context, trust) for inner in spec]
    if not isinstance(spec, Mapping):
        return spec
    if (name := spec_name(spec)) is None:
        return {key: build(inner, context, trust) for key, inner in spec.items()}
    name, settings = _short(name), spec_settings(spec)
    if name in _FORMS:
        return _FORMS[name](settings, context, trust)
    if name == "torch.nn.Sequential" and "layers" in settings:
        return _sequential(settings, context, trust)
    source = _named_type(name, trust)
    if _is_step_type(source) and not spec.get("_partial_"):
        positional = zip(source.argument_names(), spec.get("_args_", ()), strict=False)
        return _step(source, dict(positional) | settings, context, trust)
    return _called(source, spec, context, trust)


def check_names(spec: Any) -> None:
    """Find mistyped step types and settings in a configuration before any data are read."""
    if isinstance(spec, Mapping):
        name = spec_name(spec)
        if name and _short(name) not in _FORMS and _is_step_type(kind := _named_type(_short(name))):
            for key in spec_settings(spec):
                check_choice(f"setting of {kind.__name__}", key, kind.argument_names())
        spec = [inner for key, inner in spec.items() if key not in ("trainer", TRAINER_DEFAULTS)]
    for inner in spec if isinstance(spec, list) else ():
        check_names(inner)
