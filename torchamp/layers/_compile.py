"""One compiled iteration, reused at every depth and batch size."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.trees import map_tensors
from torchamp.layers import Layer, Problem, State


def iterate(layer: Layer, state: State, problem: Problem) -> State:
    return layer(state, problem)


class CompiledIteration:
    """`iterate` under `torch.compile`. If that fails, as without a C++ compiler, it runs eagerly.

    Compiling a whole network would unroll it, and take longer with every layer.
    """

    def __init__(self, **options: Any) -> None:
        self.options = options
        self.compiled: Any = torch.compile(iterate, **{"recompile_limit": 64, **options})

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(CompiledIteration, **self.options), ()

    def __call__(self, layer: Layer, state: State, problem: Problem) -> State:
        if self.compiled is None or state.x.numel() == 0:
            return layer(state, problem)
        shared = state.x.ndim == 2 and len(problem.A.shape) == 2
        if shared and len(state.x) == 1:  # a batch of one would be compiled separately
            doubled = self(layer, *problem.map(lambda tensor: torch.cat([tensor, tensor]), state))
            return map_tensors(lambda tensor: tensor[:1], doubled)
        leaves = [problem.unit, state.x, *layer.parameters()]
        if torch.is_grad_enabled() and any(leaf.requires_grad for leaf in leaves):
            state = map_tensors(_tracked, state)  # or the first layer would be compiled separately
        try:
            return self.compiled(layer, *problem.map(_any_batch if shared else _dense, state))
        except torch._dynamo.exc.BackendCompilerFailed as error:
            self.compiled = None
            warnings.warn(
                f"Compilation failed, so torchamp runs eagerly. The CPU needs a C++ compiler, and "
                f"a GPU needs Triton. The cause: {str(error).strip().splitlines()[0]}",
                RuntimeWarning,
                stacklevel=2,
            )
            return layer(state, problem)


def _tracked(tensor: Tensor) -> Tensor:
    if tensor.requires_grad or not (tensor.is_floating_point() or tensor.is_complex()):
        return tensor
    return tensor.detach().requires_grad_()


def _dense(tensor: Tensor) -> Tensor:
    """A view with the usual strides, since compiled code is specialised to them."""
    return tensor.contiguous().view(-1).view(tensor.shape)


def _any_batch(tensor: Tensor) -> Tensor:
    tensor = _dense(tensor)
    torch._dynamo.maybe_mark_dynamic(tensor, 0)
    return tensor
