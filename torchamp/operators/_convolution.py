"""Convolution with a kernel, which models a blur, an echo or any other filter."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.complex import abs2, real_dtype
from torchamp._numerics.inputs import as_shape, as_tensor
from torchamp._numerics.tensors import norm, working_dtype
from torchamp.operators._base import Operator

Mode = Literal["same", "causal", "full", "valid", "circular"]


class Convolution(Operator):
    """The convolution of a signal, an image or a volume with a kernel, computed by FFT.

    The input and the output are both flattened to vectors.

    Args:
        kernel: A real or complex array with as many axes as the signal. It sets the operator's
            precision and device, and the products are differentiable with respect to it.
        shape: The length of a signal, or the shape of an image or a volume. N is its product.
        mode: How the edges are treated. `"same"`, `"full"` and `"valid"` are as in
            `scipy.signal.convolve`, and take the signal to be zero outside its bounds. `"same"`
            centres the kernel on each entry, whereas `"causal"` starts it there, as
            `scipy.signal.lfilter` does. `"circular"` is `"same"` for a periodic signal.

    Attributes:
        output_shape: The shape of the result before it is flattened.

    Example:
        >>> kernel, spike = torch.tensor([1.0, 2.0, 3.0]), torch.tensor([0.0, 1.0, 0.0, 0.0])
        >>> Convolution(kernel, 4)(spike).round().abs()
        tensor([1., 2., 3., 0.])
    """

    def __init__(self, kernel: Any, shape: int | Sequence[int], *, mode: Mode = "same") -> None:
        kernel, self.sides = as_tensor(kernel, "kernel"), as_shape(shape)
        if mode not in get_args(Mode):
            raise ValueError(f"mode must be one of {get_args(Mode)}, not {mode!r}.")
        if kernel.ndim != len(self.sides) or kernel.numel() == 0:
            raise ValueError(
                f"The kernel is {tuple(kernel.shape)} and the signal {self.sides}. Give the kernel "
                f"one axis, of length 1 or more, for each of the signal's."
            )
        pairs = list(zip(self.sides, kernel.shape, strict=True))
        if mode in ("valid", "circular") and any(k > n for n, k in pairs):
            raise ValueError(
                f"The kernel {tuple(kernel.shape)} is longer than the signal {self.sides}. Crop "
                f'it, or use mode="same".'
            )
        # Every mode is a circular convolution of size `period`, cropped from the index `first`.
        self.period = tuple(n if mode == "circular" else _fast_length(n + k - 1) for n, k in pairs)
        self.first = tuple(
            {"causal": 0, "full": 0, "valid": k - 1}.get(mode, (k - 1) // 2) for _, k in pairs
        )
        self.output_shape = tuple(
            {"full": n + k - 1, "valid": n - k + 1}.get(mode, n) for n, k in pairs
        )
        size = math.prod(self.output_shape), math.prod(self.sides)
        super().__init__(size, working_dtype(kernel.dtype), kernel.device)
        self.kernel, self.mode = kernel, mode

    def forward(self, x: Tensor) -> Tensor:
        """Convolve flattened signals with the kernel, which gives vectors `(..., M)`.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return self._filter(x, self.sides, self.output_shape, adjoint=False)

    def adjoint(self, z: Tensor) -> Tensor:
        """Cross-correlate flattened outputs with the kernel, which gives vectors `(..., N)`.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        return self._filter(z, self.output_shape, self.sides, adjoint=True)

    def norm(self) -> Tensor:
        """Return the exact Frobenius norm."""
        return self._squares(self._kernel_norm())(self._ones()).sum().sqrt() * self._kernel_norm()

    def squared(self) -> Operator:
        """Return the operator whose entries are `|Aₘₙ|²/‖A‖²`, which is a convolution too."""
        return self._squares(self.norm())

    def _squares(self, unit: Tensor) -> "Convolution":
        return Convolution(abs2(self.kernel / unit), self.sides, mode=self.mode)

    def _ones(self) -> Tensor:
        return torch.ones(self.shape[-1], dtype=real_dtype(self.dtype), device=self.device)

    def _kernel_norm(self) -> Tensor:
        """The kernel's norm. Dividing by it keeps the squares from overflowing or underflowing."""
        return norm(self.kernel.reshape(1, -1)).clamp(min=torch.finfo(torch.float32).tiny)

    def _filter(
        self, x: Tensor, input_shape: tuple[int, ...], output_shape: tuple[int, ...], adjoint: bool
    ) -> Tensor:
        if x.numel() == 0:  # the FFT raises an error on an empty tensor
            return x.new_zeros(*x.shape[:-1], math.prod(output_shape))
        axes = tuple(range(-len(input_shape), 0))
        fft, ifft = (torch.fft.fftn, torch.fft.ifftn) if x.is_complex() else _REAL_FFT
        room = zip(self.period[::-1], self.kernel.shape[::-1], strict=True)
        kernel = pad(self.kernel.to(x.dtype), [side for n, k in room for side in (0, n - k)])
        response = fft(kernel.roll([-first for first in self.first], axes), dim=axes)
        spectrum = fft(x.unflatten(-1, input_shape), self.period, axes)
        whole = ifft(spectrum * (response.conj() if adjoint else response), self.period, axes)
        return whole[..., *map(slice, output_shape)].flatten(x.ndim - 1)


def _fast_length(least: int) -> int:
    """An FFT length of at least `least` with no large prime factor, which would be much slower."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


_REAL_FFT = torch.fft.rfftn, torch.fft.irfftn
