"""Tangent-space and CSP members in several bands, weighted by evidence."""

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.pipeline import Pipeline
from torchbci.core.step import Step
from torchbci.core.values import Kind, class_members
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.linalg import identity_like, solve_positive
from torchbci.functional.moments import Moments, Shrinkage, correlation, estimate
from torchbci.functional.multiple_kernels import kernel_weights
from torchbci.functional.precision import precise, safe_divide
from torchbci.functional.ridge import signed_targets
from torchbci.functional.weighting import mix_matrices, weighted_mean
from torchbci.modules.csp import CSP
from torchbci.modules.features import LogVariance
from torchbci.modules.linear import LDA
from torchbci.modules.spatial import band_moments, check_shrinkage
from torchbci.modules.tangent import TangentSpace


def _size(scores: Tensor, weight: Tensor) -> Tensor:
    """The root mean square of scores (..., trials, classes) over the training trials."""
    return weighted_mean(scores.square().mean(-1, keepdim=True), weight).sqrt()


def _centred(scores: Tensor) -> Tensor:
    return scores - scores.mean(-1, keepdim=True)


def _evened(member: Tensor) -> Tensor:
    """Trial weights, rescaled to the same mean in every class.

    Otherwise a heavier class would pull the centre, and so the boundary, towards itself and be
    predicted less often. The class weights go into the regression's intercept instead.
    """
    usual = member.sum(-1, keepdim=True) / (member > 0).sum(-1, keepdim=True)
    return (member * (usual.amin(-2, keepdim=True) / usual)).sum(-2)


class BandEnsemble(Step):
    """One ridge regression over the tangent vectors of all bands, plus a CSP + LDA vote of each.

    The bands' shares come from the marginal likelihood of the training labels. Nothing is picked
    outright, which is what overfits a few dozen trials. The scores rank the classes but are not
    log probabilities.

    Args:
        shrinkage: of each trial's covariance, as for `Covariance`
        noise: the ridge, relative to the features' total variance
        prior: how firmly the bands' shares are held equal
        csp_share: the weight of the CSP votes beside the regression's 1

    Attributes:
        band_shares: (..., bands)

    Shape:
        (..., trials, bands, channels, times) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 3, 8, 200), torch.arange(40) % 2
        >>> tb.BandEnsemble().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface
        classification by Riemannian geometry. The tangent space is theirs; the weighting is ours.
    """

    takes = (Kind.BANDS,)
    gives = Kind.SCORES
    fitted = ("band_shares", "centre", "coefficients", "votes", "bias")
    trainable = ("coefficients", "votes")
    supervised = True
    batchable = True
    band_shares: Tensor
    centre: Tensor
    coefficients: Tensor
    votes: Tensor
    bias: Tensor | None

    def __init__(
        self,
        shrinkage: Shrinkage = "oas",
        noise: float = 0.5,
        prior: float = 3.0,
        csp_share: float = 0.4,
    ) -> None:
        super().__init__()
        check_shrinkage(shrinkage, "oas")
        check_range("noise", noise, 0, torch.inf)
        check_range("prior", prior, 0, torch.inf)
        check_range("csp_share", csp_share, 0, torch.inf, closed=True)
        self.shrinkage, self.noise, self.prior, self.csp_share = shrinkage, noise, prior, csp_share
        # A loose tolerance is enough: any reference near the mean classifies equally well.
        self.tangent = TangentSpace(tol=0.05)
        self.csp = Pipeline(CSP(2, allow_fewer=True), LogVariance(), LDA("auto"))

    def _covariances(self, x: Tensor) -> Moments:
        matrices = estimate(band_moments(x, "BandEnsemble"), self.shrinkage, center=True)
        return Moments(matrices, matrices.dtype)

    def _emphases(self) -> list[Tensor]:
        """Weights of the tangent features: all alike, and favouring pairs of similar channels.

        A source shows on neighbouring channels, and neighbours are known by their correlation.
        """
        i, j = torch.triu_indices(*self.tangent.mean.shape[-2:], device=self.tangent.mean.device)
        local = correlation(self.tangent.mean)[..., None, i, j] ** 4
        return [torch.ones_like(local), local]

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        given, weight = weight, _evened(class_members(y, weight))
        covariances, in_bands = self._covariances(x), weight.unsqueeze(-2)
        features = self.tangent.fit_transform(covariances, weight=in_bands)
        centre, root = weighted_mean(features, in_bands), weight.sqrt().unsqueeze(-1)
        points = (features - centre) * root.unsqueeze(-3)
        variance = weighted_mean((features - centre).square(), in_bands)
        emphasis = (
            sum(safe_divide(e, (e * variance).sum(-1, keepdim=True)) for e in self._emphases()) / 2
        )
        kernels = (points * emphasis) @ points.mT

        # Treat the classes as equally likely: a slight imbalance says nothing about the next trial.
        targets = signed_targets(class_members(y, weight))
        bias = weighted_mean(targets, given) - weighted_mean(targets, weight)
        targets = (targets - weighted_mean(targets, weight)) * root
        bands = kernel_weights(kernels, targets, weight.sum(-1), self.noise, self.prior)
        mixture = mix_matrices(bands.unsqueeze(-2), kernels).squeeze(-3)
        dual = solve_positive(mixture + self.noise * identity_like(mixture), targets)
        coefficients = dual.mT.unsqueeze(-3) @ points * emphasis * bands[..., None, None]
        regression = ((features - centre) @ coefficients.mT).sum(-3)
        size = _size(regression, weight)
        coefficients, bias = safe_divide(coefficients, size.unsqueeze(-3)), safe_divide(bias, size)

        csp = _centred(self.csp.fit_transform(covariances, y.unsqueeze(-2), in_bands))
        votes = safe_divide(self.csp_share * bands[..., None, None], _size(csp, in_bands))
        self._store_all(x.dtype, bands, centre, coefficients, votes, bias)

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -3, self.band_shares.shape[-1], "bands")
        covariances = self._covariances(x)
        regression = (self.tangent(covariances) - self.centre) @ precise(self.coefficients).mT
        scores = (regression + self.votes * _centred(self.csp(covariances))).sum(-3)
        return (scores if self.bias is None else scores + self.bias).to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return (
            3 * shape.numel() + 12 * shape[:-1].numel() * shape[-2] + 3 * shape[1] * shape[0] ** 2
        )
