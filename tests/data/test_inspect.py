import shlex

import numpy as np
import pytest

from tests.data import programs as p
from tests.data import writers as w
from torchbci.cli.main import main
from torchbci.data.suggestions import likely_classes

ORDER = [0, 1, 1, 0, 0, 0, 1, 1]


def trials_of(*codes, classes):
    """Eight trials; each has the given (delay, code) events and a cue after two seconds."""
    events = [(8 * k + delay, code) for k in range(8) for delay, code in codes]
    return events + [(8 * k + 2, classes[own]) for k, own in enumerate(ORDER)]


@pytest.mark.parametrize(
    ("others", "classes"),
    [
        ([(0, "768"), (0, "786"), (6, "800")], ["769", "770"]),
        (
            [(0, "OVTK_GDF_Start_Of_Trial"), (0, "OVTK_GDF_Cross")],
            ["OVTK_GDF_Left", "OVTK_GDF_Right"],
        ),
        ([(0, "10"), (6, "11")], ["1", "2"]),
        ([(0, "a"), (0, "b")], ["grasp", "point"]),
        ([(0, "trial start"), (6, "leftEnd")], ["cueLeft", "cueRight"]),
    ],
)
def test_classes_are_suggested_from_plausible_cues(others, classes):
    assert list(likely_classes(trials_of(*others, classes=classes)).values()) == [
        [c] for c in classes
    ]


def framed(codes, frames=((-2, "100"), (4, "200")), jitter=0.0):
    """A trial every 8 s or so, with events at the given delays from its cue."""
    cues = 8 * np.arange(len(codes)) + np.random.default_rng(0).uniform(0, jitter, len(codes))
    own = zip(cues, codes, strict=True)
    return [(at + d, text.format(code)) for at, code in own for d, text in [(0, "{}"), *frames]]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("counts", "frames"),
    [
        ({"3": 12, "4": 12, "5": 12, "6": 12}, [(-2, "100"), (4, "200")]),
        ({"3": 30, "4": 14}, [(-4, "1")]),
        ({"3": 15, "4": 15, "5": 9}, [(4, "1{}"), (-1, "9")]),
        ({"grasp": 20, "rest": 20}, [(-2, "ready")]),
        ({"left": 12, "rest": 12, "right": 12, "zunge": 12}, [(5, "blank")]),
    ],
)
def test_all_classes_are_suggested_and_no_code_of_every_trial(counts, frames, seed):
    codes = np.random.default_rng(seed).permutation(np.repeat([*counts], [*counts.values()]))
    found = likely_classes(framed(codes.tolist(), frames, jitter=1.5))
    assert sorted(code for own in found.values() for code in own) == [*counts]


def test_classes_in_a_fixed_order_are_told_from_starts_and_ends():
    assert [*likely_classes(framed([*"123"] * 8)).values()] == [["1"], ["2"], ["3"]]
    assert not likely_classes(framed(["1"] * 20, [(5.5, "2")]))


def test_simultaneous_rapid_or_single_events_are_no_classes():
    together = [(k, code) for k in range(9) for code in "ab"]
    rapid = [(k / 10, "ab"[k % 2]) for k in range(99)]
    assert not any(map(likely_classes, (together, rapid, [(1, "a"), (9, "b")])))


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def test_the_command_runs_for_short_few_and_oddly_named_trials(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    codes = np.where(p.CODES == 1, 'left, "${x}"\\', "1e3: right")
    frame = w.table().assign(time=p.ROWS / 250, marker=p.markers("", codes))
    frame[:3300].to_csv("Müller (1).csv", index=False)
    command = inspect(capsys, "Müller (1).csv", "data.channels=[C3,C4]").splitlines()[-1]
    assert command.endswith("epoch.tmin=0.5 epoch.tmax=2 protocol.folds=3")
    assert main([*shlex.split(command)[1:], "report=false"]) == 0


def test_control_characters_from_a_file_are_spelt_out(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raw = w.raw(names=["C3\x1b]0;x\x07", "Cz", "C4", "ECG\x1b[2J"])
    raw.annotations.rename({"769": "left\x1b[31m", "770": "right\u202e"})
    (tmp_path / "s\x1b[1m").mkdir()
    raw.save("s\x1b[1m/a_raw.fif", verbose="error")
    shown = inspect(capsys, ".")
    assert main([*shlex.split(shown.splitlines()[-1])[1:], "report=false"]) == 0
    assert main(["train", "data=files", "data.root=.", "data.events={a:1,b:2}"]) == 1
    shown += "".join(capsys.readouterr())
    assert "12 trials" in shown and not {*"\x1b\x07\u202e"} & {*shown}


@pytest.mark.slow
def test_the_grasp_people_go_from_inspect_to_a_report(real_data, tmp_path, capsys):
    command = inspect(capsys, real_data / "grasp").splitlines()[-1]
    assert "OVTK_GDF_Right" in command and "OVTK_GDF_Tongue" in command
    assert main([*shlex.split(command)[1:], f"out={tmp_path}"]) == 0
    assert (tmp_path / "report.html").exists() and len([*tmp_path.glob("subjects/*")]) == 5


def test_without_cues_there_is_a_reason_and_no_command(tmp_path, capsys):
    w.table().drop(columns="marker").to_csv(tmp_path / "a.csv", index=False)
    shown = inspect(capsys, tmp_path / "a.csv")
    assert "data.events_file" in shown and "torchbci train" not in shown


def test_the_layout_is_named_and_a_page_drawn_on_request(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(p.mind_monitor())
    shown = inspect(capsys, tmp_path, f"plot={tmp_path}/page.html")
    assert "Mind Monitor" in shown and "{class1:/Marker/1,class2:/Marker/2}" in shown
    assert "data:image/png;base64,iVBOR" in (tmp_path / "page.html").read_text()


def test_the_words_of_a_train_command_name_the_file(tmp_path, capsys):
    w.table().to_csv(file := tmp_path / "a.csv", index=False)
    assert main(["inspect", "data=files", "data.unit=uV", f"data.root={file}"]) == 0
    assert "left:769" in capsys.readouterr().out
