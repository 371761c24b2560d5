"""A pair of kernels as one operation of autograd."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchamp._kernels.eligibility import in_torch, needs_gradient, reason_to_use_torch
from torchamp._numerics.tensors import full_precision

Tensors = Sequence[Tensor]
Gradients = Sequence[Tensor | None]


class Kernel(NamedTuple):
    """A function from tensors to tensors, in the three forms that autograd may need.

    Attributes:
        forward: Returns the outputs, and any tensors besides the inputs that `backward` needs.
        backward: Takes the inputs followed by those tensors, the gradients in the outputs, and
            whether each input needs a gradient. Returns the gradients in the inputs.
        definition: The torch code that `forward` reproduces. It is differentiated in the place of
            `backward` for a second derivative, or for a batch of gradients.
    """

    forward: Callable[..., tuple[Tensors, Tensors]]
    backward: Callable[[Tensors, Gradients, Sequence[bool]], Gradients]
    definition: Callable[..., Tensors]

    def __call__(self, *inputs: Tensor) -> Tensors:
        return _Apply.apply(self, *inputs) if needs_gradient(inputs) else self.forward(*inputs)[0]


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, *inputs: Tensor) -> Tensors:
        outputs, kept = kernel.forward(*inputs)
        ctx.kernel = kernel
        ctx.save_for_backward(*inputs, *kept)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *by_outputs: Tensor | None) -> Gradients:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if not (given := [each for each in by_outputs if each is not None]):
            return (None,) * (1 + len(needs))
        is_batch = any(map(torch._C._functorch.is_legacy_batchedtensor, given))
        with full_precision(given[0].device):
            if torch.is_grad_enabled() or is_batch or reason_to_use_torch([], given):
                return None, *_by_definition(ctx.kernel, saved[: len(needs)], by_outputs, needs)
            return None, *ctx.kernel.backward(saved, by_outputs, needs)


def _by_definition(
    kernel: Kernel, inputs: Tensors, by_outputs: Gradients, needs: Sequence[bool]
) -> Gradients:
    keeps_graph = torch.is_grad_enabled()
    with torch.enable_grad(), in_torch():
        # One input may depend on another. Through views, each gets only its partial derivative.
        inputs = [each.view_as(each) for each in inputs]
        pairs = zip(kernel.definition(*inputs), by_outputs, strict=True)
    used = [(output, by) for output, by in pairs if by is not None and output.requires_grad]
    wanted = [each for each, is_needed in zip(inputs, needs, strict=True) if is_needed]
    found = iter(
        torch.autograd.grad(
            [output for output, _ in used],
            wanted,
            [by for _, by in used],
            create_graph=keeps_graph,
            allow_unused=True,
        )
    )
    return [next(found) if is_needed else None for is_needed in needs]
