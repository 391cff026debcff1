"""The table in a CSV, TSV or text export, whatever its dialect and whatever stands above it."""

import csv
import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from torchbci.data.limits import check_size
from torchbci.data.readers.quality import kind_by_name
from torchbci.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL"]
_WHITESPACE = " "
_LINES_SAMPLED = 500


class Table(NamedTuple):
    """The data with stripped column names, each row's line number, and the lines above the data."""

    frame: pd.DataFrame
    line_numbers: list[int]
    preamble: str
    has_header: bool


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == _WHITESPACE else delimiter)
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _is_data(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= max(len(filled), 2)


def _delimiter(lines: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the usual number of cells. A comma comes late, as it may be decimal."""
    for delimiter in ("\t", ";", "|", ",", _WHITESPACE):
        widths = sorted(len(_cells(line, delimiter)) for line in lines)
        if widths[len(widths) // 2] > 1:
            return delimiter, widths[len(widths) // 2]
    raise InputError("It is not a table: expected a column for each channel and one for markers.")


def _numbers_columns(cells: Sequence[str]) -> bool:
    """Whether a row is a header that calls the channels 0, 1, 2... or 1, 2, 3..."""
    numbers = [cell.strip() for cell in cells if _NUMBER.fullmatch(cell.strip())]
    counted = ([str(k) for k in range(first, first + len(numbers))] for first in (0, 1))
    return len(numbers) > 1 and numbers in counted


def _header(above: Sequence[str], delimiter: str, width: int) -> list[str] | None:
    """The last row above the data that names most columns; a comment only if no other row does."""
    comments_first = sorted(above, key=lambda line: not line.startswith(("#", "%")))
    for line in reversed(comments_first):
        cells = [cell.strip() for cell in _cells(line.lstrip("#% "), delimiter)]
        filled = [cell for cell in cells if cell]
        if abs(len(cells) - width) <= 1 and 2 * len(set(filled)) > width:
            if len(cells) < width and delimiter == _WHITESPACE:
                break
            twice = sorted(
                {c for c in filled if filled.count(c) > 1 and kind_by_name(c) != "other"}
            )
            if twice and all(re.fullmatch(r"[\[(]?[mµμun]?V[\])]?", cell) for cell in twice):
                continue
            if twice:
                raise InputError(f"The column name {twice[0]!r} stands twice in the header.")
            return [f"{c} {k + 1}" if c and c in cells[:k] else c for k, c in enumerate(cells)]
    return None


def _decimal(lines: Sequence[str], delimiter: str, asked: str | None) -> str:
    if asked is not None:
        return "," if asked == "comma" else "."
    cells = [cell.strip() for line in lines for cell in _cells(line, delimiter)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    mostly_whole = len(numbers) > 2 * len(commas + points)
    for marked, doubtful in (
        (commas, mostly_whole or delimiter != ";"),
        (points, mostly_whole and delimiter == ";"),
    ):
        if marked and doubtful and all(map(_GROUPED.fullmatch, marked)):
            raise InputError(
                f"The mark in {marked[0]!r} may part decimals or thousands. Set data.decimal to "
                "comma or point, or save the numbers without thousands separators."
            )
    return "," if 2 * len(commas) > len(points) else "."


def parse_table(text: str, decimal: str | None = None) -> Table:
    """Skip titles, comments and blank rows. Any other row of the wrong width is an error."""
    text = text.replace("\u2212", "-").replace("\xa0", " ")
    numbered = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    rows = [
        (n, line) for n, line in numbered if not line.lstrip(' "').startswith(("# ", "%", "##"))
    ]
    rows = [(n, line) for n, line in rows if not line.startswith("#") or line.startswith("#N/A")]
    if not rows:
        raise InputError("It holds no data.")
    sample = [line for _, line in rows[:: max(len(rows) // _LINES_SAMPLED, 1)]]
    delimiter, width = _delimiter(sample)
    check_size(width, len(rows))

    def starts_data(line: str) -> bool:
        cells = _cells(line, delimiter)
        return _is_data(cells) and 2 * sum(bool(cell.strip()) for cell in cells) >= width

    first = next((index for index, (_, line) in enumerate(rows) if starts_data(line)), None)
    if first is None:
        raise InputError("It holds no row of numbers.")
    if first + 1 < len(rows) and _numbers_columns(_cells(rows[first][1], delimiter)):
        first += 1
    rows = rows[first:]
    above = [line for n, line in numbered if n < rows[0][0]]
    for number, line in rows:
        if (count := len(_cells(line, delimiter))) != width:
            raise InputError(f"Line {number} has {count} cells, but most lines have {width}.")

    frame = pd.read_csv(
        io.StringIO("\n".join(line for _, line in rows)),
        sep=r"\s+" if delimiter == _WHITESPACE else delimiter,
        header=None,
        decimal=_decimal(sample[-(len(sample) + 1) // 2 :], delimiter, decimal),
        skipinitialspace=True,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    if len(frame) != len(rows):
        raise InputError("A quotation mark is never closed, or a cell holds a line break.")
    header = _header(above, delimiter, width)
    if header and (
        any(header[width:]) or (len(header) < width and frame.iloc[:, -1].notna().any())
    ):
        raise InputError(f"The header names {len(header)} columns, but the rows have {width}.")
    if header is None:
        frame.columns = [f"ch{k + 1}" for k in range(width)]
    else:
        frame.columns = [name or f"unnamed{k + 1}" for k, name in enumerate([*header, ""][:width])]
    return Table(frame, [number for number, _ in rows], "\n".join(above), header is not None)
