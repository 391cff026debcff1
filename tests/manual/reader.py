"""Follow a page of the manual in the current folder, as its reader would.

Run as a program, it takes the page's path. That is how a page with streams gets into a network
namespace.
"""

import re
import shlex
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from textwrap import dedent

from torchbci.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TORCHBCI = [sys.executable, "-m", "torchbci"]
_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"# ([\w/]+\.(py|yaml))\n")
_STREAMS = re.compile(r"torchbci (live|replay|record)|lsl", re.IGNORECASE)
_PATIENCE = 600


def blocks(page):
    """The language and text of each block that is not just output."""
    found = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(language, dedent(code)) for _, language, code in found if language != "text"]


def commands(code):
    lines = code.replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def uses_streams(page):
    return any(_STREAMS.search(code) for _, code in blocks(page))


def _has(words, pattern):
    return any(re.match(pattern, word) for word in words)


def _check_setup(words):
    """Installing would take minutes and the network, so these commands are only checked."""
    if words[0] == "make":
        subprocess.run(["make", "-n", *words[1:]], cwd=ROOT, check=True, capture_output=True)
    elif words[:2] == ["pip", "install"]:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        extras = re.fullmatch(r"\.(?:\[(.*)\])?", words[-1])[1] or ""
        assert {*filter(None, extras.split(","))} <= project["optional-dependencies"].keys()
    else:
        assert words == ["source", ".venv/bin/activate"], f"cannot run {words}"


class Reader:
    def __init__(self, page):
        self.page, self.names, self.replay = page, {"__name__": __name__}, None

    def follow(self):
        for language, code in blocks(self.page):
            if name := _FILE_NAME.match(code):
                Path(name[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(name[1]).write_text(code, encoding="utf-8")
            elif language == "python":
                exec(compile(code, self.page.name, "exec"), self.names)
            else:
                assert language == "sh", f"a {language!r} block needs a first line like # FILE"
                for words in commands(code):
                    self._run(words)

    def _run(self, words):
        if words[:3] == ["python", "-m", "benchmarks"]:
            subprocess.run([sys.executable, *words[1:], "--help"], cwd=ROOT, check=True)
        elif words[0] == "python":
            subprocess.run([sys.executable, *words[1:]], check=True, timeout=_PATIENCE)
        elif words[0] != "torchbci":
            _check_setup(words)
        elif words[1] == "replay":
            self.replay = [*words[1:], *["speed=10"] * (not _has(words, "speed="))]
        elif words[1] in ("live", "record") and _has(words, "stream="):
            self._listen(words[1:])
        # tests/cli/test_slurm.py takes this command from the page, and gives it a cluster.
        elif "hydra/launcher=slurm" not in words:
            self._command(words[1:])

    def _command(self, words):
        downloads = "data=moabb" in words or (
            "data=eegmmi" in words and not _has(words, "data.root")
        )
        assert not downloads, f"{words} would download a data set"
        if words[0] == "train" and not _has(words, r"--help|.*max_epochs|.*max_steps"):
            words = [*words, "trainer.max_epochs=2"]
        if _has(words, r"trainer\.devices="):
            subprocess.run([*TORCHBCI, *words], check=True, timeout=_PATIENCE)
        else:
            assert main(words) == 0, words
        if not _has(words, "out="):
            # The default folder is named by the second, and no reader types that fast.
            time.sleep(1)

    def _listen(self, words):
        """Play the page's latest replay to a command, and press Ctrl-C when it is over."""
        replay, listener = (subprocess.Popen([*TORCHBCI, *own]) for own in (self.replay, words))
        try:
            for _ in range(_PATIENCE):
                try:
                    listener.wait(1)
                    break
                except subprocess.TimeoutExpired:
                    if replay.poll() is not None:
                        listener.send_signal(signal.SIGINT)
                        break
            assert replay.poll() in (None, 0) and listener.wait(60) in (0, 130), words
        finally:
            replay.kill()
            listener.kill()


if __name__ == "__main__":
    Reader(Path(sys.argv[1])).follow()
