"""The linear step of expectation propagation: a Gaussian model with one variance for each entry.

In units where every prior and noise variance is 1, the model is t = B·u + ε. Both solvers give the
posterior mean of u and of ε, and the share of each one's variance that t removes.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchamp._numerics.complex import abs2, real_dtype
from torchamp._numerics.iterative import conjugate_gradients, inner, preconditioner
from torchamp._numerics.products import multiply
from torchamp._numerics.tensors import linalg, probes, widest_dtype
from torchamp._numerics.trees import map_in_chunks
from torchamp.operators import Operator

_HELD_ENTRIES = 2**21  # of the matrices B that exist at one time
_CACHED_ENTRIES = 2**16  # the same on a CPU, where more would not fit in the cache
_PROBES = 6  # simulated signals, from which the variances are estimated
_STEPS = 40  # of conjugate gradients, on the system with one unknown for each measurement
_WIDE_STEPS = 12  # under half as many rows as columns make a far better conditioned system
_STIFF_STEPS = 2  # on the normal equations, for all right-hand sides
_LAST_STEPS = 16  # on the normal equations, for the mean alone
_NEIGHBOURS = 8  # on each side of an entry, with which its variance estimate is averaged
_SAMPLING_ERROR = 6.0  # the factor by which so few probes may miss a variance


class Model(NamedTuple):
    """The model t = B·u + ε. B is diag(row)·A, with one `last` row (..., N) appended, times
    diag(column). `guess` is a starting value for u."""

    row: Tensor
    column: Tensor
    last: Tensor
    t: Tensor
    guess: Tensor


class Posterior(NamedTuple):
    """The posterior mean of u or of ε, and the shares of its prior variance that t removes and
    leaves. These sum to 1, but each is computed without cancellation."""

    mean: Tensor
    known: Tensor
    unknown: Tensor


class Factorised(NamedTuple):
    """The exact solution, from a Cholesky factor for each signal in the highest precision."""

    entries: Tensor

    def start(self, q: Tensor) -> tuple[()]:
        return ()

    def solve(self, model: Model, memory: Any) -> tuple[Posterior, Posterior, Any]:
        if model.t.ndim != 2 or self.entries.ndim != 2:
            return *self.exactly(*model[:-1]), memory
        return *map_in_chunks(self.exactly, model[:-1], signals_at_once(self.entries)), memory

    def exactly(
        self, row: Tensor, column: Tensor, last: Tensor, t: Tensor
    ) -> tuple[Posterior, Posterior]:
        wide = t.to(widest_dtype(t))
        B = row.to(real_dtype(wide.dtype))[..., None] * self.entries
        B = torch.cat([B, last[..., None, :]], -2) * column[..., None, :]
        if B.shape[-2] <= B.shape[-1]:
            inverse, noise_left, noise_known, known = _inverse_diagonals(B)
            noise = multiply(multiply(wide, inverse), inverse.mH)
            u, left = multiply(noise, B.mH), 1 - known
        else:
            inverse, known, left, noise_left = _inverse_diagonals(B.mH)
            u = multiply(multiply(multiply(wide, B.mH), inverse), inverse.mH)
            noise, noise_known = wide - multiply(u, B), 1 - noise_left
        return (
            Posterior(u.to(t), known.to(row), left.to(row)),
            Posterior(noise.to(t), noise_known.to(row), noise_left.to(row)),
        )


def signals_at_once(entries: Tensor) -> int:
    """How many signals may have a copy of a matrix of this size at one time."""
    held = min(_HELD_ENTRIES, _CACHED_ENTRIES) if entries.is_cpu else _HELD_ENTRIES
    return max(held // entries.numel(), 1)


def _inverse_diagonals(B: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With C = I + B·Bᴴ = L·Lᴴ: L⁻¹, and the diagonals of I − C⁻¹, C⁻¹ and Bᴴ·C⁻¹·B.

    torch's products do not know that a matrix is Hermitian or triangular. So this works on two
    halves of the rows, as a blocked factorisation does, and skips the block above the diagonal.
    """
    half = B.shape[-2] // 2
    top, gram = B[..., :half, :], B[..., half:, :] @ B.mH
    upper, first, *of_first = _factorised(top @ top.mH)
    cross = linalg(torch.linalg.solve_triangular, upper, gram[..., :half], upper=True, left=False)
    _, last, *of_last = _factorised(gram[..., half:] - cross @ cross.mH)
    lower = torch.cat([corner := last @ -cross @ first, last], -1)
    inverse = torch.cat([pad(first, (0, last.shape[-1])), lower], -2)
    below, excess = (torch.cat(each, -1) for each in zip(of_first, of_last, strict=True))
    below = below + pad(abs2(corner).sum(-2), (0, last.shape[-1]))
    rest, diagonal = excess / (1 + excess) - below, 1 / (1 + excess) + below
    return inverse, rest, diagonal, abs2(first @ top).sum(-2) + abs2(lower @ B).sum(-2)


def _factorised(gram: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With I + `gram` = L·Lᴴ: Lᴴ, L⁻¹, the squared norms of the columns of L⁻¹ below its diagonal,
    and Lᵢᵢ² − 1."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # LAPACK stores columns in turn, so these transposes need no copy.
    upper = linalg(torch.linalg.cholesky_ex, (gram + identity).mH).L.mT
    inverse = linalg(torch.linalg.solve_triangular, upper, identity, upper=True, left=False).mT
    beside = 1 - identity.real  # as a mask, several times faster than `tril`
    below, above = ((abs2(each) * beside).sum(-2) for each in (inverse, upper))
    return upper.conj(), inverse, below, (gram.diagonal(dim1=-2, dim2=-1).real - above).relu()


class Iterated(NamedTuple):
    """Conjugate gradients, which need only products, and resume where the last iteration ended.

    The posterior variances are Monte Carlo estimates: the same system is solved for a few simulated
    u and ε, and the errors are averaged.
    """

    A: Operator

    def start(self, q: Tensor) -> Tensor:
        return q.new_zeros(*q.shape[:-1], _PROBES + 1, q.shape[-1] + 1)

    def solve(self, model: Model, memory: Tensor) -> tuple[Posterior, Posterior, Tensor]:
        row, column, last, t, guess = model
        sizes = [t.shape[-1], column.shape[-1]]
        drawn = probes(_PROBES, sum(sizes), t, circular=True)
        noise, u = drawn.reshape(_PROBES, *(1 for _ in t.shape[1:]), -1).split(sizes, -1)

        def forward(x: Tensor) -> Tensor:
            x = x * column
            return torch.cat([self.A(x) * row, (x * last).sum(-1, keepdim=True)], -1)

        def adjoint(z: Tensor) -> Tensor:
            return (self.A.H(z[..., :-1] * row) + z[..., -1:] * last.conj()) * column

        weight = pad(row, (0, 1), value=1.0)  # ε times this hardly depends on the noise level
        images, start = forward(u), memory.movedim(-2, 0) / weight
        targets = torch.cat([t[None], images + noise])
        steps = _WIDE_STEPS if (wide := 2 * sizes[0] < sizes[1]) else _STEPS
        residuals = conjugate_gradients(
            lambda z: z + forward(adjoint(z)), targets, start, preconditioner(images), steps
        )
        measurements = _sampled(residuals, noise, weight.square())

        def normal(x: Tensor) -> Tensor:
            return x + adjoint(forward(x))

        # That is accurate for u as a whole, but not for the few entries that dominate x. They are
        # the stiffest directions of the normal equations, which a few steps find first.
        pulls = adjoint(targets)
        means = conjugate_gradients(normal, pulls, adjoint(residuals), torch.clone, _STIFF_STEPS)
        entries = _sampled(means, u, column.square())

        # The best point between that and the last answer gets more steps, which add up over time.
        b, change = pulls[0], entries.mean - guess
        image = normal(change)
        share = (inner(change, b) - inner(image, guess)) / (inner(change, image) + 1e-20)
        best = guess + share.clamp(0, 1) * change
        mean = conjugate_gradients(normal, b, best, entries.unknown.mul, _LAST_STEPS)

        if not wide:  # the part of ε that no u explains converges last, and shows the noise
            measurements = measurements._replace(mean=t - forward(mean))
        return entries._replace(mean=mean), measurements, (residuals * weight).movedim(0, -2)


def _sampled(means: Tensor, truth: Tensor, scale: Tensor) -> Posterior:
    """The posterior, from its mean for the real t followed by those for the simulated `truth`.

    Apart from their own `scale`, neighbours are usually measured alike. So their samples are
    pooled, unless an entry's own differ by more than chance.
    """
    known, unknown = abs2(means[1:]).mean(0), abs2(means[1:] - truth).mean(0) + 1e-12
    pooled = scale * _moving_sum(known / scale) / _moving_sum(unknown)
    odds = pooled.clamp(known / unknown / _SAMPLING_ERROR, known / unknown * _SAMPLING_ERROR)
    return Posterior(means[0], odds / (1 + odds), 1 / (1 + odds))


def _moving_sum(values: Tensor) -> Tensor:
    return pad(values, (_NEIGHBOURS, _NEIGHBOURS)).unfold(-1, 2 * _NEIGHBOURS + 1, 1).sum(-1)
