"""Text as editors, Windows and spreadsheets save it, and as a terminal may safely show it."""

import codecs
import re

from torchbci.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Control characters, and those that reorder or break a line.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Text for one line of a terminal: a control character is spelt out, as in ``\\x1b``."""
    if text.isprintable():
        return text
    return _UNSAFE.sub(lambda m: " " if m[0] in "\t\n\r" else ascii(m[0])[1:-1], text)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for half, encoding in ((content[1:200:2], "utf-16-le"), (content[0:200:2], "utf-16-be")):
        if half and half.count(0) > 0.6 * len(half):
            return encoding
    return None


def decode(content: bytes, encoding: str | None = None, mend: str = "Save it as UTF-8.") -> str:
    """Decode by the byte-order mark, else ``encoding``, else UTF-8. Lines come to end in \\n."""
    encoding = _marked_encoding(content) or encoding or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is unknown.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not {encoding} text. {mend}") from None
    if "\0" in text:
        raise InputError("It is not a text file.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n")
