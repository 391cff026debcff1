"""Run the checks that a step's traits call for."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchbci.contract import batching, general, in_time
from torchbci.contract.examples import Example, given_examples, made_up_examples
from torchbci.contract.probe import Broken, Probe, require
from torchbci.core.checks import check_range
from torchbci.core.generators import seeded
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.core.walk import all_parts, is_batchable
from torchbci.errors import ContractError, InputError

Check = Callable[[Probe], None]
Faults = dict[str, Exception]

_WITH_TIME = (Kind.SIGNALS, Kind.BANDS)


def _declarations(step: Step) -> Iterator[tuple[str, str]]:
    """The faults that show without running the step."""
    try:
        step.settings()
    except AttributeError as error:
        yield "settings", f"it must keep each argument in an attribute of the same name ({error})"
    takes, gives = step.takes, step.gives
    if not (isinstance(takes, tuple | list) and takes and all(isinstance(k, Kind) for k in takes)):
        yield "takes", f"it must be a tuple of kinds, such as (tb.Kind.FEATURES,), not {takes!r}"
        return
    if not isinstance(gives, Kind | None):
        yield "gives", f"it must be a tb.Kind or None, not {gives!r}"
    for trait in ("fitted", "trainable", "batched", "reads"):
        if isinstance(names := getattr(step, trait), str):
            yield trait, f"it must be a tuple of names, such as ({names!r},)"
    if not step.learns and type(step)._fit is not Step._fit:
        yield "fitted", "it names no tensor, so _fit is never called"
    for trait in ("causal", "keeps_time", "continuous"):
        if getattr(step, trait) and not set(takes) & set(_WITH_TIME):
            yield trait, "the step takes no signals"


def _checks(probe: Probe) -> Iterator[tuple[str, Check]]:
    """Each check that applies, with the trait that it tests."""
    step = probe.step
    has_moments = probe.kind in (Kind.SIGNALS, Kind.COVARIANCES)
    table: list[tuple[str, Any, Check]] = [
        ("gives", step.gives, general.gives_its_kind),
        ("settings", True, general.settings_rebuild_it),
        ("fitted", True, general.its_state_holds_the_fit),
        ("supervised", step.supervised, general.labels_matter),
        ("supervised", step.learns and not step.supervised, general.labels_do_not_matter),
        ("trainable", step.trainable, general.training_starts_from_the_fit),
        ("second_order", step.second_order and has_moments, general.moments_suffice),
        ("selects", step.selects, general.only_drops_values),
        ("uses_eog", step.uses_eog, general.removes_the_eog),
        ("causal", step.causal and probe.has_time, in_time.no_output_looks_ahead),
        ("keeps_time", step.keeps_time and probe.has_time, in_time.trials_stay_in_place),
        ("continuous", step.continuous and probe.has_time, in_time.takes_continuous_signals),
        *(("batchable", is_batchable(step), check) for check in batching.BATCHABLE),
        ("batched", step.batched, batching.settings_broadcast),
    ]
    return ((trait, check) for trait, applies, check in table if applies)


def _working_probe(step: Step, examples: Iterable[Example], tolerance: float) -> Probe:
    """A probe with the first example that the step runs on. Otherwise raise the first error."""
    errors = []
    for example in examples:
        probe = Probe(step, example, tolerance)
        try:
            out = probe.out
        except Broken:
            raise
        except Exception as error:
            errors.append(error)
            continue
        require(isinstance(out, Tensor), f"it gives a {type(out).__name__}, not a tensor")
        shapes = f"{tuple(out.shape)} for {tuple(example.x.shape)}"
        require(out.ndim > 1 and len(out) == len(example.x), f"it gives no row a trial: {shapes}")
        if not out.isnan().any():
            return probe
        errors.append(Broken("it gives NaN"))
    raise errors[0]


def _needs_labels(step: Step, example: Example, tolerance: float) -> bool:
    """Whether a step that fails would run if it were given the labels."""
    try:
        _working_probe(general.with_labels(step), [example], tolerance)
    except Exception:
        return False
    return True


def _faults(step: Step, kind: Kind, x: Any, y: Any, tolerance: float) -> Faults:
    """The first fault of each trait, for input of one kind."""

    def examples() -> Iterator[Example]:
        return made_up_examples(step, kind) if x is None else given_examples(step, x, y)

    first = next(examples())
    try:
        probe = _working_probe(step, examples(), tolerance)
    except Broken as fault:
        return {"takes": Broken(f"given {first.kind}, {fault}")}
    except Exception as error:
        if not step.supervised and _needs_labels(step, first, tolerance):
            return {"supervised": Broken("it needs labels, so it must set supervised = True")}
        # A setting may rule out a further kind, as shrinkage="oas" rules out covariances.
        if isinstance(error, InputError) and kind is not step.takes[0]:
            return {}
        advice = " If it needs trials of a certain shape, give x and y." * (x is None)
        error.add_note(f"The step fails on {first.kind} of shape {tuple(first.x.shape)}.{advice}")
        return {"takes": error}

    faults: Faults = {}
    for trait, check in _checks(probe):
        try:
            if trait not in faults:
                check(probe)
        except Exception as error:
            faults[trait] = error
    return faults


def _all_faults(step: Step, x: Any, y: Any, tolerance: float) -> Faults:
    if faults := {trait: Broken(text) for trait, text in _declarations(step)}:
        return dict(faults)
    # A container takes what its first step takes, but its later steps suit only one kind.
    one_kind = x is not None or len(list(all_parts(step))) > 1
    for kind in step.takes[:1] if one_kind else step.takes:
        if found := _faults(step, kind, x, y, tolerance):
            return found
    return {}


def _sentence(error: Exception) -> str:
    if isinstance(error, Broken):
        return f"{error}."
    return " ".join([*getattr(error, "__notes__", []), f"{type(error).__name__}: {error}"])


def check_step(step: Step, x: Any = None, y: Any = None, *, tolerance: float = 1e-3) -> None:
    """Test that a step keeps the contract of `Step`, and that each trait it declares is true.

    Studies and searches trust the traits: a step that is wrongly `batchable` would see test
    trials. Copies of the step are fitted to a few dozen trials, and the step itself is unchanged.
    A failure is an `InputError`, and an ``AssertionError`` too, that names each false trait.

    Args:
        step: any step, also a pipeline
        x: trials without leading axes. By default they are made up, for each kind of input that
            the step takes, with the rate and the channels that its settings name.
        y: their class indices, with at least six trials of each class; by default 0 and 1 in turn
        tolerance: how far two ways to one result may differ, as a share of its largest value

    Example:
        >>> class Centre(tb.Step):
        ...     takes, batchable = (tb.Kind.FEATURES,), True
        ...
        ...     def _transform(self, x):
        ...         return x - x.mean(-2, keepdim=True)
        >>> tb.check_step(Centre())
        Traceback (most recent call last):
        torchbci.errors.ContractError: Centre breaks the contract of a step:
        - batchable: a trial's output depends on the other trials that come with it ...
    """
    if not isinstance(step, Step):
        hint = f" Make one: {step.__name__}()." if isinstance(step, type) else ""
        raise InputError(f"check_step needs an instance of tb.Step, got {step!r}.{hint}")
    check_range("tolerance", tolerance, 0, 1)
    with warnings.catch_warnings(action="ignore"), seeded(0, torch.device("cpu")):
        warnings.simplefilter("default", general.UnsavedFit)
        faults = _all_faults(step, x, y, tolerance)
    if faults:
        lines = "".join(f"\n- {trait}: {_sentence(error)}" for trait, error in faults.items())
        message = f"{type(step).__name__} breaks the contract of a step:{lines}"
        raise ContractError(message) from next(iter(faults.values()))
