import subprocess
import sys

import pytest

from tests.helpers import refusal
from torchbci.cli.main import COMMANDS, main


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_loads_nothing_heavy(command):
    code = (
        f"import sys; from torchbci.cli.main import main; main('{command} --help'.split()); "
        "assert not {'torch', 'numpy', 'hydra', 'mne'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and f"usage: torchbci {command}" in done.stdout


def test_help_lists_the_real_choices(capsys):
    main(["train", "--help"])
    shown = capsys.readouterr().out
    assert all(name in shown for name in ("bci4_2a", "ensemble", "circular_block", "four_class"))


def test_mistyped_commands_and_missing_settings(capsys):
    assert "Did you mean train" in refusal(capsys, "trian")
    assert "Set model=" in refusal(capsys, "predict")
    assert "data.root=PATH" in refusal(capsys, "train", "data=files")
