"""``python -m torchbci``."""

import sys

from torchbci.cli.main import console

if __name__ == "__main__":
    sys.exit(console())
