"""The dense matrix product, by the fastest kernel at hand."""

import torch
from torch import Tensor

# PyTorch sends float32 products on the CPU to MKL, which takes a slow path on AMD processors.
# oneDNN does not, but is reached only through this operator, which has no autograd formula.
_HAS_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)
_SMALL = 2**17  # entries of A below which oneDNN's set-up costs more than it saves


def multiply(x: Tensor, A: Tensor) -> Tensor:
    """A times each vector in `x`: (..., N) by (..., M, N) gives (..., M), in `x`'s precision."""
    if A.dtype == torch.bfloat16 and x.dtype != A.dtype:
        return multiply(x.to(A.dtype), A).to(x.dtype)
    if A.ndim > 2:
        return torch.einsum("...n,...mn->...m", x, A)  # broadcasts without copying A
    if _suits_onednn(x, A):
        return (_opaque_onednn if torch.compiler.is_compiling() else _onednn)(x, A)
    return x @ A.mT


def _onednn(x: Tensor, A: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x.contiguous(), A, None, "none", [], "")


# The compiler accepts oneDNN's operator only with constant weights, so it must not look inside.
_opaque_onednn = torch.library.custom_op("torchamp::onednn_product", _onednn, mutates_args=())
_opaque_onednn.register_fake(lambda x, A: x.new_empty(x.shape[0], A.shape[0]))


def _suits_onednn(x: Tensor, A: Tensor) -> bool:
    return (
        _HAS_ONEDNN
        and x.ndim == 2
        and x.shape[0] > 1
        and A.numel() >= _SMALL
        and x.is_cpu
        and A.is_cpu
        and x.dtype == A.dtype == torch.float32
        and (A.is_contiguous() or A.mT.is_contiguous())
        and not (torch.is_grad_enabled() and (x.requires_grad or A.requires_grad))
        and not torch.compiler.is_exporting()
        and torch.backends.mkldnn.enabled
    )
