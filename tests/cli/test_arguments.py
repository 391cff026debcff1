"""What people type, and printed commands on their way back through each shell."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from tests.helpers import refusal
from torchbci.cli.configuration import run_configured
from torchbci.cli.hydra_values import value_of
from torchbci.cli.words import tidied
from torchbci.shell import command_text, shell_in_use

PIECES = [
    *"ab Z09_-.,:;=/\\'\"()[]{}$%!&|<>^`#~*@+", "ü", "左手", "ё", "，", "’", "${x}", "%PATH%",
    "null", "2024_01", "1e3", "true", "nan", "%%",
]  # fmt: skip


def configured(*words, name="config"):
    seen = []
    run_configured(seen.append, name, tidied(list(words)))
    return seen[0] if len(seen) == 1 else seen


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("data.events", "{левая:1, правая:[2,3]}", {"левая": 1, "правая": [2, 3]}),
        ("data.events", "{'left hand': 'S  1', 'b': (2, 3),}", {"left hand": "S  1", "b": [2, 3]}),
        ("data.events", "{左：甲，右：乙}", {"左": "甲", "右": "乙"}),
        ("data.events", "{“a”:“x, y”,b:cue:go (1)}", {"a": "x, y", "b": "cue:go (1)"}),
        ("data.events", r"{left\ hand:1,2:b}", {"left hand": 1, 2: "b"}),
        (
            "data.subjects",
            "[1e3,1.10,Nan,07,3,O'Brien]",
            ["1e3", "1.10", "Nan", "07", 3, "O'Brien"],
        ),
        ("data.sessions", "2024_05_01", "2024_05_01"),
        ("data.label_column", "Auslöser (Code)", "Auslöser (Code)"),
        ("data.channels", "[C3 [µV],EEG 1 (#2)]", ["C3 [µV]", "EEG 1 (#2)"]),
        ("data.events_file", "[old] données, 2.csv", "[old] données, 2.csv"),
        ("data.sfreq", "1_000", 1000),
        ("data.subjects", "null", None),
        ("data.unit", "None", None),
    ],
)
def test_values_are_read_as_they_were_meant(key, text, value):
    assert value_of(key, text) == value


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["--seed", "-3", "--save-models=false"], ["seed=-3", "save_models=false"]),
        (["--erd", "seed=1", "--cfg", "job", "-m"], ["erd=true", "seed=1", "--cfg", "job", "-m"]),
        (["--experiment", "mine", "--multi"], ["experiment=mine", "--multi"]),
        (["--data.subjects", "[1,", "2]"], ["data.subjects=[1, 2]"]),
        (["'data.events={a:1,", "b:2}'", "x=1\r"], ["data.events={a:1, b:2}", "x=1"]),
        (["data.events=a:1", "data.events=b:2"], ["data.events={a:1,b:2}"]),
        (["data.events='{a:1,", "b:2}'"], ["data.events={a:1, b:2}"]),
        (["‘data.channels=[C3]’"], ["data.channels=[C3]"]),
    ],
)
def test_other_habits_become_settings(typed, meant):
    assert tidied(typed) == meant


def test_names_reach_each_job_of_a_sweep(tmp_path):
    words = ["data=files", "data.events={gauche:1,pied droit é:2}", "data.subjects=2024_01,Zoë"]
    jobs = configured(
        "-m", *words, "data.root=é (1),b", f"out={tmp_path}", "model=m", name="predict"
    )
    assert {job["data"]["subjects"] for job in jobs} == {"2024_01", "Zoë"}
    assert {job["data"]["root"].rpartition("/")[2] for job in jobs} == {"é (1)", "b"}
    assert all(job["data"]["events"] == {"gauche": 1, "pied droit é": 2} for job in jobs)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["export", "model=m", "out=o.pt2", "+overwrit=true"], "Did you mean overwrite"),
        (["live", "++data.units=mV"], "Did you mean data.unit"),
        (["replay", "a.edf", "+loop=true"], "Unknown key 'loop'"),
        (["train", "+trainer.max_epoch=3"], "Did you mean max_epochs"),
        (["train", "--subjects", "1"], "Did you mean data.subjects"),
        (["train", "pipeline", "=", "auto"], "'pipeline' is not a setting"),
        (["train", "seed=1", "\r"], "CRLF"),
        (["train", "data.events=", "-encodedCommand", "bAA="], "in quotes"),
        (["train", "data=files", "data.events={left}"], "at data.events={left}"),
    ],
)
def test_what_nothing_reads_is_refused(words, message, capsys):
    assert message in refusal(capsys, *words)


def test_a_key_that_another_refers_to_is_read():
    config = configured("+base=m", "model=${base}/x", name="predict")
    assert config["model"].endswith("m/x")


def through_sh(line):
    script = 'torchbci() { printf "%s\\0" "$@"; }; ' + line
    return subprocess.check_output(["sh", "-c", script]).decode().split("\0")[:-1]


def through_cmd(line):
    """cmd's rules for variables and carets, then those by which Microsoft's C runtime splits."""
    line = line.replace("%PATH%", "C:\\bin")
    parts = line.split('"')
    assert not any(re.search(r"(?<!\^)[&|<>]", outside) for outside in parts[::2])
    parts[::2] = [re.sub(r"\^(.)", r"\1", outside) for outside in parts[::2]]
    words, is_quoted, rest = [""], False, '"'.join(parts)
    while rest:
        token = re.match(r'(\\*)"|.', rest)
        rest = rest[token.end() :]
        if token[1] is None:
            if token[0] == " " and not is_quoted:
                words.append("")
            else:
                words[-1] += token[0]
            continue
        words[-1] += "\\" * (len(token[1]) // 2)
        if len(token[1]) % 2:
            words[-1] += '"'
        elif is_quoted and rest.startswith('"'):
            words[-1], rest = words[-1] + '"', rest[1:]
        else:
            is_quoted = not is_quoted
    return words[1:]


def through_powershell(line):
    """Single quotes are literal but for doubled ones; double quotes expand $ and backticks."""
    words = []
    for word in re.findall(r"""'(?:[^'’]|['’]{2})*'|"[^"]*"|\S+""", line):
        assert re.fullmatch(r"""'.*'|"[^$`]*"|[\w./:=+-]+""", word)
        inner = re.sub("(['’]){2}", r"\1", word[1:-1]) if word[0] == "'" else word[1:-1]
        words.append(inner if word[0] in "'\"" else word)
    return words[1:]


SHELLS = {"posix": through_sh, "cmd": through_cmd, "powershell": through_powershell}


def as_text(value):
    if isinstance(value, dict):
        return {str(key): as_text(own) for key, own in value.items()}
    return list(map(as_text, value)) if isinstance(value, list) else str(value)


@pytest.mark.parametrize("shell", SHELLS)
def test_a_printed_command_gives_its_values_back(shell):
    if shell == "posix" and not shutil.which("sh"):
        pytest.skip("there is no POSIX shell")
    rng = np.random.default_rng(list(SHELLS).index(shell))

    def text():
        return "".join(rng.choice(PIECES, rng.integers(1, 5)))

    for trial in range(60):
        settings = {
            "data.events_file": text(),
            "data.label_column": text(),
            "data.subjects": [text(), text()],
            "data.events": {text(): text(), text(): [text(), text()]},
        }
        line = command_text("predict", settings, shell)
        words = tidied(SHELLS[shell](line))[1:]
        read = {key: value_of(key, value) for key, value in (w.split("=", 1) for w in words)}
        assert as_text(read) == settings, line
        if trial < 3:
            data = configured(*words, "model=m", name="predict")["data"]
            assert {key: data[key.removeprefix("data.")] for key in settings} == read


def test_windows_gets_quotes_that_both_its_shells_take(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    monkeypatch.delenv("MSYSTEM", raising=False)
    settings = {"data.root": "C:\\my eeg\\a.edf", "data.events": {"left": "S  1"}, "seed": 1}
    line = """torchbci train "data.root=C:\\my eeg\\a.edf" "data.events={left:'S  1'}" seed=1"""
    monkeypatch.setenv("PROMPT", "$P$G")
    assert (shell_in_use(), command_text("train", settings)) == ("cmd", line)
    monkeypatch.delenv("PROMPT")
    assert (shell_in_use(), command_text("train", settings)) == ("powershell", line)
