"""What a command has to say about its subjects: each notice once, with a count."""

import re
from collections.abc import Iterable, Iterator

from torchbci.text import printable

# Such as the 2 in "Dropped 2 trial(s)" and in "T0 (2 x)". These are added up over subjects.
_COUNT = re.compile(r"(?:(?<=^Found )|(?<=^Marked )|(?<=^Dropped )|(?<=^Skipped ))\d+|\d+(?= x\))")
_FIGURES = re.compile(r"(?<![\w.])[-+]?\d[\d.,e %+-]*")
_MOST_ALIKE = 3
_MOST_SUBJECTS_NAMED = 8


class Notices:
    """Gathers each subject's notices."""

    def __init__(self) -> None:
        self._subjects: list[str] = []
        self._heard: dict[str, list[tuple[str, str]]] = {}

    def add(self, subject: str, notices: Iterable[str]) -> None:
        """Note what there is to say about one subject."""
        self._subjects.append(subject)
        for notice in dict.fromkeys(map(printable, notices)):
            self._heard.setdefault(_COUNT.sub("#", notice), []).append((subject, notice))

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
