"""The two groups of weights, the learning rate of each at each step, and their optimiser."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.optim import Adam

from torchamp._network import UnrolledAMP
from torchamp.priors import Denoiser

_WARM_UP = 0.02  # the share of the steps alone in which the rate rises
_TUNING = 0.02  # the share of its rate at which a denoiser goes on inside the network
_MOMENTUM = 0.95
_ENDLESS_ALONE = 10_000  # steps, in a run that has no last one


def denoisers(network: UnrolledAMP) -> list[Denoiser]:
    """The distinct priors of the layers that are denoisers."""
    return [part for part in network.modules() if isinstance(part, Denoiser)]


def groups(network: UnrolledAMP) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """The damping and the starting values, which are of order 1, and a denoiser's weights."""
    is_trained = isinstance(network.prior, Denoiser)
    weights = dict.fromkeys(w for each in denoisers(network) for w in each.parameters())
    own = [weight for weight in weights if weight.requires_grad and is_trained]
    taken = set(map(id, own))
    return [weight for weight in network.parameters() if id(weight) not in taken], own


def regroup(state: dict[str, Any], network: UnrolledAMP) -> None:
    """Split the `state` of an optimiser that held all weights in one group."""
    (whole,) = state["param_groups"]
    numbers = dict(zip(map(id, network.parameters()), whole["params"], strict=True))
    parts = [[numbers[id(weight)] for weight in group] for group in groups(network)]
    state["param_groups"] = [whole | {"params": part} for part in parts]


class Rates(NamedTuple):
    """Each stage's rates fall to zero along a cosine. They depend on the step alone, so a resumed
    run follows its present settings."""

    layers: float
    denoiser: float
    first_joint_step: int
    steps: float

    @classmethod
    def of(cls, layers: float, denoiser: float, steps: float, alone: float) -> Self:
        if not 0 < steps < math.inf:  # Lightning's -1 means no end
            return cls(layers, denoiser, _ENDLESS_ALONE if alone else 0, math.inf)
        return cls(layers, denoiser, int(alone * steps), steps)

    def at(self, step: int) -> tuple[float, float]:
        """The rates of the two `groups`."""
        first = self.first_joint_step
        if step < first:
            warm = min((step + 1) / (_WARM_UP * first), 1)
            return 0.0, self.denoiser * warm * _cosine(step / first)
        left = _cosine((step - first) / max(self.steps - first, 1))
        return self.layers * left, self.denoiser * left * (_TUNING if first else 1)


def _cosine(progress: float) -> float:
    return math.cos(math.pi / 2 * progress) ** 2


class Muon(Adam):
    """Adam, but a U-Net's kernels step along their orthogonalised momentum.

    That is Muon (Jordan et al., 2024). Its steps are scaled to the size of Adam's (Liu et al.,
    2025), so one rate serves both. A group takes part if its entry `orthogonal` is true.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"] if group.get("orthogonal") else ():
                if weight.ndim > 1 and weight.grad is not None and not weight.is_complex():
                    self._turn(weight, weight.grad, group["lr"])
                    weight.grad = None  # so that Adam passes over it
        super().step()
        return loss

    @torch.no_grad()
    def _turn(self, weight: Tensor, gradient: Tensor, rate: float) -> None:
        if not (state := self.state[weight]):  # Adam expects a `step` in any state that it loads
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        momentum = state["momentum"]
        ahead = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
        size = 0.2 * max(ahead.shape) ** 0.5
        weight.sub_(_orthogonalised(ahead).reshape(weight.shape), alpha=rate * size)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Newton–Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        bend = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, bend, matrix, beta=3.4445)
    return matrix
