import mne
import numpy as np
import pandas as pd
import pytest

import torchbci as tb
from tests.data import writers as w
from torchbci.data import make_trials, read

NAMED = {0: "", 769: "left", 770: "right"}
CLEAN = w.table().replace({"marker": NAMED}).to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def trials(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return make_trials(
        read(tmp_path / "a.csv", {"left": "left", "right": "right"}, **options), (0.5, 3.5)
    )


FORMS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "sep hint": "sep=;\n" + GERMAN,
    "title": "Motor imagery, day 1,,,,\n,,,,,\n" + CLEAN,
    "comments": f"# exported today\n{HEADER}\n# start\n{BODY}# end\n",
    "commented header": "# " + CLEAN,
    "units row": f"{HEADER}\ns,uV,uV,uV,uV,code\n{BODY}",
    "blank rows": CLEAN.replace("\n3.0,", "\n\n,,,,,\n3.0,") + "\n\n",
    "totals": CLEAN + "Total,1,2,3,4,\nEnd of file\n",
    "spreadsheet error": CLEAN.replace("\n0.0,", "\n#REF!,"),
    "lists": CLEAN.replace("left", "['left']").replace("right", "['right']"),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index column": w.table().replace({"marker": NAMED}).to_csv(),
    "numbered channels": "time,0,1,2,3,marker\n" + BODY,
    "no header": BODY,
    "comment like a header": f"{HEADER}\n# day 2, left, right, eyes open, no glasses, calm\n{BODY}",
    "title above numbered channels": "My study\ntime,1,2,3,4,marker\n" + BODY,
    "rate in a comment": "# fs = 1.000000e+02\n" + CLEAN,
    "two rates in a comment": "# Original sampling rate: 1000 Hz, downsampled to 100\n" + CLEAN,
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_files_trials(form, tmp_path):
    found = trials(tmp_path, FORMS[form], sfreq=100 if form == "no header" else None)
    assert (found.table["label"].tolist(), found.sfreq) == (w.LABELS, 100)
    np.testing.assert_allclose(found.epochs(), w.epochs(), atol=1e-5)


def with_line(text, source=CLEAN):
    lines = source.split("\n")
    return "\n".join([*lines[:9], text, *lines[10:]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_line("0.08,1,2,3,"), "Line 10 has 5 cells"),
        (with_line("0.08,1,oops,3,4,"), "Line 10 has 'oops' in the column Cz"),
        (with_line("0,08;1.234,5;2;3;4;", GERMAN), "Line 10 has '1.234,5'"),
        (CLEAN.replace("Cz", "C3"), "'C3' stands twice"),
        (CLEAN.replace("Cz", "Cz µV").encode("cp1252"), "data.encoding"),
        (BODY, "Set data.sfreq"),
        (CLEAN.replace("left", "links").replace("right", "rechts"), r"links \(6 x\)"),
        (HEADER + "\n" + "\n".join(BODY.splitlines()[::-1]), "not in the order"),
        ("", "no data"),
        ("# Sampling rate: 250 Hz\n" + CLEAN, "250 Hz and the time column 100 Hz"),
        ("C3;C4;Cz;marker\n" + "-1.395;12;7;\n812;-9;40;left\n" * 20, "decimals or thousands"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_what_cannot_be_read_is_named(content, cause, tmp_path):
    with pytest.raises(tb.InputError, match=cause):
        trials(tmp_path, content)


def test_empty_cells_and_jumps_in_time_are_gaps(tmp_path):
    frame = w.table().replace({"marker": NAMED})
    frame.loc[300, "C4"] = np.nan
    found = trials(tmp_path, frame.drop(range(900, 950)).to_csv(index=False))
    assert found.sfreq == 100 and found.dropped == {"gap in the signal": 2}


def test_two_columns_with_the_codes_need_a_choice(tmp_path):
    frame = w.table().replace({"marker": NAMED})
    content = frame.assign(response_label=frame["marker"].shift(7)).to_csv(index=False)
    with pytest.raises(tb.InputError, match="data.label_column"):
        trials(tmp_path, content)
    assert trials(tmp_path, content, label_column="Marker").table["onset"][0] == 2


def test_a_table_of_epochs_keeps_its_time_zero(tmp_path):
    info = mne.create_info(w.NAMES, 100, "eeg")
    events = np.c_[w.CUES, 0 * w.CUES, w.CODES]
    epochs = mne.EpochsArray(
        w.epochs(start=-100, stop=400) * 1e-6, info, events, -1, w.EVENTS, verbose="error"
    )
    found = trials(tmp_path, epochs.to_data_frame().to_csv(index=False))
    assert found.table["label"].tolist() == w.LABELS
    np.testing.assert_allclose(found.epochs(), w.epochs(), atol=1e-4)


def test_thousands_separators_are_read_where_a_number_leaves_no_doubt(tmp_path):
    frame = w.table(w.signal() * 100).replace({"marker": NAMED})
    frame[w.NAMES] = frame[w.NAMES].map("{:,.1f}".format)
    found = trials(tmp_path, frame.to_csv(index=False, sep="\t"))
    np.testing.assert_allclose(found.epochs(), w.epochs() * 100, atol=1e-3)


def test_short_losses_show_on_a_clock_of_dates(tmp_path):
    frame = w.table().replace({"marker": NAMED})
    frame["time"] = pd.Timestamp("2024-01-05") + pd.to_timedelta(np.arange(6300) * 10, "ms")
    found = trials(tmp_path, frame.drop(range(900, 910)).to_csv(index=False))
    assert found.sfreq == 100 and found.dropped == {"gap in the signal": 1}


def test_a_hole_in_a_label_starts_no_trial(tmp_path):
    frame = w.table().assign(marker="rest")
    for cue, label in zip(w.CUES, w.LABELS, strict=True):
        frame.loc[cue : cue + 399, "marker"] = label
    frame.loc[300, "marker"] = ""
    assert trials(tmp_path, frame.to_csv(index=False)).table["label"].tolist() == w.LABELS


@pytest.mark.parametrize("slip", ["left.", "lfet", "'left'", "lefft"])
def test_a_marker_that_nearly_matches_a_class_is_pointed_out(slip, tmp_path):
    found = trials(tmp_path, CLEAN.replace("left", slip, 1).replace("right", "right_end", 1))
    (notice,) = [notice for notice in found.notices if "nearly" in notice]
    assert len(found) == 10 and slip in notice and "matches left" in notice


def test_no_row_is_dropped_without_a_word(tmp_path):
    found = trials(tmp_path, f"{HEADER}\ns,uV,uV,uV,uV,code\nday one\n{BODY}# end\n63.0,1.5,2")
    assert found.notices[:3] == (
        "Skipped 1 comment line(s) among the samples.",
        "Skipped 1 line(s) below the header.",
        "Skipped 1 last line(s), cut short.",
    )
