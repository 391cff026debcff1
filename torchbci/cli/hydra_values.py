"""Values as people type them, rewritten in Hydra's narrower grammar.

Hydra takes only ASCII outside quotes, no quotes around a mapping's keys, and 2024_01 for a number.
"""

import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote, unquote

from torchbci.shell import PATH_KEYS, quoted_value

# The keys whose values are names from the user's files, so that their spelling counts.
_NAME_KEYS = re.compile(
    r"stream|publish|rest|data\.(subjects|sessions|events|channels|eog|channel_names|label_column"
    r"|stream|task|signal_key|label_key|classes)(\..*)?"
)
_QUOTED = re.compile(r"""'(?:\\.|[^\\'])*'|"(?:\\.|[^\\"])*\"""", re.DOTALL)
_CURLY_QUOTED = re.compile(r"[‘“„]([^’”“]*)[’”“]")
_PLAIN_KEY = re.compile(r"[\w/.$*@?|+-]+", re.ASCII)
_CLOSING = {"[": "]", "(": ")", "{": "}"}
# Chinese and Japanese keyboards type the second of each.
_COMMAS, _COLONS = ",，", ":："
# A mapping's key that Hydra cannot hold passes through it percent-encoded, behind this mark.
_ENCODED = "%%"


def _parsed(text: str) -> Any:
    """Hydra's override for a value; None if it has no reading."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _unquoted(text: str) -> str | None:
    if curly := _CURLY_QUOTED.fullmatch(text):
        return curly[1]
    return _parsed(text).value() if _QUOTED.fullmatch(text) else None


def _parts(text: str, marks: str) -> list[str]:
    """Split at the marks outside quotes and brackets. A ValueError says that those do not pair."""
    parts, start, at, awaited, is_start = [], 0, 0, list[str](), True
    while at < len(text):
        char, end = text[at], at + 1
        # Within a word, as in O'Brien, a quote is a letter.
        if is_start and (quoted := _QUOTED.match(text, at) or _CURLY_QUOTED.match(text, at)):
            end = quoted.end()
        elif char == "\\":
            end += 1
        elif char in _CLOSING:
            awaited.append(_CLOSING[char])
        elif awaited and char == awaited[-1]:
            awaited.pop()
        elif char in "]}":
            raise ValueError(text)
        elif char in marks and not awaited:
            parts.append(text[start:at])
            start = end
        is_start = char in f"[({{{_COMMAS}{_COLONS}" or (is_start and char.isspace())
        at = end
    if awaited:
        raise ValueError(text)
    return [*parts, text[start:]]


def _stripped(text: str) -> str:
    return text.lstrip() if text.endswith("\\ ") else text.strip()


def _items(text: str) -> list[str] | None:
    """What stands between the commas, if one pair of brackets encloses the text."""
    if not text or text[-1] != _CLOSING.get(text[0]):
        return None
    try:
        items = _parts(text[1:-1], _COMMAS)
    except ValueError:
        return None
    return items if items[-1].strip() else items[:-1]


def _is_respelt(text: str, value: Any) -> bool:
    """Whether a name would come back in another spelling, as 2024_01 and 1e3 do."""
    return type(value) in (int, float) and (str(value) != text or text.isalpha())


def _key(text: str, is_name: bool) -> str:
    """A mapping's key."""
    typed = _unquoted(text)
    name = text if typed is None else typed
    if typed is None or _PLAIN_KEY.fullmatch(name):
        override = _parsed(f"{{{name}:0}}")
        read = next(iter(override.value()), None) if override else None
        is_escaped = typed is None and isinstance(read, str) and not read.startswith(_ENCODED)
        is_number = typed is None and read is not None and not (is_name and str(read) != name)
        if read == name or is_escaped or is_number:
            return name
    return _ENCODED + quote(name, safe="", errors="surrogateescape").replace("~", "%7E")


def _element(text: str, is_name: bool) -> str:
    text = _stripped(text)
    items = _items(text)
    if items is not None and text[0] == "{":
        pairs = []
        for item in items:
            name, _, *_ = _parts(item, _COLONS)
            value = _element(item[len(name) + 1 :], is_name)
            pairs.append(f"{_key(_stripped(name), is_name)}:{value}")
        return "{" + ",".join(pairs) + "}"
    if items is not None and (text[0] == "[" or "," in text):
        return "[" + ",".join(_element(item, is_name) for item in items) + "]"
    if curly := _CURLY_QUOTED.fullmatch(text):
        return quoted_value(curly[1])
    override = _parsed(text)
    if override and (override.is_sweep_override() or not is_name):
        return text
    return text if override and not _is_respelt(text, override.value()) else quoted_value(text)


def _path(text: str) -> str:
    return (
        text if text in ("", "null") or _QUOTED.fullmatch(text) else quoted_value(text.rstrip("\\"))
    )


def _each(rewrite: Callable[[str], str], text: str) -> str:
    """Rewrite each value of a sweep. What has no reading is left for Hydra to refuse."""
    try:
        return ",".join(map(rewrite, _parts(text, ",")))
    except ValueError:
        return text


def for_hydra(argument: str, sweep: bool = False) -> str:
    """An argument ``key=value`` in a form that Hydra reads as it was meant."""
    key, equals, text = argument.partition("=")
    name = key.lstrip("+")
    if not equals or key.startswith(("-", "~")):
        return argument
    if name in PATH_KEYS:
        if sweep and (override := _parsed(text)) and override.is_sweep_override() and "(" in text:
            return argument
        return f"{key}={_each(_path, text) if sweep and ',' in text else _path(text)}"
    parent, _, last = name.rpartition(".")
    if parent and not last.isascii():
        return for_hydra(f"++{parent}={{{quoted_value(last)}:{text}}}")
    is_name = bool(_NAME_KEYS.fullmatch(name))
    if not is_name and _parsed(text):
        return f"{key}=null" if text == "None" else argument
    return f"{key}={_each(lambda part: _element(part, is_name), text)}"


def with_typed_keys(value: Any) -> Any:
    """A configuration with the keys of its mappings as they were typed."""
    if isinstance(value, list):
        return list(map(with_typed_keys, value))
    if not isinstance(value, dict):
        return value

    def typed(key: Any) -> Any:
        is_encoded = isinstance(key, str) and key.startswith(_ENCODED)
        return unquote(key[len(_ENCODED) :], errors="surrogateescape") if is_encoded else key

    return {typed(key): with_typed_keys(own) for key, own in value.items()}


def value_of(key: str, text: str) -> Any:
    """What a command reads from ``key=text``, without a configuration around it."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    override = _parsed(for_hydra(f"{key}={text}").partition("=")[2])
    if override is None or override.is_sweep_override():
        return text
    try:
        resolved: Any = OmegaConf.to_container(OmegaConf.create([override.value()]), resolve=True)
    except OmegaConfBaseException:
        return text
    return with_typed_keys(resolved[0])
