"""A quantiser with any number of bins."""

import itertools
import math
import reprlib
from typing import Any

import torch
from torch import Tensor

from torchamp._numerics.complex import interleave
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.normal import interval
from torchamp._simulation import quantize
from torchamp.channels._base import Channel, Observed, Score, newton_step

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

    def __init__(self, edges: Any, *, noise_var: float | None = None, fixed: bool = False) -> None:
        super().__init__(noise_var=noise_var, fixed=fixed)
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

    def measure(self, u: Tensor) -> Tensor:
        return quantize(u, torch.tensor(self.edges, dtype=torch.float64))

    def observe(self, y: Tensor, unit: Tensor) -> Observed:
        if y.is_complex():
            parts = self.observe(y.real, unit), self.observe(y.imag, unit)
            return tuple(torch.complex(i, q) for i, q in zip(*parts, strict=True))
        # An open bin gets a far edge that is huge but finite, so no infinity meets a gradient.
        edges, last, huge = y.new_tensor(self.edges), len(self.edges), torch.finfo(y.dtype).max / 8
        lower = (edges[(y - 1).long().clamp(0, last - 1)] / unit).masked_fill(y == 0, -huge)
        upper = (edges[y.long().clamp(0, last - 1)] / unit).masked_fill(y == last, huge)
        return lower.clamp(-huge, huge), upper.clamp(-huge, huge)

    def score(self, observed: Observed, q: Tensor, std: Tensor) -> Score:
        lower, upper = observed
        above, below = lower - q, q - upper
        upward = (above - below).detach().sign().clamp(min=0)  # otherwise the bin is reflected
        near = torch.lerp(below, above, upward).maximum(-_FAR * std) / std
        slope, *rest = interval(near, (upper - lower).minimum(2 * _FAR * std) / std)
        return Score((2 * upward - 1) * slope, *rest)

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [f"edges={reprlib.repr(self.edges)}", super().extra_repr()]))

    def guess(self, observed: Observed, unit: Tensor, row_sums: Tensor) -> tuple[Tensor, Tensor]:
        """Two Newton steps from the edges nearest zero: a wide bin's other edge means nothing."""
        lower, upper = observed
        finest = min(abs(edge) for edge in self.edges if edge) / unit
        var = (
            lower.maximum(-upper).clamp(min=0).square().mean(-1, keepdim=True) + finest.square() / 4
        )
        for _ in range(2):
            var = var + newton_step(self.score(observed, torch.zeros_like(lower), var.sqrt()), var)
        return torch.zeros_like(var), var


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
