"""Leave out the measurements that were not taken, the rows of zeros, and the rows that only
repeat others."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import linalg, svd, widest_dtype
from torchamp._posing.given import Given
from torchamp.channels import Channel
from torchamp.operators import Matrix
from torchamp.operators._inspection import can_form, dense, resolution
from torchamp.operators._matrix import MatrixWithSums
from torchamp.operators._rows import nonzero_rows, rows_of, without_padding
from torchamp.operators._simple import Scaled

_FEWEST_ROWS = 4
_MOST_WORK = 2**20  # M²·N, up to which to compare all rows costs less than an iteration
_FEW_REPEATS = 0.25  # the share of the rows that may repeat others
_ROUNDING = 8.0  # times the resolution: what rounding leaves of a combination that is zero
_SINGLE = 2.0**-23  # the least resolution, since doubles may have been stored as singles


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
    if channel.levels == math.inf and (found := _repeats(given)) is not None:
        given = _turned(given, found[1]).checked(channel, ~found[0])
    A = given.A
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


def _repeats(given: Given) -> tuple[Tensor, Tensor | None] | None:
    """The rows (..., M) that are combinations of earlier ones in both A and y, if there are any,
    and for a small A the rotation (..., M, M) that makes them zero.

    Data that were centred, or referred to their own average, have one. It would pass for a
    measurement without noise. If A has many, or is tall, they do show that there is none.
    """
    A, y, (m, n) = given.A, given.y.detach(), given.A.shape[-2:]
    if not (_FEWEST_ROWS <= m <= n and given.precision is None and y.numel()):
        return None
    size, rounding = given.size.detach(), _ROUNDING * max(resolution(A), _SINGLE)
    if m * m * n <= _MOST_WORK and can_form(A):
        return _combinations(dense(A).detach() / size[..., None], y, rounding)
    if (is_centred := y.sum(-1).abs() < rounding * y.abs().sum(-1)).any():
        is_centred &= abs2(A.H(size.new_ones(m)) / size).sum(-1) < m * rounding**2
        if is_centred.any():
            return is_centred[..., None] & (torch.arange(m, device=A.device) == m - 1), None
    return None


def _combinations(rows: Tensor, y: Tensor, rounding: float) -> tuple[Tensor, Tensor] | None:
    """Those rows, as the pivots of a Cholesky factor show them."""
    m, norms = y.shape[-1], rows.norm(dim=-1)
    rows = rows.to(widest_dtype(rows)) / norms[..., None]
    ridge = rounding**2 * torch.eye(m, dtype=rows.dtype, device=rows.device)
    factor = linalg(torch.linalg.cholesky_ex, rows @ rows.mH + ridge).L
    pivots = factor.diagonal(0, -2, -1).real
    if not (is_dependent := pivots < 2 * m**0.5 * rounding).any():
        return None
    y = y.to(widest_dtype(y)) / norms
    left = linalg(torch.linalg.solve_triangular, factor.to(y), y[..., None], upper=False)[..., 0]
    is_exact = left.abs() * pivots < m**0.5 * rounding * y.abs().amax(-1, keepdim=True)
    is_dependent = is_dependent & (is_dependent.sum(-1, keepdim=True) <= _FEW_REPEATS * m)
    if not (repeats := is_dependent & is_exact).any():
        return None
    # The least rotation that takes the combinations which are zero to those rows.
    identity, marks = torch.eye(m).to(factor), is_dependent.to(factor).diag_embed()
    zeros = marks @ linalg(torch.linalg.solve_triangular, factor, identity, upper=False)
    zeros = normalize(zeros / norms[..., None, :], dim=-1)
    onto = zeros.mH @ linalg(torch.linalg.solve, zeros @ zeros.mH + identity - marks, zeros)
    U, _, Vh = svd(marks @ onto + (identity - marks) @ (identity - onto))
    return repeats, U @ Vh


def _turned(given: Given, rotation: Tensor | None) -> Given:
    """Without this, the rows that are kept would have one direction with hardly any noise."""
    if rotation is None:
        return given
    A, y, columns = Matrix(rotation.to(given.A.dtype) @ dense(given.A)), given.y, given.covariates
    if columns is not None:
        dtype = torch.promote_types(columns.dtype, A.dtype)
        columns = rotation.to(dtype) @ columns.to(dtype)
    return given._replace(A=A, y=(rotation.to(y) @ y[..., None])[..., 0], covariates=columns)


def _complete(given: Given) -> Given:
    """Without gaps, the rows differ in precision only if `sigma` was given."""
    return given._replace(precision=None) if given.sigma is None else given
