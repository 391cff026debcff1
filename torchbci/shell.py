"""Commands that are printed for the user to paste, into a POSIX shell, cmd or PowerShell."""

import os
import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any, Literal

Shell = Literal["posix", "cmd", "powershell"]

# The command line takes these keys' values as they are, whatever characters they hold.
PATH_KEYS = ("out", "model", "data.root", "data.events_file")

_WORD = re.compile(r"(?!(null|none|true|false|inf|nan)$)[a-z/][\w/.-]*", re.ASCII | re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d*", re.ASCII)
_NO_PLAIN_PATH = re.compile(r"""^['"\s]|\$\{|^null$|[\\\s]$""")
_BARE_ON_WINDOWS = re.compile(r"[\w./:=+-]+")
# Between double quotes, one of cmd, PowerShell and Git Bash gives these a meaning.
_SPECIAL_ON_WINDOWS = re.compile(r'["$`%!“”„]|\\(\\|$)')


def quoted_value(text: str) -> str:
    """Text in the quotes of the configuration's grammar."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + "\\" * bool(m[2]) + m[2], text) + "'"


def _literal(text: str) -> str:
    """Quoted, and with ``${`` kept from referring to another key."""
    return quoted_value(re.sub(r"(\\*)\$\{", lambda m: 2 * m[1] + "\\${", text))


def _value_text(value: Any) -> str:
    if isinstance(value, Mapping):
        names = (name if _WORD.fullmatch(name) else quoted_value(name) for name in map(str, value))
        pairs = zip(names, map(_value_text, value.values()), strict=True)
        return "{" + ",".join(f"{name}:{text}" for name, text in pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_value_text, value)) + "]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, str) and not (_WORD.fullmatch(value) or _WHOLE_NUMBER.fullmatch(value)):
        return _literal(value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def setting(key: str, value: Any) -> str:
    """The argument ``key=value`` from which the command line reads this value."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if key in PATH_KEYS and isinstance(value, str):
        return f"{key}={_literal(value) if _NO_PLAIN_PATH.search(value) else value}"
    return f"{key}={_value_text(value)}"


def shell_in_use() -> Shell:
    """Git Bash sets MSYSTEM and cmd sets PROMPT; PowerShell sets neither."""
    if sys.platform != "win32" or "MSYSTEM" in os.environ:
        return "posix"
    return "cmd" if "PROMPT" in os.environ else "powershell"


def _for_cmd(word: str) -> str:
    """A quote is doubled, and a percent sign leaves the quotes so that a caret can escape it."""
    parts = (re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", part) for part in word.split("%"))
    return "^%".join(f'"{part}"' if part else "" for part in parts)


def shell_word(word: str, shell: Shell | None = None) -> str:
    """One argument, quoted for a shell; by default for the one in use."""
    shell = shell or shell_in_use()
    if shell == "posix":
        # Double quotes are easier to read than the escapes for single ones.
        is_simple = "'" in word and not re.search(r'["$`!\\]', word)
        return f'"{word}"' if is_simple else shlex.quote(word)
    if _BARE_ON_WINDOWS.fullmatch(word):
        return word
    if not _SPECIAL_ON_WINDOWS.search(word):
        return f'"{word}"'
    return _for_cmd(word) if shell == "cmd" else "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"


def command_text(
    command: str, settings: Mapping[str, Any] | None = None, shell: Shell | None = None
) -> str:
    """A line such as ``torchbci train data=files 'data.events={left:1,right:2}'``."""
    words = [setting(key, value) for key, value in (settings or {}).items()]
    return " ".join(["torchbci", command, *(shell_word(word, shell) for word in words)])
