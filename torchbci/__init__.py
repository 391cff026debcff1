"""Motor-imagery EEG decoding as batched, differentiable PyTorch modules.

The public names are listed in ``__init__.pyi`` and load on first use.
"""

import sys

import lazy_loader

from torchbci.moved import MovedModules

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(MovedModules())
