"""Stacks of layers that differ: the checks that they are compatible, and the hand-over between
them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch

from torchamp._numerics.modules import are_alike
from torchamp._posing.problem import Problem
from torchamp._posing.scale import Anchor, are_unit_free
from torchamp.layers._base import Layer
from torchamp.layers._ep import EPLayer
from torchamp.layers._gamp import GAMPLayer
from torchamp.layers._gvamp import GVAMPLayer
from torchamp.layers._mean_removal import MeanRemovalLayer
from torchamp.layers._state import State

# By the names that checkpoints use. A class comes before any that it inherits from.
METHODS: dict[str, type[Layer]] = {
    "mean-removal": MeanRemovalLayer,
    "gamp": GAMPLayer,
    "gvamp": GVAMPLayer,
    "ep": EPLayer,
}


def method_of(layer: Layer) -> str:
    """The name of the built-in layer that this one is or inherits from, or else of its class."""
    names = (name for name, kind in METHODS.items() if isinstance(layer, kind))
    return next(names, type(layer).__name__)


def check_stack(layers: Sequence[Any]) -> None:
    """Raise an error unless each of `layers` can continue from the state of the one before."""
    for place, layer in enumerate(layers):
        if not isinstance(layer, Layer):
            raise TypeError(
                f"Layer {place} is {layer!r}. Give instances of GAMPLayer, GVAMPLayer or EPLayer, "
                f"or of your subclasses of them."
            )
    for place, (last, layer) in enumerate(pairwise(layers), 1):
        if not are_alike(last.channel, layer.channel):
            raise ValueError(
                f"Layer {place} has another channel than the one before, but they see the same "
                f"measurements. Make one channel, and pass it to every layer."
            )
        if (last.anchor is Anchor.NOTHING) != (layer.anchor is Anchor.NOTHING):
            raise ValueError(
                f"The prior of only one of layers {place - 1} and {place} fixes the scale of x, "
                f"which signs do not. Hold the variances in all of the priors, or in none."
            )
        has_other_unknowns = any(
            each.in_basis or isinstance(each, MeanRemovalLayer) for each in (last, layer)
        )
        if last.prior.is_real != layer.prior.is_real:
            raise ValueError(
                f"The prior of only one of layers {place - 1} and {place} is for real signals "
                f"alone, as NonNegative is. Give all layers such priors, or none."
            )
        if has_other_unknowns and not (
            _share_messages(last, layer) and last.in_basis == layer.in_basis
        ):
            raise ValueError(
                f"Layers {place - 1} and {place} solve for different unknowns, as one works in its "
                f"prior's basis or removes A's mean. Give them the same method and kind of prior."
            )


def hand_over(
    state: State, problem: Problem, posed: Problem, last: Layer, layer: Layer
) -> tuple[State, Problem]:
    """Convert the `state` that `last` left into one for `layer`. `posed` is the problem before any
    method prepared it.

    The estimates of one prior mean nothing to a different prior, which therefore begins at its own
    starting values.
    """
    prior = layer.prior
    if not are_alike(last.prior, prior):
        is_set = prior.power is not None and not prior.scale_free
        power = torch.ones_like(problem.power) * cast(Any, prior.power) if is_set else problem.power
        state = state._replace(prior=problem.for_these(prior.start, state.x, power))
    return (state, problem) if _share_messages(last, layer) else layer.resume(state, posed)


def are_all_unit_free(layers: Sequence[Layer]) -> bool:
    """Whether x may be put in any unit for these layers and their parts."""
    return all(
        layer.anchor is Anchor.MEASUREMENTS and are_unit_free(layer, layer.prior, layer.channel)
        for layer in layers
    )


def _share_messages(last: Layer, layer: Layer) -> bool:
    return (method_of(last), last.per_entry) == (method_of(layer), layer.per_entry)
