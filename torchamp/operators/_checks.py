"""The dot-product test for operators that a user wrote, with errors that say what to change."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchamp._numerics.tensors import full_precision
from torchamp.operators._base import Operator

_PROBES = 5
_TOLERANCE = 3e-3  # admits TF32 and the interpolation in a non-uniform FFT


def check_adjoint(A: Operator, name: str, resolution: float) -> None:
    """Raise a ValueError unless both products are linear and ⟨A·x, z⟩ = ⟨x, Aᴴ·z⟩."""
    *batch, m, n = A.shape
    generator = torch.Generator().manual_seed(0)
    x, z, weights = (
        torch.randn(_PROBES, *size, generator=generator, dtype=A.dtype, device="cpu").to(A.device)
        for size in ((*batch, n), (*batch, m), (1,) * (len(batch) + 1))
    )
    tolerance = max(_TOLERANCE, 4 * resolution)

    def agree(a: Tensor, b: Tensor) -> bool:
        a, b = _in_double(a), _in_double(b)
        return bool((a - b).norm() <= tolerance * a.norm())

    def apply(product: Callable[[Tensor], Tensor], label: str, v: Tensor, length: int) -> Tensor:
        try:
            image = check_image(product(v.clone()), v, length, label)
        except RuntimeError as error:
            raise ValueError(
                f"{label} fails on vectors {tuple(v.shape)}: {error}. It gets one vector in each "
                f"row, so write v @ A.T for A·v; and the operator's shape is (M, N)."
            ) from error
        if not image.isfinite().all():
            raise ValueError(f"{label} returns NaN or infinity. Check the values that it uses.")
        mixture = (weights * v).sum(0, keepdim=True)
        if not agree((weights * image).sum(0, keepdim=True), product(mixture)):
            raise ValueError(
                f"{label} is not linear in each vector. Take out any noise, offset or quantiser, "
                f"and make it act along the last axis only."
            )
        return image

    with torch.no_grad(), full_precision(A.device):
        left = _inner(apply(A.forward, f"The forward product of {name}", x, m), z)
        right = _inner(x, apply(A.adjoint, f"The adjoint of {name}", z, n))
        if agree(left, right):
            return
        factor = (right.vdot(left) / right.vdot(right)).real.item()
        if agree(left, factor * right):
            remedy = f'Multiply its result by {factor:.6g}; for an FFT, norm="ortho" does that.'
        elif agree(left, _inner(x, A.adjoint(z.conj().resolve_conj()).conj())):
            remedy = "It is the plain transpose, so conjugate the entries too."
        else:
            remedy = "It must apply the conjugate transpose, not the inverse, edges included."
    raise ValueError(f"The adjoint of {name} does not match its forward product. {remedy}")


def check_image(image: Tensor, vectors: Tensor, length: int, label: str) -> Tensor:
    """Return `image`, the product with `vectors`, after checking its shape and dtype."""
    expected = (*vectors.shape[:-1], length)
    if image.shape != expected:
        raise ValueError(
            f"{label} must turn vectors {tuple(vectors.shape)} into {expected}, but it returns "
            f"{tuple(image.shape)}. Check that the operator's shape is (M, N), and that the "
            f"product acts along the last axis."
        )
    if image.is_complex() and not vectors.is_complex():
        raise ValueError(
            f"{label} returns complex values, but the operator is real. Give it a complex dtype, "
            f"such as dtype=torch.complex64."
        )
    return image


def _inner(u: Tensor, v: Tensor) -> Tensor:
    """The inner product of each probe in `u` with each in `v`."""
    return (_in_double(u).flatten(1).conj() @ _in_double(v).flatten(1).T).flatten()


def _in_double(tensor: Tensor) -> Tensor:
    """The tensor in complex128 for accurate sums, on the CPU since some devices lack that type."""
    return tensor.cpu().to(torch.complex128)
