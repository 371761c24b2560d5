"""The two parameter groups, their learning-rate schedules, and the Muon optimiser."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.optim import Adam

from torchamp._network import UnrolledAMP
from torchamp.priors import Denoiser

_WARM_UP = 0.02  # the fraction of the pre-training steps over which the learning rate rises
_FINE_TUNING = 0.02  # the factor on a pre-trained denoiser's learning rate inside the network
_MOMENTUM = 0.95
_ADAM_UPDATE_RMS = 0.2  # the typical rms of Adam's update, to which Muon's is scaled
_DEFAULT_PRETRAINING_STEPS = 10_000  # for a run whose number of steps is unlimited


def denoisers(network: UnrolledAMP) -> list[Denoiser]:
    """The distinct priors of the layers that are denoisers."""
    return [part for part in network.modules() if isinstance(part, Denoiser)]


def parameter_groups(network: UnrolledAMP) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """Split the parameters into two groups: all others, and the trainable weights of a denoiser.

    The first holds the damping and the starting values, which are of order 1 and so take a much
    higher learning rate.
    """
    is_trained = isinstance(network.prior, Denoiser)
    weights = dict.fromkeys(w for each in denoisers(network) for w in each.parameters())
    own = [weight for weight in weights if weight.requires_grad and is_trained]
    taken = set(map(id, own))
    return [weight for weight in network.parameters() if id(weight) not in taken], own


def regroup(state: dict[str, Any], network: UnrolledAMP) -> None:
    """Convert the `state` of an optimiser with one group to the two `parameter_groups`."""
    (whole,) = state["param_groups"]
    numbers = dict(zip(map(id, network.parameters()), whole["params"], strict=True))
    parts = [[numbers[id(weight)] for weight in group] for group in parameter_groups(network)]
    state["param_groups"] = [whole | {"params": part} for part in parts]


class Rates(NamedTuple):
    """The learning-rate schedule.

    The denoiser is pre-trained until `first_joint_step`, and then the whole network is trained. In
    each stage the rates fall to zero along a cosine. They are computed from the step number and
    hold no state, so a resumed run follows any changed settings.
    """

    layers: float
    denoiser: float
    first_joint_step: int
    steps: float

    @classmethod
    def of(cls, layers: float, denoiser: float, steps: float, alone: float) -> Self:
        if not 0 < steps < math.inf:  # Lightning's -1 means no end
            return cls(layers, denoiser, _DEFAULT_PRETRAINING_STEPS if alone else 0, math.inf)
        return cls(layers, denoiser, int(alone * steps), steps)

    def at(self, step: int) -> tuple[float, float]:
        """The learning rates of the two `parameter_groups` at this step."""
        first = self.first_joint_step
        if step < first:
            warm = min((step + 1) / (_WARM_UP * first), 1)
            return 0.0, self.denoiser * warm * _cosine(step / first)
        left = _cosine((step - first) / max(self.steps - first, 1))
        return self.layers * left, self.denoiser * left * (_FINE_TUNING if first else 1)


def _cosine(progress: float) -> float:
    return math.cos(math.pi / 2 * progress) ** 2


class Muon(Adam):
    """Adam, except that a U-Net's convolution kernels step along their orthogonalised momentum.

    That is Muon (Jordan et al., 2024). Its steps are scaled to the size of Adam's (Liu et al.,
    2025), so one learning rate serves both. It applies to the parameter groups whose entry
    `orthogonal` is true.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"] if group.get("orthogonal") else ():
                if weight.ndim > 1 and weight.grad is not None and not weight.is_complex():
                    self._muon_step(weight, weight.grad, group["lr"])
                    weight.grad = None  # so that Adam passes over it
        super().step()
        return loss

    @torch.no_grad()
    def _muon_step(self, weight: Tensor, gradient: Tensor, rate: float) -> None:
        if not (state := self.state[weight]):  # Adam expects a `step` in any state that it loads
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        momentum = state["momentum"]
        nesterov = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
        size = _ADAM_UPDATE_RMS * max(nesterov.shape) ** 0.5
        weight.sub_(_orthogonalised(nesterov).reshape(weight.shape), alpha=rate * size)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Newton–Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    # The five steps and the quintic's coefficients are those of Jordan et al.
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=3.4445)
    return matrix


def own_weights(network: UnrolledAMP) -> list[Tensor]:
    """The weights that a variant's layers have besides those of every layer."""
    usual = "prior", "channel", "damping", "update_damping", "estimator"
    named = (entry for layer in network.layers for entry in layer.named_parameters())
    return [weight for name, weight in named if name.partition(".")[0] not in usual]
