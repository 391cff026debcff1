"""Every command and code block of the README and the manual runs as it stands."""

import shutil

import pytest

from tests.live.test_lsl import run_isolated  # noqa: F401
from tests.manual import reader
from tests.manual.files import write_recordings

PAGES = [page for page in reader.PAGES if reader.blocks(page)]


@pytest.fixture(scope="session")
def recordings(tmp_path_factory):
    write_recordings(folder := tmp_path_factory.mktemp("recordings"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_reader_can_follow(page, recordings, tmp_path, monkeypatch, request):
    shutil.copytree(recordings, tmp_path, dirs_exist_ok=True)
    if reader.uses_streams(page):
        request.getfixturevalue("run_isolated")("-m", "tests.manual.reader", page)
    else:
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(tmp_path)
        reader.Reader(page).follow()
    for report in tmp_path.glob("**/report.html"):
        html = report.read_text(encoding="utf-8")
        assert "This part could not be" not in html
        assert html.count("<img") == len([*report.parent.glob("figures/*.csv")])


@pytest.mark.parametrize(
    "block", ["```sh\ntorchbci trian\n```", "```python\nassert 0\n```", "```yaml\na: 1\n```"]
)
def test_a_wrong_block_fails(block, tmp_path):
    (page := tmp_path / "page.md").write_text(block)
    with pytest.raises(AssertionError):
        reader.Reader(page).follow()
