"""An orthogonal wavelet basis, in linear time."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import working_dtype
from torchamp.operators._simple import Orthonormal

# The outputs that are computed from each window of the signal. One product with this many columns
# is far faster than several products with two.
_BLOCK = 16


class Wavelet(Orthonormal):
    """An orthogonal wavelet basis `(N, N)`, which maps wavelet coefficients to a signal.

    Its adjoint `.H` is the discrete wavelet transform, from the signal to its coefficients. Both
    are flat vectors. The boundaries are periodic, and the coefficients are laid out as by
    `pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", levels))`.

    Args:
        shape: The length of a signal, or the shape of an image or a volume. N is its product.
        name: The name of an orthogonal wavelet in PyWavelets, such as `"haar"`, `"db4"`, `"sym8"`
            or `"coif2"`.
        levels: The number of decomposition levels. Every side must be a multiple of `2**levels`. By
            default there are as many as the sides allow, up to `pywt.dwt_max_level`.
        dtype: Sets the precision. The basis is real, but accepts complex vectors too.
        device: The device on which the products run.

    Attributes:
        sides: The shape of a signal, as a tuple.
        name: The name of the wavelet.
        levels: The number of decomposition levels.

    Example:
        >>> W = Wavelet((4, 4), "haar")
        >>> W.H(torch.ones(16)).round().nonzero()  # a flat image has one coefficient
        tensor([[0]])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        name: str = "db4",
        levels: int | None = None,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        sides = as_shape(shape)
        super().__init__((math.prod(sides),) * 2, real_dtype(working_dtype(dtype)), device)
        self.sides, self.name, self._exact_filters = sides, name, _filters(name)
        self.levels = _levels(self.sides, name, levels)
        self.filters = torch.tensor(self._exact_filters, dtype=self.dtype, device=device)

    def forward(self, x: Tensor) -> Tensor:
        """Synthesise flattened signals `(..., N)` from their wavelet coefficients.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return self._synthesise(x.unflatten(-1, self.sides), self.levels).flatten(x.ndim - 1)

    def adjoint(self, z: Tensor) -> Tensor:
        """Compute the wavelet coefficients `(..., N)` of flattened signals.

        Args:
            z: Vectors `(..., N)` of the operator's dtype.
        """
        return self._analyse(z.unflatten(-1, self.sides), self.levels).flatten(z.ndim - 1)

    def to(self, *targets: torch.dtype | torch.device | str) -> Self:
        """Return a copy on another device or in another precision.

        Args:
            *targets: A device, a dtype, or both.
        """
        moved = super().to(*targets)  # rounded filters would not be orthogonal in float64
        moved.filters = moved.filters.new_tensor(self._exact_filters)
        return moved

    def _analyse(self, x: Tensor, levels: int) -> Tensor:
        for _ in self.sides:
            bands = _filter(x, self.filters[0])
            x = bands.mT.flatten(-2).movedim(-1, -len(self.sides))
        if levels > 1:
            x[self._coarse(x)] = self._analyse(x[self._coarse(x)], levels - 1)
        return x

    def _synthesise(self, x: Tensor, levels: int) -> Tensor:
        if levels > 1:
            coarse, x = self._synthesise(x[self._coarse(x)], levels - 1), x.clone()
            x[self._coarse(x)] = coarse
        for _ in self.sides:
            pairs = x.unflatten(-1, (2, x.shape[-1] // 2)).mT.flatten(-2)
            x = _filter(pairs, self.filters[1]).flatten(-2).movedim(-1, -len(self.sides))
        return x

    def _coarse(self, x: Tensor) -> tuple:
        """The index of the band that is low-pass along every axis."""
        return ..., *(slice(side // 2) for side in x.shape[-len(self.sides) :])


def _filter(x: Tensor, band: Tensor) -> Tensor:
    """Apply a two-channel filter bank to a periodic x (..., n), and downsample it to (..., n/2, 2).

    `band` is one of the two banded matrices from `_filters`.
    """
    n, margin = x.shape[-1], (len(band) - _BLOCK) // 2
    block = min(n & -n, _BLOCK)
    turns = margin // n + 1  # a long filter wraps round a short signal more than once
    x = x if turns == 1 else x.tile(turns)
    padded = torch.cat([x[..., turns * n - margin :], x[..., :n], x[..., :margin]], -1)
    windows = padded.unfold(-1, block + 2 * margin, block).contiguous()
    return (windows @ band[: block + 2 * margin, :block]).reshape(*x.shape[:-1], n // 2, 2)


def _filters(name: str) -> np.ndarray:
    """The two banded matrices with which `_filter` analyses a signal, and synthesises one."""
    import pywt

    if not any(name in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")):
        raise ValueError(
            f"{name!r} is not an orthogonal wavelet. Choose haar, db1 to db38, sym2 to sym20 or "
            f"coif1 to coif17."
        )
    wavelet = pywt.Wavelet(name)
    analysis = np.stack([wavelet.rec_lo, wavelet.rec_hi], -1)
    if len(analysis) % 4 == 0:  # so that the window starts at the first of a pair
        analysis = np.pad(analysis, ((1, 1), (0, 0)))
    # The analysis matrix is block circulant, with 2 × 2 blocks. Synthesis is its transpose, which
    # has the same blocks transposed and in reverse order.
    synthesis = analysis.reshape(-1, 2, 2)[::-1].transpose(0, 2, 1).reshape(-1, 2)
    filters = np.stack([analysis, synthesis])
    shifts = range(0, _BLOCK, 2)
    return np.concatenate(
        [np.pad(filters, ((0, 0), (k, shifts[-1] - k), (0, 0))) for k in shifts], -1
    )


def _levels(sides: tuple[int, ...], name: str, levels: int | None) -> int:
    import pywt

    most = min((side & -side).bit_length() - 1 for side in sides)
    if levels is None:
        levels = max(min(most, pywt.dwt_max_level(min(sides), name)), 1)
    if not (isinstance(levels, int | np.integer) and levels > 0):
        raise ValueError(f"levels must be a whole number from 1, not {levels}.")
    if levels > most:
        raise ValueError(
            f"With levels={levels}, every side must be a multiple of {2**levels}, but the shape is "
            f"{sides}. Pad or crop the signal{f', or pass levels={most}' if most else ''}."
        )
    return int(levels)
