"""Warnings as notices, which a subject's record keeps, and all subjects' notices as one list."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torchbci.errors import InputError
from torchbci.stopping import raise_if_fatal
from torchbci.text import printable

# These concern a library's developers, and say nothing about a result.
_NOT_FOR_USERS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)
# Such as the 2 in "Dropped 2 trial(s)" and in "T0 (2 x)". These are added up over subjects.
_COUNT = re.compile(r"(?:(?<=^Found )|(?<=^Marked )|(?<=^Dropped )|(?<=^Skipped ))\d+|\d+(?= x\))")
_FIGURES = re.compile(r"(?<![\w.])[-+]?\d[\d.,e %+-]*")
_MOST_ALIKE = 3
_MOST_SUBJECTS_NAMED = 8


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The texts of the block's warnings to the user, once it has ended."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("always", category)
        yield said
    said += dict.fromkeys(
        str(each.message) for each in caught if not issubclass(each.category, _NOT_FOR_USERS)
    )


@contextmanager
def or_notice(lacking: str) -> Iterator[None]:
    """A question that these trials cannot answer must not cost the subject its scores."""
    try:
        yield
    except InputError as error:
        raise_if_fatal(error)
        warnings.warn(f"{lacking}: {error}", stacklevel=2)


class Notices:
    """Gathers the subjects' notices, to tell each once with a count."""

    def __init__(self) -> None:
        self._subjects: list[str] = []
        self._heard: dict[str, list[tuple[str, str]]] = {}

    def add(self, subject: str, notices: Iterable[str]) -> None:
        """Note what there is to say about one subject."""
        self._subjects.append(subject)
        for notice in map(printable, notices):
            heard = self._heard.setdefault(_COUNT.sub("#", notice), [])
            # The jobs of a sweep say the same of a subject, which must not add up.
            if all(subject != other for other, _ in heard):
                heard.append((subject, notice))

    def _whom(self, subjects: list[str]) -> str:
        if len(everyone := set(self._subjects)) == 1:
            return ""
        if len(subjects) == len(everyone):
            return f"All {len(subjects)} subjects: "
        if len(subjects) == 1:
            return f"Subject {subjects[0]}: "
        names = subjects[:_MOST_SUBJECTS_NAMED] + ["..."] * (len(subjects) > _MOST_SUBJECTS_NAMED)
        return f"{len(subjects)} subjects ({', '.join(names)}): "

    def lines(self) -> Iterator[str]:
        """A line for each notice. Many that differ only in their figures share the first's."""
        alike: dict[str, list[list[tuple[str, str]]]] = {}
        for form, heard in self._heard.items():
            alike.setdefault(_FIGURES.sub("#", form), []).append(heard)
        for variants in alike.values():
            for group in [variants] if len(variants) > _MOST_ALIKE else ([v] for v in variants):
                subjects = list(dict.fromkeys(subject for heard in group for subject, _ in heard))
                more = f" ({len(group) - 1} more with other figures)" * (len(group) > 1)
                yield self._whom(subjects) + _summed([text for _, text in group[0]]) + more

    def print(self) -> None:
        """Print the lines, below those of the subjects."""
        for line in self.lines():
            print(f"  {line}")


def _summed(texts: list[str]) -> str:
    counts = zip(*(map(int, _COUNT.findall(text)) for text in texts), strict=True)
    return _COUNT.sub(lambda _: str(sum(next(counts))), texts[0])
