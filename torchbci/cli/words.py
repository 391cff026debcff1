"""A command's arguments as people type them and shells pass them on, made into ``key=value``."""

import re

from torchbci.errors import InputError

# These keep their dashes. Hydra reads all but the first.
_FLAGS = (
    "--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run", "--multirun",
    "--shell-completion", "--config-path", "--config-name", "--config-dir", "--experimental-rerun",
    "--info",
)  # fmt: skip
_SETTING = re.compile(r"[+~]{0,2}[^\W\d][\w.@/-]*=")
# cmd leaves single quotes on, and word processors curl them.
_WRAPPED = re.compile(r"""['"‘“„](.*)['"’”“]""", re.DOTALL)
_WRAPPED_LIST = re.compile(
    r"(pipeline|sweep|data\.(?:events|channels|eog|channel_names|axes|subjects))='([\[{].*[]}])'"
)
_OPENING = re.compile(r"""['‘“]?[+]{0,2}[\w.]+='?[\[{]""")
_PAIR = re.compile(r"(data\.(?:events|channel_names))=([^\[{'\"$][^:]*:.+)")


def _without_line_ends(words: list[str]) -> list[str]:
    if "\r" in words:
        raise InputError(
            "An argument is a lone carriage return: the script has Windows line ends (CRLF), after "
            "which a \\ does not continue the line. Save it with Unix line ends."
        )
    return [word.rstrip("\r") for word in words]


def _is_open(word: str) -> bool:
    return sum(map(word.count, "[{")) > sum(map(word.count, "]}"))


def _rejoined(words: list[str]) -> list[str]:
    """Undo a shell's parting of an unquoted list or mapping, at its spaces or its commas."""
    joined: list[str] = []
    for word in words:
        last = joined[-1] if joined else ""
        before, now = _PAIR.fullmatch(last), _PAIR.fullmatch(word)
        if _OPENING.match(last) and _is_open(last) and not _SETTING.match(word):
            joined[-1] += f" {word}"
        elif before and now and before[1] == now[1]:
            joined[-1] += f",{now[2]}"
        else:
            joined.append(word)
    return [f"{pair[1]}={{{pair[2]}}}" if (pair := _PAIR.fullmatch(w)) else w for w in joined]


def _unwrapped(word: str) -> str:
    if match := _WRAPPED_LIST.fullmatch(word):
        return f"{match[1]}={match[2]}"
    match = _WRAPPED.fullmatch(word)
    return match[1] if match and _SETTING.match(match[1]) else word


def _without_dashes(words: list[str]) -> list[str]:
    """``--key value`` and ``--key=value`` are ``key=value``, and a lone ``--key`` is true."""
    plain, rest = [], words[::-1]
    while rest:
        flag, equals, value = (word := rest.pop()).partition("=")
        # Hydra takes the start of a flag for the flag, but experiment is a key.
        is_own = flag != "--experiment" and any(own.startswith(flag) for own in _FLAGS)
        if is_own or not re.fullmatch(r"--[^\W\d][\w.-]*", flag):
            plain.append(word)
            continue
        if not equals:
            has_value = rest and not (re.match(r"--|-m$", rest[-1]) or _SETTING.match(rest[-1]))
            value = rest.pop() if has_value else "true"
        plain.append(f"{flag[2:].replace('-', '_')}={value}")
    return plain


def tidied(words: list[str]) -> list[str]:
    """The arguments without what the shell, the editor or another program's habits added."""
    if "-encodedCommand" in words:
        raise InputError(
            "PowerShell took the braces for a script. Put that whole argument in quotes, as in "
            '"data.events={left:769,right:770}".'
        )
    words = _without_dashes(_without_line_ends(words))
    return list(map(_unwrapped, _rejoined(words)))
