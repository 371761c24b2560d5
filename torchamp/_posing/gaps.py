"""Leave out the measurements that were not taken, and the rows of zeros.

Signals with different gaps have different matrices, so they are posed as different problems.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchamp._posing.entry import Given
from torchamp._posing.problem import Guess, Problem, assemble, pose, pose_rows
from torchamp.channels import Channel
from torchamp.operators import Matrix, Operator
from torchamp.operators._inspection import can_form, dense
from torchamp.operators._matrix import MatrixWithSums
from torchamp.operators._rows import nonzero_rows, rows_of
from torchamp.operators._simple import Scaled
from torchamp.priors import Prior


def pose_each(
    given: Given, prior: Prior, channel: Channel
) -> Iterator[tuple[Tensor | None, Guess, Problem]]:
    """Problems without gaps, each with its signals' places in the flat batch, or None for all."""
    y, A, size, taken, *_ = given
    m, batch = A.shape[-2], y.shape[:-1]
    if taken is None and isinstance(A, MatrixWithSums) and A.sums.row_squares.all():
        yield None, *pose(given, prior, channel)
        return
    live = nonzero_rows(Scaled(A, 1 / size))
    live = live if can_form(A) else live.reshape(-1, m).any(0)
    taken = live if taken is None else live & taken
    if taken.all() or y.numel() == 0:
        yield None, *pose(given._replace(taken=None), prior, channel)
        return
    if not taken.any(-1).all():
        raise ValueError("mask leaves a signal only rows of zeros. Drop that signal.")
    given = given._replace(taken=taken)

    if len(patterns := taken.reshape(-1, m).unique(dim=0)) == 1:
        kept = patterns[0].nonzero()[:, 0]
        yield None, *pose_rows(given, kept, rows_of(A, kept), prior, channel)
        return

    if given.pool:  # then they must stay in one problem, where the gaps have no weight
        yield None, *pose(given, prior, channel)
        return

    groups, units = list(_groups(A, taken.expand_as(y))), size.new_empty(batch.numel(), 1)
    for places, whole, kept in groups:  # the rows are copied twice, rather than all kept at once
        rows = rows_of(whole, kept)
        units[places] = given.unit(rows.norm()[..., None], rows)
    y, *flat = (t.reshape(-1, m) for t in (y, *given.observe(channel, units.view(*batch, 1))))
    for places, whole, kept in groups:
        sigma = None if given.sigma is None else given.sigma.reshape(-1, m)[places][:, kept]
        part = given._replace(y=y[places][:, kept], A=rows_of(whole, kept), sigma=sigma)
        observed = tuple(t[places][:, kept] for t in flat)
        yield places, *assemble(part, observed, units[places[0]], prior, channel)


def _groups(A: Operator, taken: Tensor) -> Iterator[tuple[Tensor, Operator, Tensor]]:
    """The signals that share a matrix and their gaps; that matrix; and the rows to keep."""
    matrices, owner = [A], torch.zeros_like(taken[..., 0], dtype=torch.long)
    if len(A.shape) > 2:
        if not can_form(A):
            raise ValueError("These operators are too large for a mask each. Pass one at a time.")
        matrices = [Matrix(entries) for entries in dense(A).flatten(0, -3)]
        owner = owner + torch.arange(len(matrices), device=A.device).view(A.shape[:-2])
    patterns, pattern = taken.flatten(0, -2).unique(dim=0, return_inverse=True)
    keys = pattern * len(matrices) + owner.flatten()
    for key in keys.unique().tolist():
        kept = patterns[key // len(matrices)].nonzero()[:, 0]
        yield (keys == key).nonzero()[:, 0], matrices[key % len(matrices)], kept
