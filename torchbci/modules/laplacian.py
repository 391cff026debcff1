"""The surface Laplacian."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legval
from torch import Tensor

from torchbci.channels import electrode_positions
from torchbci.core.checks import check_range, name_list
from torchbci.core.info import SignalInfo
from torchbci.core.step import Step
from torchbci.errors import InputError
from torchbci.functional.moments import Moments
from torchbci.functional.precision import precise_like
from torchbci.modules.spatial import mix_channels

_LEGENDRE_TERMS = 50
# A head's radius in metres, used where no plausible sphere fits the electrodes.
_USUAL_RADIUS = 0.095


def _radius(places: np.ndarray) -> float:
    """The radius of the least-squares sphere through the electrodes that are not on the face."""
    places = places[(places[:, 2] >= 0) | (places[:, 1] <= 0)]
    design = np.column_stack([2 * places, np.ones(len(places))])
    solution, _, rank, _ = np.linalg.lstsq(design, np.square(places).sum(1), rcond=None)
    radius = float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))
    return radius if rank == 4 and 0.05 < radius < 0.15 else _USUAL_RADIUS


def _laplacian(
    places: np.ndarray, smoothing: float, stiffness: float, sphere: Sequence[float] | None
) -> np.ndarray:
    *centre, radius = sphere or (0, 0, 0, _radius(places))
    directions = places - centre
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    cosines, n = (directions @ directions.T).clip(-1, 1), np.arange(1.0, _LEGENDRE_TERMS + 1)
    potential, curvature = (
        legval(cosines, [0, *((2 * n + 1) / (4 * np.pi * (n * (n + 1)) ** power))])
        for power in (stiffness, stiffness - 1)
    )
    inverse = np.linalg.inv(potential + smoothing * np.eye(len(places)))
    # The spline has a free constant, which makes the result independent of the reference.
    lean = inverse.sum(0)
    return curvature @ (inverse - np.outer(lean, lean) / lean.sum()) / radius**2


class SurfaceLaplacian(Step):
    """The spherical-spline Laplacian, as MNE's ``compute_current_source_density``.

    It sharpens each channel to the sources below it, and needs many channels to do so well. The
    electrodes are placed by their 10-05 names. The output is in the input's unit per square metre,
    and its rank is one lower.

    Args:
        channels: the names of the input's channels; by default the input tells them
        smoothing: the spline's regularisation, MNE's ``lambda2``
        stiffness: the spline's order; lower follows finer detail
        sphere: the head's (x, y, z, radius) in metres, in MNE's head frame. By default the centre
            is that frame's origin and the radius is fitted, as with MNE's "auto" for EEG alone.

    Shape:
        (..., channels, times), or covariances -> the same

    Example:
        >>> names = ["C3", "Cz", "C4", "Fz", "Pz"]
        >>> tb.SurfaceLaplacian(names)(torch.randn(40, 5, 200)).shape
        torch.Size([40, 5, 200])

    References:
        Perrin, Pernier, Bertrand and Echallier (1989). Spherical splines for scalp potential and
        current density mapping.
    """

    reads = ("channels",)
    keeps_time = causal = second_order = True
    batchable = True

    def __init__(
        self,
        channels: Sequence[str] | None = None,
        smoothing: float = 1e-5,
        stiffness: float = 4,
        sphere: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        check_range("smoothing", smoothing, 0, 1)
        check_range("stiffness", stiffness, 2, 10, closed=True)
        if sphere is not None:
            check_range("sphere", sphere, -1, 1)
            if np.shape(sphere) != (4,) or sphere[3] <= 0:
                raise InputError(f"sphere must be (x, y, z, radius) in metres, got {sphere!r}.")
        self.sphere = None if sphere is None else [float(value) for value in sphere]
        self.channels = None if channels is None else name_list("channels", channels)
        self.smoothing, self.stiffness = smoothing, stiffness
        self._configure()

    def _configure(self) -> None:
        if self.channels is None:
            return
        places = electrode_positions(self.channels)
        if unknown := [name for name, at in zip(self.channels, places, strict=True) if at is None]:
            raise InputError(
                f"SurfaceLaplacian places electrodes by their 10-05 names, which "
                f"{', '.join(unknown)} are not. Rename them, or leave them out with PickChannels."
            )
        if len(places) < 3:
            raise InputError(f"SurfaceLaplacian needs at least 3 channels, got {len(places)}.")
        self._matrix = _laplacian(np.array(places), self.smoothing, self.stiffness, self.sphere)

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return info._replace(unit=None)

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        self._check_size(x, -2, len(self._needed("channels")), "channels")
        like = x.source if isinstance(x, Moments) else x
        return mix_channels(x, precise_like(self._matrix, like))
