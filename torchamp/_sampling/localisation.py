"""Draws under any prior, from its denoiser alone, by stochastic localisation.

Each draw imagines ever more precise looks at x, and simulates each from the posterior given the
measurements and the looks so far. That posterior comes from the layer that found the answer, which
goes on iterating with the looks added to r. With a diffusion model as the prior, this is its
reverse process (Montanari, 2023).
"""

import copy

from torch import Tensor

from torchamp._kernels.library import switched_off
from torchamp._sampling.draws import Random
from torchamp.layers import Layer, Problem, State

_STEPS, _ITERATIONS = 15, 2  # the looks, and the iterations after each
# The precision of the looks rises between these multiples of that of the answer.
_FAINTEST, _SHARPEST = 0.05, 50.0


def localised(
    layer: Layer, state: State, problem: Problem, n: int, count: int, random: Random
) -> State:
    """The layer's `state` for each of `count` draws, which is their first axis. x has n entries."""
    state, problem = problem.map(lambda t: t.expand(count, *t.shape).contiguous(), state)
    unit = 1 / (state.x_var.mean(-1, keepdim=True) + problem.floor(state.progress.power))
    weighted, precision, original = 0, 0 * unit, layer.denoise

    def denoise(r: Tensor, r_var: Tensor, estimates: object) -> tuple[Tensor, Tensor]:
        var = 1 / (1 / r_var + precision)
        return original((r / r_var + weighted) * var, var, estimates)

    layer = copy.copy(layer)
    vars(layer).update(denoise=denoise, estimate=False)
    for k in range(_STEPS):
        gain = unit * _FAINTEST * (_SHARPEST / _FAINTEST) ** (k / (_STEPS - 1)) - precision
        x, x_var = (each[..., :n] for each in state[:2])
        look = x + (x_var + 1 / gain).sqrt() * random.normal(x, *x.shape)
        weighted, precision = weighted + gain * look, precision + gain
        with switched_off():
            for _ in range(_ITERATIONS):
                state = layer(state, problem)
    return state
