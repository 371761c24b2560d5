"""Leave out the measurements that were not taken, and the rows of zeros."""

from collections.abc import Iterator

import torch

from torchamp._posing.given import Given
from torchamp.channels import Channel
from torchamp.operators import Matrix
from torchamp.operators._inspection import can_form, dense
from torchamp.operators._matrix import MatrixWithSums
from torchamp.operators._rows import nonzero_rows, rows_of, without_padding
from torchamp.operators._simple import Scaled


def with_gaps(given: Given, channel: Channel) -> Given:
    """The problem for a network, whose gaps stay in it with no weight."""
    if (unpadded := without_padding(given.A)) is None:
        return given.checked(channel)
    live, kept, rows = unpadded
    kept_only = given.checked(channel, live).on_rows(kept, rows)
    return kept_only._replace(precision=None) if given.precision is None else kept_only


def without_gaps(given: Given, channel: Channel) -> Iterator[Given]:
    """Problems without gaps. Signals with different gaps have different matrices, so they are
    separate problems, unless they pool."""
    A, m = given.A, given.A.shape[-2]
    if isinstance(A, MatrixWithSums) and not A.has_faint_rows:
        given = given.checked(channel)
    else:
        live = nonzero_rows(Scaled(A, 1 / given.size))
        live = live if can_form(A) else live.reshape(-1, m).any(0)
        given = given.checked(channel, None if live.all() else live)
    if given.precision is None or (taken := given.precision > 0).all():
        yield _complete(given)
        return
    if not taken.any(-1).all():
        raise ValueError("mask leaves a signal only rows of zeros. Drop that signal.")

    patterns, pattern = taken.reshape(-1, m).unique(dim=0, return_inverse=True)
    if len(patterns) == 1:
        kept = patterns[0].nonzero()[:, 0]
        yield _complete(given.on_rows(kept, rows_of(A, kept)))
        return
    if given.pool:
        yield given
        return

    matrices, owner = [A], torch.zeros_like(taken[..., 0], dtype=torch.long)
    if len(A.shape) > 2:
        if not can_form(A):
            raise ValueError("These operators are too large for a mask each. Pass one at a time.")
        matrices = [Matrix(entries) for entries in dense(A).flatten(0, -3)]
        owner = owner + torch.arange(len(matrices), device=A.device).view(A.shape[:-2])
    keys, given = pattern.view_as(owner) * len(matrices) + owner, given._replace(A=matrices[0])
    for key in keys.unique().tolist():
        kept = patterns[key // len(matrices)].nonzero()[:, 0]
        rows = rows_of(matrices[key % len(matrices)], kept)
        yield _complete(given.select(keys == key).on_rows(kept, rows))


def _complete(given: Given) -> Given:
    """Without gaps, the rows differ in precision only if `sigma` was given."""
    return given._replace(precision=None) if given.sigma is None else given
