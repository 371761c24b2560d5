"""The gradient of a quantiser's codes.

A small change in a value or in an edge moves a few measurements into the next bin. The effect of a
move up differs from that of a move down, yet each code has only one gradient. So the measurements
take turns, in a pattern that both the quantiser and the solver know: half look up, half look down,
and each counts twice.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.tensors import TINY


def neighbour(bins: Tensor, last: int) -> Tensor:
    """The bin (..., M) to which each measurement looks. An open bin has only one neighbour."""
    signals = torch.arange(bins.shape[:-1].numel(), device=bins.device).view(*bins.shape[:-1], 1)
    turn = (signals + torch.arange(bins.shape[-1], device=bins.device)) % 2
    return (bins + 2 * turn - 1).masked_fill(bins == 0, 1).masked_fill(bins == last, last - 1)


def chance_of_crossing(
    u: Tensor, bins: Tensor, edges: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """Each value's `neighbour`, and zeros whose gradient is that of the chance of a move there, if
    the edge between had triangular jitter of this `reach`."""
    last = edges.shape[-1]
    other = neighbour(bins, last)
    widths = pad(edges.detach().diff(), (1, 1), value=torch.inf)
    edge, room = (
        table.expand(*u.shape, last).gather(-1, bins.minimum(other)[..., None])[..., 0]
        for table in (edges, widths[..., 1:].minimum(widths[..., :-1]))
    )
    reach, past = room.minimum(reach) + TINY**0.5, (u - edge) * (other - bins)
    density = (1 + past.detach() / reach).relu() / reach
    return other, density * (past - past.detach()) * (1 + ((bins > 0) & (bins < last)))
