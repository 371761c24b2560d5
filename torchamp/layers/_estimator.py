"""A small network in place of the EM step on the prior and the Newton step on the noise."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY
from torchamp.priors import Prior

_LEVELS = (-1.0, 0.5, 1.3, 2.0, 2.8, 4.0, 6.0, 8.0)  # of log(|r|²/τr), above which entries count
_WIDTH = 32
_LONGEST_PRIOR_STEP, _LONGEST_NOISE_STEP = 4.0, 2.0  # in the logarithm of an estimate


class Estimator(nn.Module):
    """Two perceptrons over averages of r and of s, so that the weights fit any M and N.

    All inputs are ratios, so they fit any units too. The first moves the prior's starting values,
    through the shifts that `learn="init"` trains. The second multiplies the noise variance.
    Untrained, they leave the shape of the prior and the noise where they start.
    """

    def __init__(self, prior: Prior) -> None:
        super().__init__()
        self.shapes = {name: tuple(zeros.shape) for name, zeros in prior.start_offsets().items()}
        outputs = sum(map(math.prod, self.shapes.values()))
        self.of_prior = _Perceptron(len(_LEVELS) + 2, outputs) if outputs else None
        self.of_noise = _Perceptron(6, 1)

    def fit_prior(self, prior: Prior, r: Tensor, r_var: Tensor) -> Any:
        """The prior's estimates, from the share of the entries above each of a few levels."""
        n, usual, energy = r.shape[-1], r_var.mean(-1, keepdim=True), abs2(r)
        power = (energy.mean(-1, keepdim=True) - usual).maximum(usual / n**0.5)
        start = prior.start(
            r, power if prior.scale_free else torch.full_like(power, prior.power or 1)
        )
        if self.of_prior is None:
            return start
        height = (energy / r_var + 1e-3).log()
        shares = [(2 * (height - level)).sigmoid().mean(-1, keepdim=True) for level in _LEVELS]
        logs = (torch.cat(shares, -1) + 0.5 / n).log() / 2 + 1.5
        inputs = torch.cat([logs, (power / usual).log() / 2, _size(n, power)], -1)
        steps = _bounded(self.of_prior(inputs), _LONGEST_PRIOR_STEP)
        parts = steps.split(list(map(math.prod, self.shapes.values())), -1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        shifts = {name: part.reshape(*r.shape[:-1], *shape) for (name, shape), part in pairs}
        return prior.move_start(start, shifts)

    def fit_noise(self, s: Tensor, s_var: Tensor, q_var: Tensor, noise_var: Tensor) -> Tensor:
        """The next noise variance (...), from how the squared slope compares with its curvature."""
        count, usual = 2 * half_dimension(s) * s.shape[-1], q_var.reciprocal().mean(-1).reciprocal()
        var, energy, curvature = usual + noise_var, abs2(s), s_var.mean(-1).abs() + TINY
        information = curvature * var  # 1 for analogue values, and less the coarser they are
        excess = energy.mean(-1) / curvature - 1
        tails = ((energy / curvature[..., None]).square().mean(-1) * information + 0.1).log()
        inputs = [
            (3 * excess).asinh(),
            (excess * (count * information + 1).sqrt() / 3).asinh(),
            (information + 1e-3).log() + 1,
            (noise_var / usual + 1e-4).log() / 2,
            tails,
            _size(count, var),
        ]
        step = _bounded(self.of_noise(torch.stack(inputs, -1)), _LONGEST_NOISE_STEP)
        return noise_var * step[..., 0].exp()


class _Perceptron(nn.Module):
    """Two hidden layers. The weights are of order 1 and are scaled where they are used, so that
    they train at the same rate as the damping."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        shapes = list(pairwise((inputs, _WIDTH, _WIDTH, outputs)))
        drawn = [torch.randn(shape) for shape in shapes[:-1]]
        self.weights = nn.ParameterList([*drawn, torch.zeros(shapes[-1])])
        self.biases = nn.ParameterList(torch.zeros(width) for _, width in shapes)

    def forward(self, values: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = nn.functional.silu(values) if depth else values
            values = (values @ weight.to(values) + bias.to(values)) / len(weight) ** 0.5
        return values


def _size(count: float, like: Tensor) -> Tensor:
    """A feature in (−1, 1) for the number of values in an average, which says how reliable it
    is."""
    return torch.full_like(like, (count / (count + 256)) * 2 - 1)


def _bounded(step: Tensor, longest: float) -> Tensor:
    return longest * (step / longest).tanh()
