"""Snapshots that share a support, as one long signal whose entries form groups."""

import torch

from torchamp._numerics.trees import map_tensors
from torchamp._posing.given import Given
from torchamp._posing.scale import Anchor, normalised
from torchamp._solution import Outcome, Solution
from torchamp.channels import Channel
from torchamp.operators import Kronecker
from torchamp.operators._simple import Identity
from torchamp.priors import Groups, Prior
from torchamp.priors._em import Mixture
from torchamp.priors._symbols import Decisions


def join_snapshots(given: Given, prior: Prior | None) -> tuple[Given, Prior]:
    """The problem with the last two axes of y as one, and by default a group for each column."""
    y, A, precision, sigma, columns = (
        given.y,
        given.A,
        given.precision,
        given.sigma,
        given.covariates,
    )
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
    if precision is not None and sigma is not None:  # one deviation must serve all the snapshots
        least = sigma.amin(-2, keepdim=True)
        precision, sigma = precision * (least / sigma).square(), least[..., 0]
    if columns is not None:  # each snapshot has coefficients of its own
        own = torch.eye(count, device=A.device)[:, None, :, None] * columns[..., None, :]
        columns = own.flatten(-2).flatten(-3, -2)
    return given._replace(
        y=y.flatten(-2),
        A=Kronecker(Identity((count, count), given.size.dtype, A.device), A),
        size=given.size * count**0.5,
        precision=None if precision is None else precision.flatten(-2),
        sigma=sigma,
        covariates=columns,
        pool=given.pool and y.shape[:-2].numel() > 1,
        snapshots=count,
    ), prior


def join_start(start: Solution) -> Solution:
    """The inverse of `split_snapshots`."""
    if start.x.ndim == start.status.ndim + 1:
        raise ValueError("With snapshots=True, start must come from such a call too.")
    return start._replace(x=start.x.flatten(-2), x_var=start.x_var.flatten(-2))


def split_snapshots(solution: Outcome, n: int, prior: Prior, channel: Channel) -> Outcome:
    """The solution with an axis for the snapshots in `x`, `x_var` and the coefficients.

    Signs do not weigh one snapshot against another, so then each is given unit norm.
    """
    count = solution.x.shape[-1] // n
    own = solution.x, solution.x_var, solution.coefficients
    x, x_var, coefficients = map_tensors(
        lambda t: t.unflatten(-1, (count, t.shape[-1] // count)), own
    )
    solution = solution._replace(x=x, x_var=x_var, coefficients=coefficients)
    if isinstance(found := solution.prior, Decisions):
        chances = (part.unflatten(-2, (count, n)) for part in found[1:])
        solution = solution._replace(prior=Decisions(found.shares, *chances))
    if Anchor.of(prior, channel) is not Anchor.NOTHING:
        return solution
    if isinstance(found := solution.prior, Mixture):
        found = found._replace(means=found.means * count**0.5, variances=found.variances * count)
    noise = channel.rescale(solution.channel, torch.full_like(x_var[..., 0, :1], count**0.5))
    return normalised(solution._replace(prior=found, channel=noise), channel, pool=True)[0]
