"""Independent components, and steps that remove or pick some of them."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchbci.channels import find_channels, present
from torchbci.core.checks import check_range, name_list
from torchbci.core.info import SignalInfo
from torchbci.errors import InputError, check_choice, check_count
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.diagonalization import whitening
from torchbci.functional.ica import METHODS, White
from torchbci.functional.linalg import diagonal, identity_like, orient, solve_positive
from torchbci.functional.moments import Moments, pooled
from torchbci.functional.padding import pad
from torchbci.functional.precision import precise, safe_divide
from torchbci.functional.weighting import shares
from torchbci.modules.spatial import SpatialFilter

_FRONTAL = ("Fp1", "Fpz", "Fp2", "AF7", "AF8")
_USUAL_THRESHOLD = {"correlation": 0.7, "kurtosis": 10.0}


class ICA(SpatialFilter):
    """Unmix signals into sources of unit variance, within the signals' rank.

    Args:
        method: "fastica", "sang", "infomax" (extended), "sobi", "jade", or "whiten" for symmetric
            prewhitening, which only decorrelates
        n_components: at most this many, after reduction to the strongest principal components
        order: sources by falling excess "kurtosis" or absolute "skewness"
        learn_from: the training "trials", or the "rest" of continuous runs
        max_iter: stop with a warning after this many iterations
        tol: stop when an iteration changes the unmixing by less

    Attributes:
        kurtosis: each source's excess kurtosis

    Shape:
        (..., trials, channels, times) -> (..., trials, sources, times)

    Example:
        >>> x = torch.rand(40, 3, 200) ** 3
        >>> tb.ICA("jade").fit(x)(x).shape
        torch.Size([40, 3, 200])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.

        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    fitted = (*SpatialFilter.fitted, "kurtosis")
    batchable = True
    kurtosis: Tensor

    def __init__(
        self,
        method: str = "fastica",
        n_components: int | None = None,
        *,
        order: Literal["kurtosis", "skewness"] = "kurtosis",
        learn_from: Literal["trials", "rest"] = "trials",
        max_iter: int = 500,
        tol: float = 1e-4,
    ) -> None:
        super().__init__()
        check_choice("ICA method", method, METHODS)
        check_choice("order", order, ["kurtosis", "skewness"])
        check_choice("learn_from", learn_from, ["trials", "rest"])
        check_count("n_components", 1 if n_components is None else n_components)
        check_count("max_iter", max_iter)
        check_range("tol", tol, 0, 1)
        self.method, self.n_components, self.order = method, n_components, order
        self.learn_from, self.max_iter, self.tol = learn_from, max_iter, tol
        self.uses_rest = self.continuous = learn_from == "rest"

    def _was_cut_to_rank(self) -> bool:
        if self.filters is None:
            return False
        count, channels = self.filters.shape[-2:]
        return count < min(self.n_components or channels, channels)

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        moments = Moments.of_signals(x)
        mean, covariance = pooled(moments, weight)
        whitener = whitening(covariance, moments.tolerance, self.n_components)
        share = shares(weight).repeat_interleave(x.shape[-1], -1).unsqueeze(-2) / x.shape[-1]
        joined = precise(x).transpose(-3, -2).flatten(-2)
        white = White((whitener @ (joined - mean.mT)) * (share > 0), share, x.shape[-1])

        unmixing = METHODS[self.method](white, self.max_iter, self.tol)
        unmixing = unmixing / unmixing.norm(dim=-1, keepdim=True)
        sources = unmixing @ white.signals
        kurtosis = white.mean(sources.square().square_()) - 3
        merit = kurtosis if self.order == "kurtosis" else white.mean(sources**3).abs()
        index = merit.argsort(dim=-2, descending=True, stable=True)
        filters = orient((unmixing @ whitener).take_along_dim(index, -2))
        patterns = solve_positive(filters @ covariance @ filters.mT, filters @ covariance)
        kurtosis = kurtosis.gather(-2, index).squeeze(-1)
        self._store_all(x.dtype, filters, patterns, covariance, kurtosis)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        # Signals of a low rank give fewer components, but none give more.
        if (count := tensors["filters"].shape[-2]) > (self.n_components or count):
            return f"the state has {count} components, but n_components is {self.n_components}."
        return super()._state_fault(tensors)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return (shape[-2] if self.method == "jade" else 8) * shape.numel()


class _FromSources(SpatialFilter):
    """The base of steps that fit a copy of an `ICA` and derive their filters from it."""

    ica: ICA

    def __init__(self, ica: ICA | None) -> None:
        super().__init__()
        if not isinstance(ica, ICA | None):
            raise InputError(f"ica must be an ICA step, got {ica!r}.")
        self._keep_template("ica", ica or ICA())
        self._adopt(self.ica.traits)

    def _unmix(self, x: Tensor, weight: Tensor) -> ICA:
        # If the ICA learns from rest, x already holds the pieces of rest.
        return self.ica.with_settings({"learn_from": "trials"}).fit(precise(x), weight=weight)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return self.ica.workspace(shape, moments)


class RemoveOcular(_FromSources):
    """Subtract the ocular sources from the EEG, and drop the EOG channels.

    Args:
        ica: the `ICA` to fit a copy of; by default ``ICA()``
        channels: the names of the EEG channels, to find frontal ones where there is no EOG; by
            default the input tells them
        eog: the names of the EOG channels, which come last; by default the input tells them
        by: remove sources by "correlation" with an EOG (else frontal) channel, by excess
            "kurtosis", or those at a list of positions in the ICA's order
        threshold: by default an absolute r above 0.7, or kurtosis above 10

    Attributes:
        removed: which sources, as booleans

    Shape:
        (..., trials, channels + eog, times) -> (..., trials, channels, times)

    Example:
        >>> x = torch.rand(40, 3, 200) ** 3
        >>> tb.RemoveOcular(tb.ICA("jade"), eog=["EOG"], by=[0]).fit(x)(x).shape
        torch.Size([40, 2, 200])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.
    """

    fitted = (*SpatialFilter.fitted, "removed")
    reads = ("channels", "eog")
    batchable = True
    removed: Tensor

    def __init__(
        self,
        ica: ICA | None = None,
        *,
        channels: Sequence[str] | None = (),
        eog: Sequence[str] | None = (),
        by: Literal["correlation", "kurtosis"] | Sequence[int] = "correlation",
        threshold: float | None = None,
    ) -> None:
        super().__init__(ica)
        if isinstance(by, str):
            check_choice("by", by, _USUAL_THRESHOLD)
        self.channels, self.eog = (
            [] if names is None else name_list("channels and eog", names)
            for names in (channels, eog)
        )
        self.by, self.threshold = by, threshold
        self._configure()

    def _configure(self) -> None:
        self.channels, self.eog = self.channels or [], self.eog or []
        self.uses_eog = bool(self.eog)

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return info if info.eog is None else info._replace(eog=())

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        return {**context, "eog": []}

    def _patterns_now(self, stored: Tensor) -> Tensor:
        # The patterns belong to the ICA's sources, so training the cleaning filters leaves them.
        return stored

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        return None

    def _correlation(self, ica: ICA, x: Tensor, weight: Tensor) -> Tensor:
        count = ica.filters.shape[-1]
        frontal = find_channels(present(_FRONTAL, self.channels), self.channels, "The recording")
        if not (rows := list(range(count, x.shape[-2])) or frontal):
            warnings.warn(
                "No ocular source was removed: there is no EOG or frontal channel.", stacklevel=2
            )
            return torch.zeros_like(ica.kurtosis)
        covariance = pooled(Moments.of_signals(x), weight)[1]
        scale = diagonal(covariance)[..., None, rows].sqrt()
        return safe_divide(ica.filters @ covariance[..., :count, rows], scale).abs().amax(-1)

    def _ocular(self, ica: ICA, x: Tensor, weight: Tensor) -> Tensor:
        if not isinstance(self.by, str):
            removed = torch.zeros_like(ica.kurtosis, dtype=torch.bool)
            for position in self.by:
                check_choice("source", position, range(removed.shape[-1]))
                removed[..., position] = True
            return removed
        evidence = ica.kurtosis if self.by == "kurtosis" else self._correlation(ica, x, weight)
        return evidence > (_USUAL_THRESHOLD[self.by] if self.threshold is None else self.threshold)

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        if self.channels:
            self._check_size(x, -2, len(self.channels) + len(self.eog), "EEG and EOG channels")
        ica = self._unmix(x[..., : x.shape[-2] - len(self.eog), :], weight)
        removed = self._ocular(ica, x, weight)
        cleaning = (
            identity_like(ica.filters) - (ica.patterns.mT * removed.unsqueeze(-2)) @ ica.filters
        )
        filters = pad(cleaning, (0, len(self.eog)))
        self._store(filters=filters.to(x.dtype), patterns=ica.patterns.to(x.dtype), removed=removed)


class MotorSources(_FromSources):
    """Keep the independent sources that lie over the motor cortex.

    Args:
        ica: the `ICA` to fit a copy of; by default ``ICA()``
        channels: the names of the input's channels; by default the input tells them
        near: for each of these channels, the source whose pattern is most concentrated there is
            kept

    Shape:
        (..., trials, channels, times) -> (..., trials, near, times)

    Example:
        >>> x = torch.rand(40, 3, 200) ** 3
        >>> tb.MotorSources(tb.ICA("jade"), channels=["C3", "Cz", "C4"]).fit(x)(x).shape
        torch.Size([40, 2, 200])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    reads = ("channels",)
    batchable = True

    def __init__(
        self,
        ica: ICA | None = None,
        *,
        channels: Sequence[str] | None = None,
        near: Sequence[str] = ("C3", "C4"),
    ) -> None:
        super().__init__(ica)
        self.channels = None if channels is None else name_list("channels", channels)
        self.near = name_list("near", near)
        self._configure()

    def _configure(self) -> None:
        if self.channels is not None:
            self.index = find_channels(self.near, self.channels, "The recording")

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._check_size(x, -2, len(self._needed("channels")), "channels")
        ica = self._unmix(x, weight)
        focus, chosen = shares(ica.patterns.square()), []
        for channel in self.index:
            chosen.append(focus[..., channel, None].argmax(-2, keepdim=True))
            focus = focus.scatter(-2, chosen[-1].expand(*focus.shape[:-2], 1, x.shape[-2]), -1.0)
        index = torch.cat(chosen, -2)
        filters, patterns = (t.take_along_dim(index, -2) for t in (ica.filters, ica.patterns))
        assert ica.covariance is not None
        self._store_all(x.dtype, filters, patterns, ica.covariance)
