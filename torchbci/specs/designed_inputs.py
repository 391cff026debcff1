"""The rate and band that each of braindecode's motor-imagery models was designed for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchbci.core.named import spec_name

# In a recipe, this stands for what the table says of the recipe's network.
DESIGNED = "designed"


class Design(NamedTuple):
    """A sampling rate, None to keep the data's, and a band, all in hertz."""

    target: float | None
    low: float
    high: float


# These models were published on the amplifier's whole band, or bring a filter bank of their own.
# They get all that lies between drift and mains.
_BROAD = (0.5, 45.0)
_ANY_OTHER = Design(None, 8, 32)
DESIGNS = {
    "ATCNet": Design(250, *_BROAD),
    "AttentionBaseNet": Design(250, 0.5, 40),
    "BatchedEEGNet": Design(100, 7, 35),
    "CTNet": Design(250, *_BROAD),
    "Deep4Net": Design(250, 4, 38),
    "EEGConformer": Design(250, 4, 40),
    "EEGInceptionMI": Design(250, *_BROAD),
    "EEGITNet": Design(125, *_BROAD),
    "EEGNet": Design(128, 4, 40),
    "EEGNeX": Design(125, *_BROAD),
    "EEGSimpleConv": Design(80, 0.5, 38),
    "EEGSym": Design(250, *_BROAD),
    "EEGTCNet": Design(250, *_BROAD),
    "FBCNet": Design(250, *_BROAD),
    "FBLightConvNet": Design(250, *_BROAD),
    "FBMSNet": Design(250, *_BROAD),
    "IFNet": Design(250, *_BROAD),
    "MSVTNet": Design(250, *_BROAD),
    "SCCNet": Design(125, 0.5, 38),
    "ShallowFBCSPNet": Design(250, 4, 38),
    "SincShallowNet": Design(250, 4, 40),
    "SSTDPN": Design(250, *_BROAD),
    "TCFormer": Design(250, *_BROAD),
    "TIDNet": Design(250, *_BROAD),
}


def as_designed(steps: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe's steps with each `DESIGNED` setting filled in; None for a needless Resample."""
    names = [step.get("name") for step in steps.values() if spec_name(step) == "Network"]
    name = str(spec_name(names[-1]) or names[-1]) if names else ""
    is_known = "." not in name or name.startswith("braindecode.")
    design = DESIGNS.get(name.rpartition(".")[2] if is_known else "", _ANY_OTHER)._asdict()

    def filled(step: Any) -> Any:
        if not isinstance(step, Mapping):
            return step
        given = {key for key in design if isinstance(step.get(key), str) and step[key] == DESIGNED}
        own = {key: design[key] for key in given}
        return None if None in own.values() else {**step, **own}

    return {name: filled(step) for name, step in steps.items()}
