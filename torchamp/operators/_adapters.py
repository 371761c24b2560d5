"""Adapters for deepinv and SciPy operators. They are recognised by their methods, not imported."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchamp._numerics.complex import real_dtype
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import working_dtype
from torchamp.operators._base import Operator
from torchamp.operators._functions import Functions

_SHAPE_ATTRIBUTES = ("img_size", "imsize", "img_shape", "tensor_size")  # deepinv has used each
_GIVE_SHAPE = "Pass operators.as_operator(physics, signal_shape=(C, H, W)) in its place."


def from_physics(physics: Any, signal_shape: Sequence[int] | None) -> Operator:
    """Wrap a deepinv operator, which acts on batches of images, so that it acts on flat vectors."""
    name = type(physics).__name__
    shape = tuple(_stated_shape(physics) if signal_shape is None else signal_shape)
    image, measured, returned = _round_trip(physics, shape)
    if not isinstance(measured, Tensor):
        raise TypeError(
            f"{name}.A returns a {type(measured).__name__}, not one tensor. Join its parts in a "
            f"pair of functions, and use operators.from_functions."
        )
    if returned.shape != image.shape:
        raise ValueError(
            f"{name} takes a batch {tuple(image.shape)} back to {tuple(returned.shape)}, so "
            f"{shape} is not the shape of one signal. {_GIVE_SHAPE}"
        )
    return Functions(
        partial(_on_images, physics.A, shape),
        partial(_on_images, physics.A_adjoint, measured.shape[1:]),
        (measured.numel(), math.prod(shape)),
        torch.promote_types(image.dtype, measured.dtype),
        image.device,
        name,
    )


def from_linear_operator(A: Any) -> Operator:
    """Wrap a SciPy `LinearOperator`. It runs in NumPy, but is differentiable in the vectors."""
    dtype = working_dtype(as_tensor(np.empty(0, A.dtype), "A").dtype)
    try:
        A.rmatvec(torch.zeros(A.shape[0], dtype=dtype, device="cpu").numpy())
    except NotImplementedError:
        raise ValueError("The LinearOperator has no adjoint. Give it `rmatvec`.") from None
    forward = partial(_in_numpy, A.matmat, A.rmatmat)
    adjoint = partial(_in_numpy, A.rmatmat, A.matmat)
    return Functions(forward, adjoint, A.shape, dtype, "cpu", "the LinearOperator")


def _stated_shape(physics: Any) -> Sequence[int]:
    for attribute in _SHAPE_ATTRIBUTES:
        if isinstance(shape := getattr(physics, attribute, None), Sequence):
            return (1, *shape) if len(shape) == 2 else shape
    raise ValueError(f"{type(physics).__name__} does not state its signals' shape. {_GIVE_SHAPE}")


def _round_trip(physics: Any, shape: tuple[int, ...]) -> tuple[Tensor, Any, Tensor]:
    """Find a dtype that `physics` accepts, by applying it and its adjoint to a blank image.

    Returns the image, its measurements, and the adjoint applied to them. The precision of the
    largest tensor in `physics` is tried first. Real is tried before complex, because many real
    operators hold complex tensors.
    """
    held = list(getattr(physics, "__dict__", {}).values())
    if isinstance(physics, nn.Module):
        held += [*physics.buffers(), *physics.parameters()]
    tensors = [
        t for t in held if isinstance(t, Tensor) and (t.is_floating_point() or t.is_complex())
    ]
    like = max(tensors, key=Tensor.numel, default=torch.empty(0))
    errors = []
    for real in dict.fromkeys(
        [real_dtype(working_dtype(like.dtype)), torch.float32, torch.float64]
    ):
        for dtype in real, real.to_complex():
            try:
                with torch.no_grad():
                    measured = physics.A(image := like.new_zeros(1, *shape, dtype=dtype))
                    return image, measured, physics.A_adjoint(measured)
            except (RuntimeError, ValueError, TypeError, IndexError, AssertionError) as error:
                errors.append(error)
    raise ValueError(
        f"{type(physics).__name__} fails on real and complex signals of shape {shape}: {errors[0]} "
        f"{_GIVE_SHAPE}"
    ) from errors[0]


def _on_images(product: Callable[[Tensor], Tensor], shape: Sequence[int], x: Tensor) -> Tensor:
    return product(x.reshape(-1, *shape)).flatten(1)


def _in_numpy(product: Callable[..., Any], adjoint: Callable[..., Any], x: Tensor) -> Tensor:
    apply = _NumPyProduct.apply
    if torch.compiler.is_compiling():  # `disable` as a decorator would slow `import torchamp`
        apply = torch.compiler.disable(apply)
    return apply(x, product, adjoint)


class _NumPyProduct(torch.autograd.Function):
    """A product that NumPy computes on column vectors. Its backward pass applies the adjoint."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, product: Any, adjoint: Any) -> Tensor:
        ctx.reverse = adjoint, product
        return as_tensor(product(x.numpy(force=True).T.copy()).T, "The LinearOperator's result")

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _NumPyProduct.apply(gradient, *ctx.reverse), None, None
