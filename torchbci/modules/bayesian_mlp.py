"""The small network of Aljalal and others."""

import torch
from torch import Tensor

from torchbci.core.values import class_members
from torchbci.errors import check_count
from torchbci.functional.bayesian_mlp import fit_bayesian_mlp, forward
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.precision import precise, safe_divide
from torchbci.functional.weighting import weighted_range
from torchbci.modules.linear import Head


class BayesianMLP(Head):
    """A small network: saturating-linear hidden units and a tanh output for each class.

    It is trained by Levenberg-Marquardt with Bayesian regularisation, on features scaled to -1 to
    1 by their training range.

    Args:
        hidden: the number of hidden units
        max_iter: the most training steps
        seed: for the starting weights

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.BayesianMLP(max_iter=5).fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    fitted = ("centre", "gain", "first", "second")
    trainable = ("first", "second")
    batchable = True
    centre: Tensor
    gain: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, hidden: int = 5, max_iter: int = 100, seed: int = 0) -> None:
        super().__init__()
        check_count("hidden", hidden)
        check_count("max_iter", max_iter)
        self.hidden, self.max_iter, self.seed = hidden, max_iter, seed

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        low, span = weighted_range(precise(x), weight)
        centre, gain = low + span / 2, safe_divide(2 * (span > 0).to(span.dtype), span)
        scaled, member = (x - centre) * gain, class_members(y, weight)
        layers = fit_bayesian_mlp(scaled, member, self.hidden, self.max_iter, self.seed)
        self._store_all(x.dtype, centre, gain, *layers)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        if (count := tensors["first"].shape[-2]) != self.hidden:
            return f"the state has {count} hidden units, but hidden is {self.hidden}."
        return None

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.centre.shape[-1], "features")
        scaled = (precise(x) - self.centre) * self.gain
        return forward(scaled, precise(self.first), precise(self.second))[1].to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        weights = self.hidden * (shape[-1] + 5)
        return 12 * shape[-2] * weights + 8 * weights**2
