"""How a network is scored on a batch, and the summary of those scores."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchamp._held_out import HeldOut, hide
from torchamp._numerics.statistics import interval
from torchamp._simulation import snr_db
from torchamp._solution import Solution
from torchamp.channels import Channel

from ._batches import Problems, check_signals

Scorer = Callable[[Solution], Tensor]  # gives a score (B,) in dB


def by_snr(problems: Problems, channel: Channel) -> tuple[dict[str, Any], Scorer]:
    """A network's arguments, and the function that scores its solution by the true signals."""
    y, A, x, options = problems
    assert x is not None
    check_signals(x)
    unit_norm = not channel.carries_scale
    return {"y": y, "A": A, **options}, lambda found: snr_db(found.x, x, unit_norm=unit_norm)


def by_splitting(
    problems: Problems, channel: Channel, share: float, generator: Generator
) -> tuple[dict[str, Any], Scorer]:
    """The same, with a `share` of each signal's rows hidden from the network to score it by."""
    y, A, _, options = problems
    held_out = HeldOut.of(y, A, channel, lambda taken: hide(taken, share, generator), **options)
    return {"y": y, "A": A, **options, "mask": held_out.shown}, held_out.score_db


def of_all_ranks(scores: list[Any]) -> list[Any]:
    parts: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(parts, scores)
    return [batch for part in parts for batch in part]


def summary(
    scores: Sequence[tuple[str, Tensor]], are_batches_groups: bool
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The figures to log, and each network's mean score by layer.

    Args:
        scores: For each batch, the name of its score and its values (networks, layers, signals).
        are_batches_groups: Whether each batch has a random matrix, which its signals share.
    """
    names, batches = zip(*scores, strict=True)
    if len(set(names)) > 1:
        raise ValueError("Only some of the batches have x. Give it to all items, or to none.")
    values = torch.cat(batches, -1)
    curves = dict(zip(("trained", "untrained", "built_in"), values.mean(-1).tolist(), strict=True))
    groups = [k for k, batch in enumerate(batches) for _ in range(batch.shape[-1])]
    gains = (values[0, -1] - values[2, -1]).tolist()
    gain, margin = interval(gains, groups if are_batches_groups else None)
    figures = {f"{kind}_{names[0]}".removeprefix("trained_"): curves[kind][-1] for kind in curves}
    figures |= {"gain_db": gain, "gain_margin_db": math.inf if margin is None else margin}
    return figures | {"loss": -curves["trained"][-1]}, curves
