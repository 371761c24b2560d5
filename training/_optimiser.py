"""The two groups of weights, and the learning rate of each at each step."""

import math
from typing import Any, NamedTuple, Self

from torch import nn

from torchamp._network import UnrolledAMP
from torchamp.priors import Denoiser

_WARM_UP = 0.02  # the share of the steps alone in which the rate rises
_TUNING = 0.02  # the share of its rate at which a denoiser goes on inside the network
_ENDLESS_ALONE = 10_000  # steps, in a run that has no last one


def groups(network: UnrolledAMP) -> tuple[list[nn.Parameter], list[nn.Parameter]]:
    """The damping and the starting values, which are of order 1, and a denoiser's weights."""
    prior = network.prior
    own = [w for w in prior.parameters() if w.requires_grad] if isinstance(prior, Denoiser) else []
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
