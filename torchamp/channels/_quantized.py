"""A quantiser with any number of bins."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchamp._tensors import as_tensor, interleave
from torchamp.channels._base import Channel, Observed, Score
from torchamp.channels._normal import interval

_FAR = 30.0  # deviations from which an edge has no effect, even in float64


class Quantized(Channel):
    """y is the number, from 0, of the bin that holds z + w; if complex, I's plus 1j times Q's.

    Args:
        edges: The inner edges, increasing and in the units of A·x: 2ᵇ − 1 of them for b bits.
            The outer bins are open. A leading −inf or a trailing +inf only says so, and adds
            no bin.
        noise_var: Where the estimate of the variance of w starts.
        fixed: Hold `noise_var` instead of estimating it.

    Example:
        >>> Quantized([-0.5, 0.0, 0.5]).levels
        4
    """

    def __init__(self, edges: Any, noise_var: float | None = None, *, fixed: bool = False) -> None:
        super().__init__(noise_var, fixed=fixed)
        self.edges = _inner_edges(edges)
        self.levels = len(self.edges) + 1
        self.carries_scale = self.edges != (0.0,)

    def check(self, y: Tensor) -> None:
        y = interleave(y) if y.is_complex() else y
        if not (valid := (y >= 0) & (y < self.levels) & (y == y.round())).all():
            raise ValueError(
                f"y must hold bin numbers from 0 to {len(self.edges)}, but it holds "
                f"{y[~valid][0]:g}. Subtract 1 if the bins count from 1; turn analogue values or "
                f"output levels into bin numbers with torch.bucketize(y, edges)."
            )

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        if y.is_complex():
            parts = self.observe(y.real, unit), self.observe(y.imag, unit)
            return tuple(torch.complex(i, q) for i, q in zip(*parts, strict=True))
        # A bin is its centre, its half-width, and −1 or +1 if it is open below or above. An open
        # bin has its one edge for a centre, so no infinity ever meets a gradient.
        bins = [
            (self.edges[0], 0.0, -1.0),
            *(((a + b) / 2, (b - a) / 2, 0.0) for a, b in itertools.pairwise(self.edges)),
            (self.edges[-1], 0.0, 1.0),
        ]
        numbers = y.long().clamp(0, len(self.edges))
        centre, half, opening = (column[numbers] for column in y.new_tensor(bins).unbind(-1))
        return centre / unit, half / unit, opening

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        centre, half, opening = observed
        offset, half, is_open = (centre - q) / std, half / std, opening.abs()
        # Reflect each bin to the positive side of q.
        side = torch.lerp(2 * offset.detach().sign().clamp(min=0) - 1, opening, is_open)
        near = (side * offset - half).clamp(min=-_FAR)
        width = (2 * half + 2 * _FAR * is_open).clamp(max=2 * _FAR)
        score = interval(near, width)
        return score._replace(slope=side * score.slope)


def _inner_edges(edges: Any) -> tuple[float, ...]:
    given = as_tensor(edges, "edges")
    if given.ndim != 1 or given.is_complex():
        raise ValueError("edges must be one list of real numbers, which I and Q share.")
    values = [float(edge) for edge in given.tolist()]
    inner = tuple(edge for edge in values if not math.isinf(edge))
    if not inner or any(math.isnan(edge) for edge in inner):
        raise ValueError(f"edges must have at least one finite edge and no NaN, not {values}.")
    if any(a >= b for a, b in itertools.pairwise(values)):
        raise ValueError(f"edges must be strictly increasing: sort {values} and drop repeats.")
    return inner
