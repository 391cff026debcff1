"""What containers and searches need to know about a step, and how it combines."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torchbci.core.values import Kind

_ANY_KIND = tuple(Kind)


class Traits(NamedTuple):
    """A step declares these as attributes of the same names; `Step` explains each.

    The defaults describe a plain torch module, of which nothing is known.
    """

    takes: tuple[Kind, ...] = _ANY_KIND
    gives: Kind | None = None
    supervised: bool = False
    keeps_time: bool = False
    continuous: bool = False
    second_order: bool = False
    needs_signals: bool = False
    causal: bool = False
    uses_rest: bool = False
    uses_eog: bool = False


def traits_of(module: object) -> Traits:
    """The traits of a step or of a plain torch module."""
    traits = getattr(module, "traits", None)
    return traits if isinstance(traits, Traits) else Traits()


def _merged(parts: Sequence[Traits]) -> Traits:
    """A container has an ability if all its parts have it, and a need if any part has it."""
    return Traits(
        supervised=any(part.supervised for part in parts),
        keeps_time=all(part.keeps_time for part in parts),
        continuous=any(part.continuous for part in parts),
        second_order=all(part.second_order for part in parts),
        needs_signals=any(part.needs_signals for part in parts),
        causal=all(part.causal for part in parts),
        uses_rest=any(part.uses_rest for part in parts),
        uses_eog=any(part.uses_eog for part in parts),
    )


def in_sequence(parts: Iterable[Traits]) -> Traits:
    """The traits of steps that run one after another."""
    parts = list(parts)
    gives, continuous, second_order = None, None, None
    for part in parts:
        gives = part.gives or (None if part.takes == _ANY_KIND else gives)
        # Trials stay uncut only as far as every step so far can run on a continuous signal.
        if continuous is None and (part.continuous or not part.keeps_time):
            continuous = part.continuous
        # Covariances can stand in for the signals only if they reach the features.
        ends = part.gives in (Kind.FEATURES, Kind.SCORES)
        if second_order is None and (ends or not part.second_order):
            second_order = part.second_order
    return _merged(parts)._replace(
        takes=parts[0].takes if parts else _ANY_KIND,
        gives=gives,
        continuous=bool(continuous),
        second_order=bool(second_order),
    )


def side_by_side(parts: Iterable[Traits]) -> Traits:
    """The traits of steps that get the same input: a search's choices, an ensemble's members."""
    parts = list(parts)
    agreed = len({part.gives for part in parts}) == 1
    takes = tuple(kind for kind in parts[0].takes if all(kind in part.takes for part in parts))
    return _merged(parts)._replace(
        takes=takes or parts[0].takes,
        gives=parts[0].gives if agreed else None,
        # One part is enough: the other parts cut the trials themselves.
        keeps_time=any(part.keeps_time for part in parts),
    )


def as_classifier(inner: Traits) -> Traits:
    """The traits of a step that fits copies of another to labels, and applies them to trials."""
    return inner._replace(
        supervised=True, keeps_time=False, second_order=False, needs_signals=False, causal=False
    )


def chain_of(modules: Iterable[object]) -> Traits:
    """`in_sequence` of these steps' traits."""
    return in_sequence(map(traits_of, modules))
