"""Kernels for single steps that any layer can use: a channel, a mixture prior, a matrix's sums.

Each returns None if the torch code must run instead. They do not change their arguments. For a
gradient they keep little more than those, and a second kernel computes the rest again.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchamp._kernels.autograd import Gradients, Kernel, Tensors
from torchamp._kernels.eligibility import needs_gradient, reason_to_use_torch
from torchamp._kernels.library import Call
from torchamp._numerics.trees import leaves, rebuilder

_KINDS = {"analogue": 0, "signs": 1, "bins": 2}  # ChannelKind in channel.h
_MIXTURE = "mass", "means", "variances", "belief"  # MixtureEstimates in interface.h
_ROWS_IN_A_BLOCK = 256  # a matrix's columns are summed in blocks, which limits rounding error


def channel_pass(
    channel: Any, observed: Sequence[Tensor], q: Tensor, q_var: Tensor, estimates: Any
) -> tuple[Tensor, Tensor, Any] | None:
    """The native version of `Channel.forward`."""
    inputs = q, q_var, *estimates, *observed
    if reason_to_use_torch([channel], inputs):
        return None
    if (has_flaws := not has_backward(channel)) and needs_gradient(inputs):
        return None
    if not (_is_variance(q_var, q) and fits_channel(observed, estimates, q)):
        return None
    kind = type(estimates)

    def call(q: Tensor, q_var: Tensor, *rest: Tensor, **fields: Tensor | None) -> Call:
        batch = batch_fields(q, q_var.shape[-1] > 1)
        own = channel_fields(channel, rest[3:], kind(*map(packed, rest[:3])), q)
        return Call(
            "ChannelPass", q, batch=batch, channel=own, q=packed(q), q_var=packed(q_var), **fields
        )

    def forward(q: Tensor, q_var: Tensor, *rest: Tensor) -> tuple[Tensors, Tensors]:
        s, s_var, new = q.new_empty(q.shape), q_var.new_empty(q.shape), [*map(copied, rest[:3])]
        call(q, q_var, *new, *rest[3:], s=s, s_var=s_var).run("channel_forward", q.shape[-1])
        return [s, s_var, *(new if has_flaws else new[: not channel.fixed])], []

    def backward(saved: Tensors, by: Gradients, needs: Sequence[bool]) -> Gradients:
        q, q_var, noise_var, _, _, *observed = saved
        pairs = zip(observed, needs[5:], strict=True)
        by_observed = [part.new_empty(part.shape) if need else None for part, need in pairs]
        is_sign = channel.kind == "signs" and len(observed) == 1
        by_q, by_q_var = q.new_empty(q.shape), q_var.new_empty(q_var.shape)
        by_noise_var = gradient(None if channel.fixed else by[2], noise_var)
        call(
            *saved,
            by_s=gradient(by[0], q, packed),
            by_s_var=gradient(by[1], q.real, packed),
            by_noise_var=by_noise_var,
            by_q=by_q,
            by_q_var=by_q_var,
            by_first=None if is_sign else by_observed[0],
            by_second=None if channel.kind == "analogue" else by_observed[-1],
        ).run("channel_backward", q.shape[-1])
        return by_q, by_q_var, by_noise_var, None, None, *by_observed

    def definition(q: Tensor, q_var: Tensor, *rest: Tensor) -> Tensors:
        s, s_var, new = channel.forward(rest[3:], q, q_var, kind(*rest[:3]))
        return s, s_var, *new[: not channel.fixed]

    s, s_var, *new = Kernel(forward, backward, definition)(*inputs)
    return s, s_var, kind(*new, *estimates[len(new) :])


def mixture_update(prior: Any, r: Tensor, r_var: Tensor, estimates: Any) -> Any:
    """The native version of `BernoulliGaussianMixture.update`."""
    if not _suits_mixture(prior, r, r_var, estimates):
        return None
    rebuilt = rebuilder(estimates)

    def forward(r: Tensor, r_var: Tensor, *old: Tensor) -> tuple[Tensors, Tensors]:
        new = [*map(copied, old)]
        _mixture_call(prior, r, r_var, *new).run("mixture_pass", r.shape[-1])
        return new, []

    def backward(saved: Tensors, by: Gradients, _: Sequence[bool]) -> Gradients:
        return _mixture_backward(prior, saved, by)

    def definition(r: Tensor, r_var: Tensor, *old: Tensor) -> Tensors:
        return leaves(prior.update(r, r_var, rebuilt(old)))

    return rebuilt(Kernel(forward, backward, definition)(r, r_var, *leaves(estimates)))


def mixture_posterior(
    prior: Any, r: Tensor, r_var: Tensor, estimates: Any
) -> tuple[Tensor, Tensor] | None:
    """The native version of `BernoulliGaussianMixture.posterior`."""
    if not _suits_mixture(prior, r, r_var, estimates):
        return None
    rebuilt = rebuilder(estimates)

    def forward(r: Tensor, r_var: Tensor, *rest: Tensor) -> tuple[Tensors, Tensors]:
        x, x_var = r.new_empty(r.shape), r_var.new_empty(r.shape)
        _mixture_call(prior, r, r_var, *rest, x=x, x_var=x_var).run("mixture_pass", r.shape[-1])
        return [x, x_var], [x]

    def backward(saved: Tensors, by: Gradients, _: Sequence[bool]) -> Gradients:
        r, x = saved[0], packed(saved[-1])
        by_x, by_x_var = gradient(by[0], r, packed), gradient(by[1], r.real, packed)
        return _mixture_backward(prior, saved[:-1], [None] * 4, x=x, by_x=by_x, by_x_var=by_x_var)

    def definition(r: Tensor, r_var: Tensor, *rest: Tensor) -> Tensors:
        return prior.posterior(r, r_var, rebuilt(rest))

    x, x_var = Kernel(forward, backward, definition)(r, r_var, *leaves(estimates))
    return x, x_var


def matrix_sums(entries: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The sums of |entries|² over each row and each column of one matrix, then the plain sums."""
    if reason_to_use_torch([], [entries]) or needs_gradient([entries]):
        return None
    if entries.ndim != 2 or entries.numel() == 0:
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
    ).run("matrix_sums", n * _ROWS_IN_A_BLOCK // 64)  # a square is that much cheaper than a slope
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


def mixture_fields(prior: Any, estimates: Tensors, n: int) -> dict[str, Any]:
    candidates, count = estimates[0].shape[-3:-1]
    sizes = {"n": n, "candidates": candidates, "components": count}
    return sizes | prior.kernel_settings() | {"estimates": named_mixture(estimates)}


def named_mixture(estimates: Iterable[Tensor]) -> dict[str, Tensor]:
    return dict(zip(_MIXTURE, estimates, strict=True))


def has_backward(part: Any) -> bool:
    """Whether the backward kernels cover this channel or mixture."""
    if hasattr(part, "flaws"):
        return not (part.flaws.fault_rate or part.flaws.moves_offset)
    return not part.kernel_settings().get("charges_means")


def fits_channel(observed: Sequence[Tensor], estimates: Any, q: Tensor) -> bool:
    """Whether the channel's tensors have exactly the shapes and types that the kernel assumes."""
    batch, parts = q.shape[:-1], 1 + q.is_complex()
    return (
        q.numel() > 0
        and len(observed) <= 2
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


def gradient(
    given: Tensor | None, like: Tensor, form: Callable[[Tensor], Tensor] = copied
) -> Tensor:
    """The gradient in a tensor `like` this, for a kernel. Autograd gives None for zeros."""
    return like.new_zeros(like.shape) if given is None else form(given)


def _is_variance(var: Tensor, mean: Tensor) -> bool:
    return var.shape in (mean.shape, (*mean.shape[:-1], 1)) and not var.is_complex()


def _suits_mixture(prior: Any, r: Tensor, r_var: Tensor, estimates: Any) -> bool:
    inputs = r, r_var, *leaves(estimates)
    if reason_to_use_torch([prior], inputs) or (needs_gradient(inputs) and not has_backward(prior)):
        return False
    return _is_variance(r_var, r) and fits_mixture(estimates, r)


def _mixture_call(prior: Any, r: Tensor, r_var: Tensor, *estimates: Tensor, **fields: Any) -> Call:
    batch = batch_fields(r, r_var.shape[-1] > 1)
    own = mixture_fields(prior, [*map(packed, estimates)], r.shape[-1])
    return Call(
        "MixturePass", r, batch=batch, prior=own, r=packed(r), r_var=packed(r_var), **fields
    )


def _mixture_backward(prior: Any, inputs: Tensors, by_new: Gradients, **rows: Tensor) -> Gradients:
    by_r, by_r_var, *by = map(gradient, [None, None, *by_new], inputs)
    call = _mixture_call(prior, *inputs)
    call.set(by_r=by_r, by_r_var=by_r_var, by_estimates=named_mixture(by), **rows)
    call.run("mixture_backward", 4 * by_r.shape[-1])
    return by_r, by_r_var, *by
