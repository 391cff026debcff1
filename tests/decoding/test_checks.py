import json
import re
import shutil
from pathlib import Path

import pytest

import torchbci as tb

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = ["v1/models/csp_lda_1", "0.2.0/decoders/cropped"]


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize(
    ("entry", "change"),
    [
        ("sfreq", lambda old: -old),
        ("sfreq", lambda old: 2 * old),
        ("sfreq", lambda old: float("nan")),
        ("window", lambda old: old[::-1]),
        ("window", lambda old: [-1e12, old[1]]),
        ("classes", lambda old: old[:1]),
        ("classes", lambda old: [old[0]] * len(old)),
        ("classes", lambda old: "ab"),
        ("channels", lambda old: old[1:]),
        ("channels", lambda old: [old[0], *old[:-1]]),
        ("eog", lambda old: [["VEOG"]]),
        ("align", lambda old: "false"),
        ("reading", lambda old: {"unit": "furlong"}),
        ("model.bandpass.order", lambda old: 5000),
        ("model.csp.n_filters", lambda old: 10**12),
    ],
)
def test_an_absurd_or_inconsistent_entry_is_named(source, entry, change, tmp_path):
    file = shutil.copytree(FIXTURES / source, tmp_path / "copy") / "decoder.json"
    owner = description = json.loads(file.read_text())
    *parents, last = entry.split(".")
    for parent in parents:
        owner = owner[parent]
    owner[last] = change(owner[last])
    file.write_text(json.dumps(description))
    with pytest.raises(tb.InputError, match=rf"entr(y|ies) {re.escape(entry)}"):
        tb.load(file.parent)


def test_a_weight_that_is_no_number_is_named(tmp_path):
    decoder = tb.load(FIXTURES / FORMATS[1])
    decoder.model.csp.filters[0, 0] = float("nan")
    decoder.save(tmp_path)
    with pytest.raises(tb.InputError, match=r"tensor csp\.filters"):
        tb.load(tmp_path)
