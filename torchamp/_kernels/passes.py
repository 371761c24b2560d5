"""Kernels for single steps that any layer can use: a channel, a mixture prior, a matrix's sums.

Each returns None if the torch code must run instead. They do not change their arguments.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchamp._kernels.eligibility import reason_to_use_torch
from torchamp._kernels.library import Call
from torchamp._numerics.trees import map_tensors

_KINDS = {"analogue": 0, "signs": 1, "bins": 2}  # ChannelKind in channel.h
_ROWS_IN_A_BLOCK = 256  # a matrix's columns are summed in blocks, which limits rounding error


def channel_pass(
    channel: Any, observed: Sequence[Tensor], q: Tensor, q_var: Tensor, estimates: Any
) -> tuple[Tensor, Tensor, Any] | None:
    """The native version of `Channel.forward`."""
    if reason_to_use_torch([channel], [q, q_var, *observed, *estimates]):
        return None
    if not (_is_variance(q_var, q) and fits_channel(observed, estimates, q)):
        return None
    estimates = map_tensors(copied, estimates)
    s, s_var = q.new_empty(q.shape), q_var.new_empty(q.shape)
    Call(
        "ChannelPass",
        q,
        batch=batch_fields(q, q_var.shape[-1] > 1),
        channel=channel_fields(channel, observed, estimates, q),
        q=packed(q),
        q_var=packed(q_var),
        s=s,
        s_var=s_var,
    ).run("channel_forward", q.shape[-1])
    return s, s_var, estimates


def mixture_update(prior: Any, r: Tensor, r_var: Tensor, estimates: Any) -> Any:
    """The native version of `BernoulliGaussianMixture.update`."""
    if not _suits_mixture(prior, r, r_var, estimates):
        return None
    estimates = map_tensors(copied, estimates)
    _run_mixture(prior, r, r_var, estimates)
    return estimates


def mixture_posterior(
    prior: Any, r: Tensor, r_var: Tensor, estimates: Any
) -> tuple[Tensor, Tensor] | None:
    """The native version of `BernoulliGaussianMixture.posterior`."""
    if not _suits_mixture(prior, r, r_var, estimates):
        return None
    x, x_var = r.new_empty(r.shape), r_var.new_empty(r.shape)
    _run_mixture(prior, r, r_var, map_tensors(packed, estimates), x=x, x_var=x_var)
    return x, x_var


def matrix_sums(entries: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The sums of |entries|² over each row and each column of one matrix, then the plain sums."""
    if reason_to_use_torch([], [entries]) or entries.ndim != 2 or entries.numel() == 0:
        return None
    order = 1 if entries.is_contiguous() else -1
    if entries.is_conj() or entries.is_neg() or not (order == 1 or entries.mT.is_contiguous()):
        return None
    (m, n), parts = entries.shape[::order], 1 + entries.is_complex()
    blocks, real = -(-m // _ROWS_IN_A_BLOCK), entries.real
    row_squares, column_squares = real.new_empty(m), real.new_zeros(blocks, n, parts)
    rows, columns = entries.new_empty(m), entries.new_zeros(blocks, n)
    Call(
        "MatrixSums",
        entries,
        batch={"signals": blocks, "parts": parts},
        m=m,
        n=n,
        entries=entries,
        row_squares=row_squares,
        column_squares=column_squares,
        rows=rows,
        columns=columns,
    ).run("matrix_sums", n * _ROWS_IN_A_BLOCK // 64)  # a square is that much cheaper than a score
    column_squares, columns = column_squares.sum((0, 2)), columns.sum(0)
    if order == 1:
        return row_squares, column_squares, rows, columns
    return column_squares, row_squares, columns, rows


def batch_fields(like: Tensor, per_entry: bool) -> dict[str, Any]:
    signals = like.shape[:-1].numel()
    return {"signals": signals, "parts": 1 + like.is_complex(), "per_entry": bool(per_entry)}


def channel_fields(
    channel: Any, observed: Sequence[Tensor], estimates: Any, q: Tensor
) -> dict[str, Any]:
    rows = [packed(part) for part in observed]
    return {
        "m": q.shape[-1],
        "kind": _KINDS[channel.kind],
        "first": None if channel.kind == "signs" and len(rows) == 1 else rows[0],
        "second": rows[-1],
        "levels": channel.levels,
        "holds_noise": channel.fixed,
        "has_faults": bool(channel.flaws.fault_rate),
        "moves_rate": channel.flaws.moves_rate,
        "moves_offset": channel.flaws.moves_offset,
        **estimates._asdict(),
    }


def mixture_fields(prior: Any, estimates: Any, n: int) -> dict[str, Any]:
    components, belief = estimates
    candidates, count = components.mass.shape[-3:-1]
    sizes = {"n": n, "candidates": candidates, "components": count}
    return sizes | prior.kernel_settings() | components._asdict() | {"belief": belief}


def fits_channel(observed: Sequence[Tensor], estimates: Any, q: Tensor) -> bool:
    """Whether the channel's tensors have exactly the shapes and types that the kernel assumes."""
    batch, parts = q.shape[:-1], 1 + q.is_complex()
    return (
        q.numel() > 0
        and getattr(estimates, "_fields", None) == ("noise_var", "fault_rate", "offset")
        and all(value.shape == batch for value in estimates)
        and [value.is_complex() for value in estimates] == [False, False, q.is_complex()]
        and all(
            part.shape == (*batch, parts * q.shape[-1]) and not part.is_complex()
            for part in observed
        )
    )


def fits_mixture(estimates: Any, r: Tensor) -> bool:
    """Whether the mixture's estimates have exactly the shapes and types that the kernel assumes."""
    (mass, means, variances), belief = estimates
    return (
        r.numel() > 0
        and mass.shape == means.shape == variances.shape == (*r.shape[:-1], *mass.shape[-3:-1], 1)
        and belief.shape == (*mass.shape[:-2], 1, 1)
        and means.is_complex() == r.is_complex()
    )


def packed(tensor: Tensor) -> Tensor:
    """The tensor as C can read it: contiguous, with no lazy conjugation or negation."""
    is_plain = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
    return tensor if is_plain else copied(tensor)


def copied(tensor: Tensor) -> Tensor:
    """A `packed` copy, which a kernel may overwrite."""
    return tensor.clone(memory_format=torch.contiguous_format)


def _is_variance(var: Tensor, mean: Tensor) -> bool:
    return var.shape in (mean.shape, (*mean.shape[:-1], 1)) and not var.is_complex()


def _suits_mixture(prior: Any, r: Tensor, r_var: Tensor, estimates: Any) -> bool:
    if reason_to_use_torch([prior], [r, r_var, *estimates.components, estimates.belief]):
        return False
    return _is_variance(r_var, r) and fits_mixture(estimates, r)


def _run_mixture(prior: Any, r: Tensor, r_var: Tensor, estimates: Any, **results: Tensor) -> None:
    Call(
        "MixturePass",
        r,
        batch=batch_fields(r, r_var.shape[-1] > 1),
        prior=mixture_fields(prior, estimates, r.shape[-1]),
        r=packed(r),
        r_var=packed(r_var),
        **results,
    ).run("mixture_pass", r.shape[-1])
