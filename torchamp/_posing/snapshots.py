"""Snapshots that share a support, as one long signal whose entries form groups."""

import torch

from torchamp._numerics.complex import abs2
from torchamp._posing.entry import Given
from torchamp._posing.scale import Anchor
from torchamp._solution import Solution
from torchamp.channels import Channel
from torchamp.operators import Kronecker
from torchamp.operators._simple import Identity
from torchamp.priors import Groups, Prior
from torchamp.priors._em import Mixture
from torchamp.priors._symbols import Decisions


def join_snapshots(given: Given, prior: Prior | None) -> tuple[Given, Prior]:
    """The problem with the last two axes of y as one, and by default a group for each column."""
    y, A, taken = given.y, given.A, given.taken
    if y.ndim < 2 or y.shape[-2] == 0 or len(A.shape) > 2:
        raise ValueError(
            f"With snapshots=True, y must be (..., snapshots, M) and A one matrix (M, N), but they "
            f"are {tuple(y.shape)} and {A.shape}."
        )
    count = y.shape[-2]
    if prior is None:
        prior = Groups(torch.arange(A.shape[-1], device=A.device))
    if type(prior) is Groups and len(prior.members) == A.shape[-1]:
        prior = Groups(prior.members.repeat(count))
    return given._replace(
        y=y.flatten(-2),
        A=Kronecker(Identity((count, count), given.size.dtype, A.device), A),
        size=given.size * count**0.5,
        taken=None if taken is None else taken.expand(y.shape).flatten(-2),
        sigma=None if given.sigma is None else given.sigma.flatten(-2),
        pool=given.pool and y.shape[:-2].numel() > 1,
        snapshots=count,
    ), prior


def join_start(start: Solution) -> Solution:
    """The inverse of `split_snapshots`."""
    if start.x.ndim == start.status.ndim + 1:
        raise ValueError("With snapshots=True, start must come from such a call too.")
    return start._replace(x=start.x.flatten(-2), x_var=start.x_var.flatten(-2))


def split_snapshots(solution: Solution, n: int, prior: Prior, channel: Channel) -> Solution:
    """The solution with an axis for the snapshots in `x` and `x_var`.

    Signs do not weigh one snapshot against another, so then each is given unit norm.
    """
    count = solution.x.shape[-1] // n
    x, x_var = (part.unflatten(-1, (count, n)) for part in solution[:2])
    if isinstance(found := solution.prior, Decisions):
        chances = (part.unflatten(-2, (count, n)) for part in found[1:])
        solution = solution._replace(prior=Decisions(found.shares, *chances))
    if Anchor.of(prior, channel) is not Anchor.NOTHING:
        return solution._replace(x=x, x_var=x_var)
    energy = (abs2(x) + x_var).sum(-1, keepdim=True)
    if isinstance(found := solution.prior, Mixture):
        found = found._replace(means=found.means * count**0.5, variances=found.variances * count)
    noise = channel.rescale(solution.channel, torch.full_like(energy[..., 0, :], count**0.5))
    return solution._replace(x=x / energy.sqrt(), x_var=x_var / energy, prior=found, channel=noise)
