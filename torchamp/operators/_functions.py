"""An operator that is known only by its two products."""

from functools import partial
from numbers import Integral

import torch
from torch import Tensor

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.products import Product
from torchamp._numerics.tensors import has_values, working_dtype
from torchamp.operators._base import Operator, empty
from torchamp.operators._checks import check_adjoint, check_image


def from_functions(
    forward: Product,
    adjoint: Product,
    shape: tuple[int, int],
    *,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
) -> Operator:
    """Build a matrix-free operator from functions that compute its two products.

    The functions are tested at once, on random vectors, for being linear and adjoint to each other.
    The operator's Frobenius norm is estimated from products when it is needed.

    Args:
        forward: Computes `A·x`, from a batch of vectors `(B, N)` to `(B, M)`.
        adjoint: Computes `Aᴴ·z`, with the conjugate transpose, from `(B, M)` to `(B, N)`.
        shape: The operator's shape, `(M, N)`.
        dtype: The dtype of the vectors that the functions receive, even after `.to()`.
        device: The device of the vectors that the functions receive, even after `.to()`.

    Returns:
        An operator from `(..., N)` to `(..., M)`.

    Raises:
        ValueError: If the functions are not linear, or not adjoint to each other.

    Example:
        >>> from torch.nn.functional import pad
        >>> A = from_functions(lambda x: x[:, :2], lambda z: pad(z, (0, 3)), (2, 5))
        >>> A(torch.arange(5.0))
        tensor([0., 1.])
    """
    return Functions(forward, adjoint, shape, dtype, device, "these functions")


class Functions(Operator):
    """The operator that `from_functions` returns. Error messages refer to it by `name`."""

    def __init__(
        self,
        forward: Product,
        adjoint: Product,
        shape: tuple[int, int],
        dtype: torch.dtype,
        device: torch.device | str,
        name: str,
    ) -> None:
        if len(shape) != 2 or not all(isinstance(size, Integral) and size > 0 for size in shape):
            raise ValueError(f"shape must be (M, N), two whole numbers from 1, not {shape}.")
        super().__init__((int(shape[0]), int(shape[1])), working_dtype(dtype), device)
        # A function may be an `nn.Module`. `partial` hides it from `to`, which must not move it,
        # since it will still receive vectors of the original dtype and device.
        self._forward, self._adjoint, self._name = partial(forward), partial(adjoint), name
        self.native_dtype = dtype if dtype.is_floating_point else self.dtype
        self._native_device = self.device
        if has_values(empty(self)):
            check_adjoint(self, name, torch.finfo(real_dtype(self.native_dtype)).eps)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(self._forward, x, self.shape[0], f"The forward product of {self._name}")

    def adjoint(self, z: Tensor) -> Tensor:
        return self._apply(self._adjoint, z, self.shape[1], f"The adjoint of {self._name}")

    def _apply(self, product: Product, x: Tensor, length: int, label: str) -> Tensor:
        shape = *x.shape[:-1], length
        if x.numel() == 0 or x.is_meta:
            return x.sum(-1, keepdim=True).expand(shape)

        def run() -> Tensor:
            # A copy, since the function may work in place.
            flat = x.reshape(-1, x.shape[-1]).to(self._native_device, self.native_dtype, copy=True)
            image = check_image(as_tensor(product(flat), label), flat, length, label)
            return image.to(x.device, self.dtype).reshape(shape)

        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return run()
        with torch.inference_mode(False), torch.no_grad():  # an adjoint may turn autograd on
            return run()
