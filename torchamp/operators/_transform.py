"""A fast stand-in for a random orthonormal matrix."""

import numpy as np
import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.tensors import working_dtype
from torchamp.operators._sampling import zero_filled
from torchamp.operators._simple import Orthonormal


class RandomTransform(Orthonormal):
    """A fast random operator `(M, N)` with orthonormal columns, or orthonormal rows if M < N.

    A product costs two FFTs. For M ≥ N it flips signs at random, transforms, scatters the result to
    N random positions among M, flips signs, transforms, and flips signs again. For M < N it is the
    adjoint of that. The transform is the Fourier transform if `dtype` is complex, and otherwise the
    Hartley transform.

    Args:
        m: The number of measurements. Any size works; those with small prime factors are fastest.
        n: The length of a signal.
        seed: The random seed. The same seed gives the same operator on every machine and device.
        dtype: The dtype of the entries, which may be real or complex.
        device: The device on which the products run.

    Example:
        >>> A, x = RandomTransform(1000, 300, seed=1), torch.randn(300)
        >>> torch.allclose(A.H(A(x)), x, atol=1e-5)
        True
    """

    def __init__(
        self,
        m: int,
        n: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        if not all(isinstance(size, int | np.integer) and size > 0 for size in (m, n)):
            raise ValueError(f"m and n must be whole numbers from 1, not {m} and {n}.")
        if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
            raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, not {seed}.")
        super().__init__((int(m), int(n)), working_dtype(dtype), device)
        short, long = sorted(self.shape)
        random = np.random.RandomState(seed)  # NumPy guarantees that this stream never changes
        self._places = torch.as_tensor(random.permutation(long)[:short].copy(), device=device)
        self._signs = tuple(
            torch.as_tensor(random.choice([-1, 1], size)).to(device, real_dtype(self.dtype))
            for size in (short, short, long)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Compute `A·x`, of shape `(..., M)`.

        Args:
            x: Vectors `(..., N)` of the operator's dtype.
        """
        return self._spread(x) if self.shape[0] >= self.shape[1] else self._collect(x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Compute `Aᴴ·z`, of shape `(..., N)`.

        Args:
            z: Vectors `(..., M)` of the operator's dtype.
        """
        return self._collect(z) if self.shape[0] >= self.shape[1] else self._spread(z)

    def _spread(self, short: Tensor) -> Tensor:
        first, second, third = self._signs
        mixed = _transform(short * first) * second
        long = zero_filled(mixed, self._places, len(third))
        return _transform(long) * third

    def _collect(self, long: Tensor) -> Tensor:
        first, second, third = self._signs
        mixed = _transform(long * third, inverse=True).index_select(-1, self._places)
        return _transform(mixed * second, inverse=True) * first


def _transform(x: Tensor, *, inverse: bool = False) -> Tensor:
    """The unitary Fourier transform, or for real `x` Hartley's, which is its own inverse."""
    if x.numel() == 0:  # the FFT raises an error on an empty tensor
        return x
    if x.is_complex():
        return (torch.fft.ifft if inverse else torch.fft.fft)(x, norm="ortho")
    real, imag = torch.view_as_real(torch.fft.rfft(x, norm="ortho")).unbind(-1)
    upper = (real + imag)[..., 1 : (x.shape[-1] + 1) // 2].flip(-1)
    return torch.cat([real - imag, upper], -1)
