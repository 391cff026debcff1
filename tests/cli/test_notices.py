import pytest

import torchbci as tb
from tests.data import writers as w
from tests.helpers import train
from torchbci.evaluation.notices import Notices


def test_counts_are_added_up_and_figures_folded():
    notices = Notices()
    for k in range(1, 6):
        own = [f"Dropped {k} trial(s): gap.", f"The solver stopped at {k / 10} of 1e-3."]
        notices.add(f"s{k}", own + [f"Left out flat channels: C{k % 2 + 3}."] * (k < 4))
    assert list(notices.lines()) == [
        "All 5 subjects: Dropped 15 trial(s): gap.",
        "All 5 subjects: The solver stopped at 0.1 of 1e-3. (4 more with other figures)",
        "2 subjects (s1, s3): Left out flat channels: C4.",
        "Subject s2: Left out flat channels: C3.",
    ]


def test_a_notice_of_every_subject_is_printed_once(tmp_path, capsys):
    for k in range(3):
        (tmp_path / f"in/s{k}").mkdir(parents=True)
        raw = w.raw(w.signal(seed=k), ["C3", "Cz", "C4", "ECG"])
        raw.save(tmp_path / f"in/s{k}/a_raw.fif", verbose="error")
    data = ["data=files", f"data.root={tmp_path}/in", "data.events={a:769,b:770}"]
    train(tmp_path / "out", *data, "save_models=false")
    shown = capsys.readouterr().out
    assert shown.count("Not taken for EEG") == shown.count("All 3 subjects: Not taken") == 1
    with pytest.warns(UserWarning, match="All 3 subjects: Not taken") as said:
        tb.evaluate("csp_lda", tb.data.Files(tmp_path / "in", events=w.EVENTS))
    assert len(said) == 1
