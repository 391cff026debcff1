"""``python -m torchbci``."""

import sys

from torchbci.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
