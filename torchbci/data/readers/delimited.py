"""The table in a CSV, TSV or text export, whatever its dialect and whatever stands above it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchbci.data.events import shortened
from torchbci.data.limits import MOST_COLUMNS, MOST_TEXT_BYTES, check_size
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import kind_by_name
from torchbci.data.readers.units import voltage_unit
from torchbci.errors import InputError
from torchbci.text import decode

Line = tuple[int, str]

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
_MOMENT = re.compile(r"(\d[\d./-]+[ T])?\d\d?:\d\d[\d:.,]*( ?[AP]M|Z|[-+][\d:]+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
# Where the decimal mark is a comma, Java programs write rows such as "0, -12,50, 3,25".
_SPACED_COMMAS = re.compile(r"\d+(, -?\d+(,\d+)?)*, -?\d+,\d+(, [\d:.]+)*")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!")
_MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "null", "NULL", *_SPREADSHEET_ERRORS]
# Such as "(2.68)" or "5 350": a row of these is data that cannot be read, and no header.
_NUMBER_LIKE = re.compile(r"\W?\d[\d., \u202f]*\W?")
_LONGEST_FOOTER = 5
_WHITESPACE = " "
_LINES_SAMPLED = 500


class Table(NamedTuple):
    """Columns with stripped names, the text above them, and each row's line in the file.

    ``units`` has a cell for each column where a row of units stands below the header.
    """

    frame: pd.DataFrame
    preamble: str = ""
    has_header: bool = True
    line_numbers: Sequence[int] = ()
    notices: tuple[str, ...] = ()
    path: Path | None = None
    units: tuple[str, ...] = ()


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == _WHITESPACE else delimiter)
    return next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell))


def _delimiter(lines: Sequence[str]) -> tuple[str, int]:
    """The delimiter and the usual number of cells. A comma comes late, as it may be decimal."""
    for delimiter in ("\t", ";", "|", ",", _WHITESPACE):
        widths = sorted(len(_cells(line, delimiter)) for line in lines)
        if widths[len(widths) // 2] > 1:
            return delimiter, widths[len(widths) // 2]
    return "\t", 1


def _numbers_columns(cells: Sequence[str]) -> bool:
    """Whether a row is a header that calls the channels 0, 1, 2... or 1, 2, 3..."""
    numbers = [cell.strip() for cell in cells if _NUMBER.fullmatch(cell.strip())]
    counted = ([str(k) for k in range(first, first + len(numbers))] for first in (0, 1))
    return len(numbers) > 1 and numbers in counted


def _is_units(cells: Sequence[str]) -> bool:
    return sum(voltage_unit(cell) is not None for cell in cells) > 1


def _header(above: Sequence[Line], delimiter: str, width: int) -> tuple[int, list[str]] | None:
    """The last row above the data that names most columns; a comment only if no other row does."""
    comments_first = sorted(above, key=lambda line: not line[1].startswith(("#", "%")))
    for number, line in reversed(comments_first):
        cells = [cell.strip() for cell in _cells(line.lstrip("#% "), delimiter)]
        counts = Counter(filter(None, cells))
        is_title = cells[0].lower().startswith("title:") if cells else True
        if abs(len(cells) - width) <= 1 and 2 * len(counts) > width and not is_title:
            if len(cells) < width and delimiter == _WHITESPACE:
                break
            if _is_units(cells):
                continue
            twice = sorted(c for c, n in counts.items() if n > 1 and kind_by_name(c) != "other")
            if twice:
                raise InputError(
                    f"The column name {shortened(twice[0])!r} stands twice in the header."
                )
            first = {cell: k for k, cell in reversed(list(enumerate(cells)))}
            return number, [
                f"{c} {k + 1}" if c and first[c] < k else c for k, c in enumerate(cells)
            ]
    return None


def _marks(lines: Sequence[str], delimiter: str, asked: str | None) -> tuple[str, str | None]:
    """The decimal mark, and the mark between thousands if some number leaves no doubt of one."""
    cells = [cell.strip() for line in lines for cell in _cells(line, delimiter)]
    numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    for marked, mark, other in ((commas, ",", "."), (points, ".", ",")):
        form = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d+)?")
        is_sure = any(cell.count(mark) > 1 or other in cell for cell in marked)
        if is_sure and all(map(form.fullmatch, marked)):
            return other, mark
    if asked is not None:
        return "," if asked == "comma" else ".", None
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
    return "," if 2 * len(commas) > len(points) else ".", None


def _is_comment(line: str) -> bool:
    is_hashed = line.startswith("#") and not line.startswith(_SPREADSHEET_ERRORS)
    return is_hashed or line.lstrip(' "').startswith(("# ", "%", "##"))


def _lines(text: str) -> tuple[list[Line], list[Line]]:
    """The numbered lines that hold something, and those of them that are no comment."""
    text = text.replace("\u2212", "-").replace("\xa0", " ")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if not (rows := [(number, line) for number, line in lines if not _is_comment(line)]):
        raise InputError("It holds no data.")
    return lines, rows


def _sample(rows: Sequence[Line]) -> list[str]:
    return [line for _, line in rows[:: max(len(rows) // _LINES_SAMPLED, 1)]]


def _first_data(rows: Sequence[Line], delimiter: str, width: int) -> int:
    """The first row that is mostly numbers, and not much emptier than the others."""
    usual = sorted(len(_filled(_cells(line, delimiter))) for line in _sample(rows))
    fewest = max(min(width / 2, usual[len(usual) // 2] / 2), 2)
    for index, (_, line) in enumerate(rows):
        filled = _filled(cells := _cells(line, delimiter))
        is_note = len(cells) >= width and len(filled) == 2 and _MOMENT.fullmatch(filled[0])
        numbers = sum(bool(_is_value(cell) or _NUMBER_LIKE.fullmatch(cell)) for cell in filled)
        if is_note or (len(filled) >= fewest and 2 * numbers >= len(filled)):
            return index + (index + 1 < len(rows) and _numbers_columns(cells))
    raise InputError("It holds no row of numbers.")


def _footer(rows: Sequence[Line], delimiter: str) -> int:
    """How many last rows begin with a word, such as "Total", where the others have a number."""

    def is_plain(line: str) -> bool:
        return any(map(_is_value, _filled(_cells(line, delimiter)[:1])))

    body, tail = rows[:-_LONGEST_FOOTER], rows[-_LONGEST_FOOTER:]
    if not (body and all(map(is_plain, _sample(body)))):
        return 0
    is_text = [re.match(r'[" ]*[^\W\d]{3}', line) and not is_plain(line) for _, line in tail]
    return len(list(takewhile(bool, reversed(is_text))))


def _evened(
    rows: list[Line], delimiter: str, width: int, widest: int, notices: list[str]
) -> list[Line]:
    """Rows may lack the header's last cell; a row of a time and a text is an event of any width."""
    evened: list[Line] = []
    for number, line in rows:
        is_plain = '"' not in line and delimiter != _WHITESPACE
        count = line.count(delimiter) + 1 if is_plain else len(_cells(line, delimiter))
        if count not in (width, widest):
            filled = _filled(_cells(line, delimiter))
            if number == rows[-1][0] and count < width and evened:
                notices.append("Skipped 1 last line(s), cut short.")
                continue
            if not (is_plain and len(filled) == 2 and _MOMENT.fullmatch(filled[0])):
                raise InputError(f"Line {number} has {count} cells, but most lines have {width}.")
            line = filled[0] + delimiter * (widest - 1) + filled[1]
        evened.append((number, line))
    return evened


def _frame(rows: Sequence[Line], delimiter: str, width: int, decimal: str | None) -> pd.DataFrame:
    sample = _sample(rows)
    point, thousands = _marks(sample[-(len(sample) + 1) // 2 :], delimiter, decimal)
    frame = pd.read_csv(
        io.StringIO("\n".join(line for _, line in rows)),
        sep=r"\s+" if delimiter == _WHITESPACE else delimiter,
        names=range(width),
        index_col=False,
        decimal=point,
        thousands=thousands,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    if len(frame) != len(rows):
        raise InputError("A quotation mark is never closed, or a cell holds a line break.")
    return frame


def parse_table(text: str, decimal: str | None = None) -> Table:
    """Skip titles, comments and blank rows. Any other row of the wrong width is an error."""
    lines, rows = _lines(text)
    if _SPACED_COMMAS.fullmatch(rows[len(rows) // 2][1][:5000]):
        lines, rows = _lines(text.replace(", ", ";"))
        decimal = "comma"
    delimiter, width = _delimiter(_sample(rows))
    if width == 1:
        raise InputError(
            "It is not a table: expected a column for each channel and one for markers."
        )
    if width > MOST_COLUMNS:
        raise InputError(f"It has {width:,} columns; the limit is {MOST_COLUMNS:,}.")
    check_size(1, len(rows))
    rows = rows[_first_data(rows, delimiter, width) :]
    above = [line for line in lines if line[0] < rows[0][0]]
    header_line, header = _header(above, delimiter, width) or (0, None)

    below = [_cells(line, delimiter) for number, line in above if 0 < header_line < number]
    units = next(filter(_is_units, below), [])

    footer = _footer(rows, delimiter)
    notices = [
        f"Skipped {count} {what}."
        for what, count in (
            ("comment line(s) among the samples", len(lines) - len(above) - len(rows)),
            ("line(s) below the header", len(below) - bool(units)),
            ("line(s) of text or totals at the end", footer),
        )
        if count
    ]
    widest = max(width, len(header or ()))
    rows = _evened(rows[: len(rows) - footer], delimiter, width, widest, notices)
    frame = _frame(rows, delimiter, widest, decimal)
    if header is None:
        # A delimiter at the end of each line makes no column.
        frame = frame.iloc[:, : width - frame[width - 1].isna().all()]
        frame.columns = [f"ch{k + 1}" for k in frame.columns]
    else:
        last = frame.iloc[:, -1]
        # Only a last column of events may be left off the rows that have none.
        lacks_channel = any(header[width:]) and not re.search(r"(?i)element|mark|event", header[-1])
        if (lacks_channel and last.isna().all()) or (len(header) < width and last.notna().any()):
            raise InputError(f"The header names {len(header)} columns, but the rows have {width}.")
        frame.columns = [n or f"unnamed{k + 1}" for k, n in enumerate([*header, ""][:widest])]
    preamble = "\n".join(line for number, line in above if number != header_line)
    numbers, units = [number for number, _ in rows], [*units, *[""] * widest][: frame.shape[1]]
    return Table(frame, preamble, header is not None, numbers, tuple(notices), units=tuple(units))


def parse_list(text: str, decimal: str | None = None) -> Table:
    """A short table that may be mostly text, such as a list of events or of labels."""
    _, rows = _lines(text)
    delimiter, width = _delimiter(_sample(rows))
    while len(rows) > 1 and 2 * len(_filled(_cells(rows[0][1], delimiter))) <= width:
        del rows[0]
    for number, line in rows:
        if (count := len(_cells(line, delimiter))) != width:
            raise InputError(f"Line {number} has {count} cells, but most lines have {width}.")
    names = [cell.strip() for cell in _cells(rows[0][1], delimiter)]
    repeats = any(line == rows[0][1] for _, line in rows[1:])
    has_header = not (repeats or any(map(_is_value, names)))
    if has_header and len(rows) == 1:
        raise InputError("It holds no data.")
    frame = _frame(rows[has_header:], delimiter, width, decimal)
    if has_header:
        frame.columns = [name or f"unnamed{k + 1}" for k, name in enumerate(names)]
    return Table(frame.loc[:, ~frame.columns.duplicated()], has_header=has_header)


def read_text(path: Path, options: ReadOptions) -> str:
    """A text file within the size limit."""
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise InputError(f"It has {size:,} bytes; the limit for text is {MOST_TEXT_BYTES:,}.")
    mend = "Name its encoding, as in data.encoding=cp1252."
    return decode(path.read_bytes(), options.encoding, mend)
