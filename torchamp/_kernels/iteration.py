"""One GAMP iteration on the kernels, as a single operation of autograd.

It keeps the states before and after, which are those of the neighbouring layers too, and one
product. The backward kernels compute everything else again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchamp._kernels import passes
from torchamp._kernels.autograd import Gradients, Kernel, Tensors
from torchamp._kernels.eligibility import needs_gradient
from torchamp._kernels.gamp import NativeGAMP, adopt, gamp_call, obstacle
from torchamp._numerics.modules import with_parts
from torchamp._numerics.tensors import full_precision
from torchamp._numerics.trees import leaves, rebuilder


def gamp_iteration(layer: Any, state: Any, problem: Any) -> Any:
    """The native version of `GAMPLayer.forward`, or None if its steps must run one by one."""
    if obstacle([layer], state, problem) or not _has_backward(layer, state, problem):
        return None
    dampings = layer.damping(state.x_var), layer.update_damping(state.x_var)
    steps = [w if isinstance(w, Tensor) else state.x_var.new_tensor(w) for w in dampings]
    rebuilt, count, A = rebuilder(state), len(leaves(state)), problem.A.mean

    def unpacked(inputs: Tensors) -> tuple[Any, Any]:
        twin = with_parts(layer, damping=_Given(inputs[0]), update_damping=_Given(inputs[1]))
        return twin, rebuilt(inputs[2:])

    def forward(*inputs: Tensor) -> tuple[Tensors, Tensors]:
        twin, old = unpacked(inputs)
        run = NativeGAMP([twin], old, problem, None)
        pull, new = run.advance(twin), leaves(run.state)
        # The problem is saved too, so that autograd notices if it is changed in place.
        return new, [*new, pull, run.carried, A.inner.entries, *problem.observed]

    def backward(saved: Tensors, by_new: Gradients, _: Sequence[bool]) -> Gradients:
        saved = [*map(passes.packed, saved[: 2 * count + 4])]
        (twin, old), new = unpacked(saved), saved[2 + count : -2]
        by = rebuilt(map(passes.gradient, by_new, new))
        by_logs = _backward(twin, old, rebuilt(new), by, problem, *saved[-2:])
        # Of the old state, an iteration reads neither τx nor the progress.
        by_old = [*leaves(by[:-2]), *(None for _ in by.progress)]
        return by_logs[0] / saved[0], by_logs[1] / saved[1], by.x, None, *by_old[2:]

    def definition(*inputs: Tensor) -> Tensors:
        twin, old = unpacked(inputs)
        return leaves(twin.forward(old, problem))

    with full_precision(state.x.device):
        new = rebuilt(Kernel(forward, backward, definition)(*steps, *leaves(state)))
    names = "pace", "variances", "last_variances"
    untracked = {name: getattr(new.progress, name).detach() for name in names}
    return new._replace(progress=new.progress._replace(**untracked))


@dataclass
class _Given:
    """Stands in for a `Damping`, with the weight that it had in the forward pass."""

    weight: Tensor

    def forward(self, like: Tensor) -> Tensor:
        return self.weight

    __call__ = forward


def _has_backward(layer: Any, state: Any, problem: Any) -> bool:
    """Whether the backward kernels cover this iteration, as they do for the usual network."""
    A = problem.A.mean
    if layer.per_entry or layer.damping is None or layer.anchor.name == "WIDTHS":
        return False
    if problem.taken is not None or A.unwrapped(state.x.dtype) is None:
        return False
    fixed = A.inner.entries, A.factor, problem.power, *problem.observed
    return all(map(passes.has_backward, (layer.prior, layer.channel))) and not needs_gradient(fixed)


def _backward(
    layer: Any, old: Any, new: Any, by: Any, problem: Any, pull: Tensor, carried: Tensor
) -> Tensor:
    """Turn `by`, the gradient in the new state, into that in the old one, in place. Return the
    gradients in the logarithms of the two dampings."""
    forward, adjoint, factor = problem.A.mean.unwrapped(new.x.dtype)
    m, n = problem.A.shape
    by_pull, by_steps = pull.new_empty(pull.shape), carried.new_zeros(len(pull), 3)
    call = gamp_call(layer, new, problem)
    adopt(call, layer, carried)
    call.set(factor=factor, carried=carried, pull=pull, operand=by_pull, by_steps=by_steps)
    call.set(detaches=bool(layer.detach_estimates), before=_fields(old), by=_fields(by))
    call.set(product=adjoint(by.q.view(-1, m)))
    call.run("gamp_denoise_backward", 8 * n)
    call.set(product=forward(by_pull))
    call.run("gamp_measure_backward", 2 * m)
    return by_steps.sum(0)


def _fields(state: Any) -> dict[str, Any]:
    """The `State` of interface.h."""
    memory, progress = state.memory, state.progress
    return {
        **dict(zip(("x", "x_var", "q", "q_var"), state, strict=False)),
        "prior": passes.named_mixture(leaves(state.prior)),
        **state.channel._asdict(),
        **dict(zip(("s", "precision", "mean"), memory, strict=True)),
        **{name: getattr(progress, name) for name in ("change", "damping", "power")},
    }
