"""Which electrodes lie near the eyes, over muscles, or over the motor cortex."""

import re
from collections.abc import Sequence

from torchbci.channels import is_electrode, site_keys

_REGIONS = {
    "eyes": re.compile(r"(fp|af|afp|nfp)(z|\d+h?)|(f|aff)(7|8|9|10)h?|nz"),
    "muscles": re.compile(r"(t|ft|tp|ftt|ttp|fft|tpp)(7|8|9|10)h?|(p|po)(9|10)h?|i(z|1|2)"),
    "motor": re.compile(r"(fc|c|cp)(z|[1-6])"),
}


def _region(key: str | None) -> str:
    if key is None or not is_electrode(key):
        return "unknown"
    return next((name for name, sites in _REGIONS.items() if sites.fullmatch(key)), "other")


def regions(channels: Sequence[str]) -> list[str]:
    """For each channel "eyes", "muscles", "motor", "other", or without a 10-05 name "unknown"."""
    return list(map(_region, site_keys(channels)))
