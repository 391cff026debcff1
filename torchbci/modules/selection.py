"""Feature selection that keeps the shape: what is not chosen becomes zero.

So the number of features to keep is a batch axis. To a head a constant feature is none, except
that shrinkage and `BayesianMLP` count it among their dimensions.
"""

import torch
from torch import Tensor

from torchbci.core.checks import check_counts
from torchbci.core.step import Step
from torchbci.core.values import Kind, as_tensor, class_members
from torchbci.errors import InputError
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.information import mutual_information
from torchbci.functional.precision import precise


class KeepFirst(Step):
    """Keep the first features. Behind `CSP` this tunes the number of filters in one fit.

    Args:
        count: how many to keep; the others become zero
        normalize: the features are log powers; make them log shares of the kept power

    Shape:
        (..., trials, features) -> the same

    Example:
        >>> tb.KeepFirst(2)(torch.ones(1, 4))
        tensor([[1., 1., 0., 0.]])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    takes = (Kind.FEATURES,)
    batched = ("count",)
    batchable = True

    def __init__(self, count: int | Tensor, normalize: bool = False) -> None:
        super().__init__()
        check_counts("count", count)
        self.count, self.normalize = count, normalize

    def _transform(self, x: Tensor) -> Tensor:
        count = as_tensor(self.count, x.device)[..., None, None]
        kept = torch.arange(x.shape[-1], device=x.device) < count
        if self.normalize:
            x = torch.where(kept, x, -torch.inf).log_softmax(-1)
        return torch.where(kept, x, 0)


class MIBIF(Step):
    """Keep the features of highest mutual information with the class.

    Args:
        count: how many to keep; the others become zero
        partners: also keep the feature from the other end of the same CSP spectrum. Features 2k
            and 2k + 1 are partners.

    Shape:
        (..., trials, features) -> the same

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.MIBIF(2).fit(x, y)(x).shape
        torch.Size([40, 6])

    References:
        Ang, Chin, Zhang and Guan (2008). Filter bank common spatial pattern (FBCSP) in
        brain-computer interface.

        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    takes = (Kind.FEATURES,)
    fitted = ("information", "selected")
    batched = ("count",)
    supervised = True
    batchable = True
    information: Tensor
    selected: Tensor

    def __init__(self, count: int | Tensor = 4, partners: bool = True) -> None:
        super().__init__()
        check_counts("count", count)
        self.count, self.partners = count, partners

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        if self.partners and x.shape[-1] % 2:
            raise InputError(f"{x.shape[-1]} features do not pair up. Set partners=False.")
        information = mutual_information(precise(x), class_members(y, weight))
        # Features that each separate the classes completely tie; the first of them wins.
        order = information.round(decimals=6).argsort(dim=-1, descending=True, stable=True)
        selected = order.argsort(-1) < as_tensor(self.count, x.device).unsqueeze(-1)
        if self.partners:
            selected = selected.unflatten(-1, (-1, 2)).any(-1).repeat_interleave(2, -1)
        self._store(information=information.to(x.dtype), selected=selected)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        selected = tensors["selected"]
        counts, least = (
            selected.sum(-1).cpu(),
            as_tensor(self.count).cpu().clamp_max(selected.shape[-1]),
        )
        if (counts < least.min()).any() or (counts > least.max() * (1 + self.partners)).any():
            return f"the state selects {int(counts.max())} features, but count is {self.count}."
        return None

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.selected.shape[-1], "features")
        return torch.where(self.selected.unsqueeze(-2), x, 0)
