"""Leaving channels out."""

from collections.abc import Sequence

from torchbci.channels import present
from torchbci.errors import InputError
from torchbci.modules.spatial import PickChannels


class DropChannels(PickChannels):
    """Leave out those of some channels that the input has, and keep the others in their order.

    Args:
        names: the channels to leave out, in any spelling
        channels: the names of the input's channels; by default the input tells them

    Shape:
        (..., channels, times) -> (..., fewer channels, times); covariances likewise

    Example:
        >>> drop = tb.DropChannels(["fp1", "O1"], channels=["Fp1", "C3", "C4"])
        >>> tb.info_of(drop(torch.randn(40, 3, 200))).channels
        ('C3', 'C4')

    References:
        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data.
    """

    batchable = True

    def __init__(self, names: Sequence[str], channels: Sequence[str] | None = None) -> None:
        super().__init__(names, channels)

    def _configure(self) -> None:
        if self.channels is not None:
            gone = present(self.channels, self.names)
            self.index = [k for k, name in enumerate(self.channels) if name not in gone]
            if not self.index:
                raise InputError(f"Without {', '.join(self.names)} no channel is left.")
