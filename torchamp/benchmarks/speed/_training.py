"""The time of a training step relative to its matrix products, and the memory that it keeps."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchamp._kernels.library import switched_off
from torchamp._methods import timed
from torchamp._network import UnrolledAMP
from torchamp._numerics.products import multiply
from torchamp.benchmarks._harness import Options, Row
from torchamp.benchmarks.speed._problems import Experiment, draw
from torchamp.layers import GAMPLayer

DEPTH = 10
_LEARNED = "damping", "init"


class _SoftThreshold(GAMPLayer):
    """A variant with its own `denoise`, whose other steps keep their kernels."""

    def __init__(self) -> None:
        super().__init__(damping=0.9, learn_damping=True)
        self.threshold = nn.Parameter(torch.ones(()))

    def update_prior(self, r: Tensor, r_var: Tensor, estimates: Any) -> Any:
        return estimates

    def denoise(self, r: Tensor, r_var: Tensor, estimates: Any) -> tuple[Tensor, Tensor]:
        x = _shrunk(r, self.threshold * r_var.sqrt())
        return x, r_var * (x != 0)


class _LAMP(nn.Module):
    """Learned AMP (Borgerding, Schniter and Rangan, 2017), with a threshold and a gain for each
    layer. It has no channel and estimates nothing, so it is about the least that a layer costs."""

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.ones(DEPTH, 2))

    def forward(self, y: Tensor, A: Tensor) -> tuple[Tensor]:
        m, n = A.shape
        A = A * (n**0.5 / A.norm())
        x, residual = y.new_zeros(len(y), n), y
        for threshold, gain in self.weights:
            noise = residual.norm(dim=-1, keepdim=True) / m**0.5
            x = gain * _shrunk(x + multiply(residual, A.mT), threshold * noise)
            residual = y - multiply(x, A) + (x != 0).sum(-1, keepdim=True) / m * residual
        return (x,)


def _shrunk(r: Tensor, threshold: Tensor) -> Tensor:
    return r.sign() * (r.abs() - threshold).relu()


NETWORKS: dict[str, Callable[[], nn.Module]] = {
    "detach_estimates": lambda: UnrolledAMP(
        DEPTH, damping=0.9, learn=_LEARNED, detach_estimates=True
    ),
    "exact gradient": lambda: UnrolledAMP(DEPTH, damping=0.9, learn=_LEARNED),
    "own denoiser": lambda: UnrolledAMP.from_layers(_SoftThreshold() for _ in range(DEPTH)),
    "LAMP": _LAMP,
}
# The batch and N as multiples of the experiment's, and M/N.
SIZES = {"small": (1 / 8, 0.256, 3), "medium": (1 / 2, 0.256, 3), "large": (1, 1, 2)}
CASES = {f"{name}, {size}": (name, size) for name in NETWORKS for size in SIZES}


def measure(name: str, size: str, experiment: Experiment, options: Options) -> Iterator[Row]:
    """A row for each repeat, which times a step, and then four products for each of its layers."""
    device, (batch, n, ratio) = options.device, SIZES[size]
    batch, n = max(round(batch * experiment.batch), 1), max(round(n * experiment.size), 16)
    y, A, x, _ = draw((options.seed,), n, ratio, batch, device, noise=0.001)
    network, saved = NETWORKS[name]().to(device), {}

    def step() -> None:
        (network(y, A)[0] - x).square().sum().backward()

    def products(product: Callable[[Tensor, Tensor], Tensor]) -> float:
        return timed(lambda: [product(product(x, A), A.mT) for _ in range(2 * DEPTH)], device)[1]

    def keep(tensor: Tensor) -> Tensor:
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    facts: Row = {"batch": batch, "shape": f"{len(A)} × {n}"}
    for prefix, context in ("torch_", switched_off()), ("", nullcontext()):
        with context:
            with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
                step()
            size_of_array = batch * sum(A.shape) * A.element_size()
            facts[f"{prefix}arrays"] = sum(map(len, saved.values())) / size_of_array / DEPTH
            saved.clear()
            facts[f"{prefix}seconds"] = timed(step, device)[1]
    for _ in range(max(experiment.repeats // 3, 2)):
        yield facts | {
            "seconds": timed(step, device)[1],
            "matmul_seconds": products(lambda x, A: torch.matmul(x, A.mT)),
            "kernel_seconds": products(multiply),
        }
