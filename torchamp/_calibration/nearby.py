"""The posterior over the few columns around each entry that was found, by enumeration.

Among coherent columns, one entry can stand for two that flank it, and two small ones far apart for
two large ones side by side. No exchange of a single column shows that.
"""

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchamp._calibration.support import Regression
from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.tensors import TINY, linalg, widest_dtype
from torchamp._numerics.trees import map_in_chunks
from torchamp.layers._windows import Windowed
from torchamp.operators._band import Band
from torchamp.operators._inspection import dense_without_underflow

_NEAR = 9  # columns around an entry, which are those most like its own
_CHOSEN = 3  # the most entries that an alternative has among those
_REFITTED = 6  # other entries, whose values follow each alternative
_RARE, _RARE_SHARE = 0.015, 1 / 9  # of the error that is exceeded with this chance, so much counts
_HELD_ENTRIES = 2**21  # of the Gram matrices that exist at one time
_CACHED_ENTRIES = 2**18  # the same on a CPU, where fresh memory costs more than further calls


class Nearby(NamedTuple):
    """`x` (..., N) with its best exchanges made, and the squared `error` (..., N) to expect of it
    as it was."""

    x: Tensor
    error: Tensor


def nearby(regression: Regression, x: Tensor, band: Band | None, rounds: int = 1) -> Nearby:
    """`x` (..., N) is zero but for the entries that were found. Each round makes one exchange in
    each window of a long record, or one in all of a short one."""
    A, target, weights, _ = regression
    count = (x != 0).sum(-1, keepdim=True).clamp(min=1).to(x.real)
    prior = torch.cat([abs2(x).sum(-1, True) / count + TINY**0.5, (count / x.shape[-1]).log()], -1)
    if band is None:
        entries, kept = dense_without_underflow(A)[..., None, :, :], slice(None)
        parts = [each[..., None, :] for each in (target, weights, x)]
    else:
        entries, rows, columns, _, kept = Windowed.of(A, band)  # type: ignore[assignment]
        parts = [target[..., rows], weights[..., rows], x[..., columns]]
    batch, size = parts[0].shape[:-1], entries.shape[-1]
    matrices = torch.arange(entries.shape[:-2].numel(), device=x.device).view(entries.shape[:-2])
    parts = [each.expand(*batch, -1).flatten(0, -2) for each in (*parts, prior[..., None, :])]

    def some(matrix: Tensor, target: Tensor, weights: Tensor, x: Tensor, prior: Tensor) -> Nearby:
        columns = entries.flatten(0, -3)[matrix].to(widest_dtype(x))
        # Without noise, the differences between the fits would be lost in their rounding.
        finest = torch.finfo(columns.dtype).eps ** (2 / 3)
        snr = (weights * abs2(target)).sum(-1, keepdim=True) * finest
        weighted = (columns * (weights / snr.clamp(min=1))[..., None]).mH
        gram, pull = weighted @ columns, (weighted @ target.to(columns)[..., None])[..., 0]
        found = first = _around(gram, pull, x.to(columns), *prior.to(gram.real).unbind(-1))
        for _ in range(rounds - 1):
            found = _around(gram, pull, found.x, *prior.to(gram.real).unbind(-1))
        return Nearby(found.x.to(x), first.error.to(weights))

    held = _CACHED_ENTRIES if x.is_cpu else _HELD_ENTRIES
    at_once = max(held // (size * max(entries.shape[-2:]) + 2**15), 1)
    found = map_in_chunks(some, [matrices.expand(batch).flatten(), *parts], at_once)
    return Nearby(*(each.reshape(*batch[:-1], batch[-1] * size)[..., kept] for each in found))


def _around(gram: Tensor, pull: Tensor, x: Tensor, slab: Tensor, log_odds: Tensor) -> Nearby:
    """One round on problems (B,) with these normal equations, under a Bernoulli–Gaussian prior."""
    (count, n), is_found = x.shape, x != 0
    centres = abs2(x).topk(max(int(is_found.sum(-1).max()), 1)).indices
    each, size = torch.arange(count, device=x.device)[:, None, None], min(_NEAR, n)
    likeness = abs2(gram[each[..., 0], centres]) / (
        gram.diagonal(0, -2, -1).real[:, None] + 1 / slab[:, None, None]
    )
    near = likeness.topk(size).indices
    others = (
        (likeness + TINY)
        .where(is_found[:, None], -1)
        .scatter(-1, near, -2)
        .topk(min(_REFITTED, n - size))
    )
    places = torch.cat([near, others.indices], -1)

    # The normal equations of the near columns, once the other entries may follow them.
    own, block = x[each, places], gram[each[..., None], places[..., None], places[..., None, :]]
    drawn = (pull - (gram @ x[..., None])[..., 0])[each, places][..., None] + block @ own[..., None]
    block = (
        block + torch.eye(places.shape[-1], device=x.device).to(block) / slab[:, None, None, None]
    )
    rest = _solved(
        block[..., size:, size:],
        torch.cat([block[..., size:, :size], drawn[..., size:, :]], -1),
        others.values > 0,
    )[0]
    both = (
        torch.cat([block[..., :size, :size], drawn[..., :size, :]], -1)
        - block[..., :size, size:] @ rest
    )
    block, drawn, own = both[..., :-1], both[..., -1:], own[..., :size]

    def evidence(block: Tensor, drawn: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        values, log_determinant = _solved(block, drawn, used)
        fit = (drawn.conj() * values).real.sum((-2, -1)) - log_determinant
        price = (log_odds - half_dimension(x) * slab.log())[:, None, None]
        return half_dimension(x) * fit + price * used.sum(-1), values[..., 0]

    subsets = [
        c + (-1,) * (_CHOSEN - k) for k in range(_CHOSEN + 1) for c in combinations(range(size), k)
    ]
    chosen = torch.tensor(subsets, device=x.device)
    scores, values = evidence(
        block[..., chosen[:, :, None], chosen[:, None]], drawn[..., chosen, :], chosen >= 0
    )
    values = values.new_zeros(*scores.shape, size).scatter_add(
        -1, (chosen % size).expand_as(values), values
    )
    present, refitted = evidence(block[:, :, None], drawn[:, :, None], own[:, :, None] != 0)
    is_listed = (own != 0).sum(-1, keepdim=True) <= _CHOSEN
    scores = torch.cat([scores, present.masked_fill(is_listed, -torch.inf)], -1)
    values, is_used = torch.cat([values, refitted], -2), is_found.gather(-1, centres)[..., None]

    error = _expected(scores.softmax(-1), abs2(values - own[:, :, None])) * is_used
    error = torch.zeros_like(x.real).scatter_reduce(-1, near.flatten(1), error.flatten(1), "amax")
    best = (scores - present).masked_fill(~is_used, -torch.inf).flatten(1).argmax(-1)
    slot, rows = best // scores.shape[-1], each[:, 0, 0]
    return Nearby(x.scatter(-1, near[rows, slot], values.flatten(1, 2)[rows, best]), error)


def _expected(chances: Tensor, errors: Tensor) -> Tensor:
    """The mean (..., N) of the alternatives' `errors` (..., K, N), or a share of a rare one if that
    is more. An error that is nearly always small and sometimes large is ten times its mean too
    often."""
    order = errors.sum(-1).argsort(descending=True)
    rank = (chances.gather(-1, order).cumsum(-1) < _RARE).sum(-1, keepdim=True)
    rare = errors.take_along_dim(order.gather(-1, rank)[..., None], -2)[..., 0, :] * _RARE_SHARE
    mean = (chances[..., None, :] @ errors)[..., 0, :]
    return mean.where(mean.sum(-1, keepdim=True) > rare.sum(-1, keepdim=True), rare)


def _solved(matrix: Tensor, right: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """The solution with only the unknowns that are `used`, and their matrix's log-determinant."""
    matrix = matrix * (used[..., None] & used[..., None, :]) + (~used).to(matrix).diag_embed()
    factor = linalg(torch.linalg.cholesky_ex, matrix).L
    solution = linalg(torch.cholesky_solve, right * used[..., None], factor)
    return solution, 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
