"""Some of a signal's samples, or some of its Fourier or cosine coefficients."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import join, real_dtype, split
from torchamp._numerics.inputs import as_shape, as_tensor
from torchamp._numerics.tensors import working_dtype
from torchamp.operators._simple import Orthonormal


class Subsampled(Orthonormal):
    """Some rows of a unitary transform, which a subclass defines on arrays (..., *shape)."""

    def __init__(
        self,
        shape: int | Sequence[int],
        taken: Any = None,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        self.sides = as_shape(shape)
        self.taken = as_places(taken, self.sides).to(device)
        super().__init__((len(self.taken), math.prod(self.sides)), self._dtype(dtype), device)

    def forward(self, x: Tensor) -> Tensor:
        """Transform flattened signals, and return the selected entries `(..., M)`.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return self._on_arrays(x, inverse=False).index_select(-1, self.taken)

    def adjoint(self, z: Tensor) -> Tensor:
        """Fill the unselected entries with zeros and invert the transform, to give `(..., N)`.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        return self._on_arrays(zero_filled(z, self.taken, self.shape[-1]), inverse=True)

    def _dtype(self, dtype: torch.dtype) -> torch.dtype:
        return real_dtype(working_dtype(dtype))

    @abstractmethod
    def _transform(self, x: Tensor, inverse: bool) -> Tensor: ...

    def _on_arrays(self, x: Tensor, inverse: bool) -> Tensor:
        if x.numel() == 0:  # the FFT raises an error on an empty tensor
            return x
        return self._transform(x.unflatten(-1, self.sides), inverse).flatten(x.ndim - 1)


class Samples(Subsampled):
    """The operator that selects some samples of a signal, or some pixels of an image.

    Its adjoint `.H` puts the samples back in their positions, and fills the rest with zeros.

    Args:
        shape: The length of a signal, or the shape of an image or a volume. N is its product.
        taken: The samples to take, as a bool mask of that shape, or as distinct flat indices in the
            order of the measurements. By default all are taken.
        dtype: Sets the precision. The operator is always real.
        device: The device on which the products run.

    Example:
        >>> Samples(5, [4, 0])(torch.arange(5.0))
        tensor([4., 0.])
    """

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        return x


class Fourier(Subsampled):
    """Selected coefficients of the unitary discrete Fourier transform, as in MRI.

    The frequencies are laid out as by `torch.fft.fftn`. If your mask has the zero frequency in its
    centre, pass it through `torch.fft.ifftshift` first.

    Args:
        shape: The length of a signal, or the shape of an image or a volume. N is its product.
        taken: The coefficients to take, as a bool mask of that shape, or as distinct flat indices
            in the order of the measurements. By default all are taken.
        dtype: Sets the precision. The operator is always complex.
        device: The device on which the products run.

    Example:
        >>> Fourier(4, [0])(torch.ones(4))
        tensor([2.+0.j])
    """

    def _dtype(self, dtype: torch.dtype) -> torch.dtype:
        return torch.promote_types(dtype, torch.complex64)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        transform = torch.fft.ifftn if inverse else torch.fft.fftn
        return transform(x, dim=tuple(range(-len(self.sides), 0)), norm="ortho")


class Cosine(Subsampled):
    """Selected coefficients of the orthonormal discrete cosine transform (DCT-II).

    `Cosine(shape).H` is the cosine basis, which maps coefficients to a signal.

    Args:
        shape: The length of a signal, or the shape of an image or a volume. N is its product.
        taken: The coefficients to take, as a bool mask of that shape, or as distinct flat indices
            in the order of the measurements. By default all are taken.
        dtype: Sets the precision. The operator is always real.
        device: The device on which the products run.

    Example:
        >>> Cosine(4, [0])(torch.ones(4))
        tensor([2.])
    """

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        return _cosines(x, len(self.sides), inverse)


def cosine_transform(x: Tensor, sides: tuple[int, ...], inverse: bool) -> Tensor:
    """The orthonormal DCT-II of real or complex arrays that are flattened to (..., N)."""
    if x.numel() == 0:  # the FFT raises an error on an empty tensor
        return x
    arrays = (_cosines(part.unflatten(-1, sides), len(sides), inverse) for part in split(x))
    return join([array.flatten(x.ndim - 1) for array in arrays])


def _cosines(x: Tensor, axes: int, inverse: bool) -> Tensor:
    for _ in range(axes):
        x = _cosine(x, inverse).movedim(-1, -axes)
    return x


def _cosine(x: Tensor, inverse: bool) -> Tensor:
    """The DCT-II along the last axis, from an FFT of twice the length and a half-sample shift."""
    n = x.shape[-1]
    k = torch.arange(n, dtype=x.dtype, device=x.device)
    if inverse:  # `irfft` counts every frequency but the first twice
        weights = torch.polar(((1 + (k == 0).to(x.dtype)) / (2 * n)).sqrt(), k * (math.pi / 2 / n))
        return torch.fft.irfft(x * weights, 2 * n, norm="forward")[..., :n]
    weights = torch.polar(((1 + (k > 0).to(x.dtype)) / n).sqrt(), k * (-math.pi / 2 / n))
    return (torch.fft.rfft(x, 2 * n)[..., :n] * weights).real


def zero_filled(z: Tensor, places: Tensor, n: int) -> Tensor:
    """Vectors (..., n) that hold `z` at the indices `places`, and zeros elsewhere."""
    return z.new_zeros(*z.shape[:-1], n).index_copy(-1, places, z)


def as_places(taken: Any, sides: tuple[int, ...]) -> Tensor:
    """Distinct flat indices, from a mask, from indices, or from None for all."""
    n = math.prod(sides)
    if taken is None:
        return torch.arange(n)
    given = as_tensor(taken, "The selection")
    if given.dtype == torch.bool:
        if tuple(given.shape) not in (sides, (n,)):
            raise ValueError(
                f"The mask is {tuple(given.shape)}, so make it {sides}, as the signal."
            )
        given = given.flatten().nonzero()[:, 0]
    if given.numel() == 0:
        raise ValueError("Nothing is selected. Take at least one measurement.")
    if given.ndim != 1 or given.is_floating_point() or given.is_complex():
        raise ValueError(
            f"The selection must be a bool mask or one list of whole numbers, not {given.dtype} "
            f"{tuple(given.shape)}. For a mask of zeros and ones, pass mask > 0."
        )
    places = given.long()
    if places.min() < 0 or places.max() >= n:
        raise ValueError(f"Indices run from 0 to {n - 1}. If yours count from 1, subtract 1.")
    if len(places.unique()) < len(places):
        raise ValueError(
            "An index occurs twice. Average repeated measurements; for a mask of zeros and ones, "
            "pass mask > 0."
        )
    return places
