"""Dense matrix products, by the fastest routine that PyTorch has for the processor."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave
from torchamp._numerics.tensors import is_exporting

Product = Callable[[Tensor], Tensor]

# PyTorch sends float32 products on the CPU to MKL, which leaves AVX-512 unused on AMD processors.
# oneDNN uses it, but is reached only through this private operator. With AVX2, MKL is faster.
_HAS_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(
    torch.ops.mkldnn, "_linear_pointwise"
)
_PREFERS_ONEDNN = _HAS_ONEDNN and torch.backends.cpu.get_cpu_capability() == "AVX512"
_SMALL = 2**17  # entries of A below which oneDNN's set-up costs more than it saves
_ROUNDING = {"tf32": 2**-10, "bf16": 2**-7}  # the machine epsilon of each reduced-precision mode
CPU_MODES = {  # the reduced-precision modes that this processor supports
    *(["bf16"] if _HAS_ONEDNN and torch.ops.mkldnn._is_mkldnn_bf16_supported() else []),
    *(["tf32"] if getattr(torch.cpu, "_is_amx_fp16_supported", bool)() else []),
}


def multiply(x: Tensor, A: Tensor) -> Tensor:
    """A times each vector in `x`: (..., N) by (..., M, N) gives (..., M), in `x`'s precision."""
    if A.dtype == torch.bfloat16 and x.dtype != A.dtype:
        return multiply(x.to(A.dtype), A).to(x.dtype)
    if A.ndim > 2 and x.shape[:-1] == A.shape[:-2]:
        return (x.unsqueeze(-2) @ A.mT).squeeze(-2)
    if A.ndim > 2:
        return torch.einsum("...n,...mn->...m", x, A)  # broadcasts without copying A
    if x.dtype == A.dtype == torch.complex64 and _suits_onednn(x, A):
        return _by_real_product(x, A)
    if x.dtype == A.dtype == torch.float32 and _suits_onednn(x, A):
        plain = not (torch.compiler.is_compiling() or x.requires_grad or A.requires_grad)
        return (_onednn if plain else _onednn_custom_op)(x, A)
    return x @ A.mT


def multiplier(A: Tensor) -> Product:
    """A function that multiplies vectors (B, N) by the matrix A (M, N) of the same dtype. It is for
    the kernels, which need no gradient of it, and it looks at torch's modes only once."""
    transposed, product = A.mT, _by_real_product if A.is_complex() else _onednn
    if not (A.dtype in (torch.float32, torch.complex64) and _allows_onednn(A)):
        return lambda x: x.mm(transposed)
    return lambda x: product(x, A).contiguous() if _is_large(x, A) else x.mm(transposed)


def reduced_precision(device: torch.device, kind: Literal["matmul", "conv"] = "matmul") -> float:
    """The epsilon of float32 products if PyTorch may use TF32 or bfloat16 for them, and else 0.

    Convolutions have a setting of their own, which on CUDA allows TF32 by default.
    """
    if device.type not in ("cpu", "cuda", "xpu") or torch.compiler.is_compiling():
        return 0.0  # the setting cannot be traced, but then neither can a loop that must stop
    mode = _product_mode("cuda" if device.type == "cuda" else "mkldnn", kind)
    return _ROUNDING.get(mode, 0.0) if device.type != "cpu" or mode in CPU_MODES else 0.0


def _product_mode(backend: str, kind: str) -> str:
    backend = "cudnn" if (backend, kind) == ("cuda", "conv") else backend
    settings = getattr(getattr(torch.backends, backend), kind, None)
    if hasattr(settings, "fp32_precision"):
        return settings.fp32_precision  # type: ignore[union-attr]
    if kind == "conv":
        return "tf32" if backend == "cudnn" and torch.backends.cudnn.allow_tf32 else "ieee"
    modes = {"high": "tf32", "medium": "tf32" if backend == "cuda" else "bf16"}
    return modes.get(torch.get_float32_matmul_precision(), "ieee")


def _by_real_product(x: Tensor, A: Tensor) -> Tensor:
    """A complex product as one real product, with A viewed as interleaved real numbers."""
    if A.is_contiguous():
        rows = interleave(torch.cat([x.conj(), 1j * x.conj()]))
        return torch.complex(*multiply(rows, interleave(A)).chunk(2))
    parts = multiply(torch.cat([x.real, x.imag]), interleave(A.mT).mT)
    real, imaginary = torch.view_as_complex(parts.unflatten(-1, (-1, 2))).chunk(2)
    return real + 1j * imaginary


def _onednn(x: Tensor, A: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x.contiguous(), A, None, "none", [], "")


def _save(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
    (x, A), (wants_x, wants_A) = ctx.saved_tensors, ctx.needs_input_grad
    return multiply(gradient, A.mT) if wants_x else None, gradient.mT @ x if wants_A else None


# oneDNN's operator has no gradient, and the compiler accepts it only with constant weights.
_onednn_custom_op = torch.library.custom_op("torchamp::onednn_product", _onednn, mutates_args=())
_onednn_custom_op.register_fake(lambda x, A: x.new_empty(x.shape[0], A.shape[0]))
_onednn_custom_op.register_autograd(_backward, setup_context=_save)


def _suits_onednn(x: Tensor, A: Tensor) -> bool:
    return _PREFERS_ONEDNN and x.ndim == 2 and _is_large(x, A) and x.is_cpu and _allows_onednn(A)


def _is_large(x: Tensor, A: Tensor) -> bool:
    return x.shape[0] > 0 and A.numel() >= (_SMALL if x.shape[0] > 1 else 8 * _SMALL)


def _allows_onednn(A: Tensor) -> bool:
    return (
        _PREFERS_ONEDNN
        and A.is_cpu
        and (A.is_contiguous() or A.mT.is_contiguous())
        and not torch._C._are_functorch_transforms_active()
        and torch.autograd.forward_ad._current_level < 0
        # A dispatch mode, such as a counter of operations, does not know oneDNN's operator.
        and (torch.compiler.is_compiling() or not torch._C._len_torch_dispatch_stack())
        and not torch.jit.is_tracing()
        and not is_exporting()
        and bool(torch.backends.mkldnn.enabled)
    )
