"""A prior for entries that each take one of a few known values."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, as_json, from_json, half_dimension, join, split
from torchamp._numerics.computed import Computed
from torchamp._numerics.inputs import as_tensor, broadcast
from torchamp._numerics.tensors import constant, exp_floored, largest_exponent
from torchamp._numerics.trees import exportable
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._tilt import matched

_PSEUDO_COUNT = 8.0  # added to each symbol's count, so that a short block keeps near-equal shares
# The degrees of freedom of the reported tails are this plus half of the number of entries, which
# fits the error rates of receivers with 2 to 64 users.
_LEAST_FREEDOM = 4.0


class SymbolEstimates(NamedTuple):
    """Each symbol's prior probability (..., K), the last r and r_var (..., N) for `report`, and
    what each entry adds to the logarithms of those probabilities, (..., N, K) or (..., 1, 1)."""

    shares: Tensor
    r: Tensor
    r_var: Tensor
    tilt: Tensor


@exportable
class Decisions(NamedTuple):
    """What `Solution.prior` shows for `Symbols`.

    Attributes:
        shares: How often `(..., K)` each point is estimated to occur.
        probabilities: The posterior probability `(..., N, K)` of each point at each entry.
        log_probabilities: Their logarithms, which do not underflow.
    """

    shares: Tensor
    probabilities: Tensor
    log_probabilities: Tensor

    @property
    def llrs(self) -> Tensor:
        """The log-likelihood ratio log(P(1)/P(0)) of each bit, `(..., N, bits)`. The bits of a
        point are those of its index, with the most significant first."""
        logs = self.log_probabilities
        if 2 ** (bits := logs.shape[-1].bit_length() - 1) != logs.shape[-1] or not bits:
            raise ValueError(
                f"Bits need 2, 4, 8 or more points in a power of two, not {logs.shape[-1]}. Use "
                f"log_probabilities."
            )
        sums = (logs.unflatten(-1, (2**k, 2, -1)).logsumexp((-3, -1)) for k in range(bits))
        return torch.stack([each[..., 1] - each[..., 0] for each in sums], -1)


class Symbols(Prior):
    """A prior for entries that each take one of a few known values, as in a QAM constellation.

    `Solution.x` is the posterior mean. For a decoder, `Solution.prior.probabilities` `(..., N, K)`
    holds the probability of each of the K points at each entry, in the order given, and
    `log_probabilities` holds their logarithms, which do not underflow. `llrs` `(..., N, bits)`
    holds log(P(1)/P(0)) for each bit of a point's index, with the most significant first, as
    Sionna's decoders take them. All three have heavier tails than the iteration assumes, since that
    is overconfident among few entries. If a layer replaces `denoise`, they have its mean and
    variance instead.

    Without `probabilities`, how often each point occurs is estimated too, as `shares` `(..., K)`,
    but a short block hardly moves the shares from being equal. Real points and a complex matrix
    imply `real=True`.

    Args:
        points: K different numbers, real or complex, in the units of x. If they need a gradient,
            they get one.
        probabilities: The prior probability of each point, `(K,)`, `(N, K)` or `(..., N, K)`, such
            as a decoder feeds back. The results include them, so subtract the decoder's own ratios
            from `llrs` to get extrinsic ones. The attribute of this name may be set at any time.

    Example:
        >>> from torchamp import recover
        >>> _ = torch.manual_seed(0)
        >>> A, points = torch.randn(200, 4), torch.tensor([-1.0, 1.0])
        >>> solution = recover(A @ points[[0, 1, 1, 0]] > 0, A, prior=Symbols(points))
        >>> solution.prior.probabilities.argmax(-1)
        tensor([0, 1, 1, 0])
    """

    def __init__(self, points: Any, probabilities: Any = None) -> None:
        super().__init__()
        points = as_tensor(points, "points")
        self.learned = points if points.requires_grad and points.is_leaf else None
        self._computed = None if points.is_leaf else Computed(points)
        given = points.detach().flatten().cpu()
        self.is_real = not given.is_complex()
        given = given.to(torch.float64 if self.is_real else torch.complex128)
        self.points = tuple(given.tolist())
        if not self.points:
            raise ValueError("points is empty. Give the constellation's points, such as [-1, 1].")
        if not given.isfinite().all():
            raise ValueError("points holds NaN or infinity. Remove those.")
        if len(set(self.points)) < len(self.points):
            raise ValueError("Two of the points are the same. Give each of them once.")
        if not given.any():
            raise ValueError("The only point is zero, so x is known. Give the other points too.")
        self.starting_shares = (1 / len(self.points),) * len(self.points)
        self._power, self.probabilities = float(abs2(given).mean()), probabilities
        # The real and imaginary parts are stored as the bit patterns of floats in integer buffers,
        # which `Module.to` moves to a device but never rounds to another precision.
        parts = torch.stack([given.real, given.imag if given.is_complex() else 0 * given])
        self.doubles = nn.Buffer(parts.view(torch.int64), persistent=False)
        self.singles = nn.Buffer(parts.float().view(torch.int32), persistent=False)

    @property
    def power(self) -> Any:  # type: ignore[override]
        return self._power if (points := self._live) is None else abs2(points).mean()

    @property
    def treats_signals_alike(self) -> bool:  # type: ignore[override]
        return self.probabilities is None or self.probabilities.ndim < 3

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "probabilities":  # which describe one batch, and so are never a weight
            vars(self)[name] = self._checked(value)
        else:
            super().__setattr__(name, value)

    def _checked(self, given: Any) -> Tensor | None:
        table = None if given is None else torch.atleast_2d(as_tensor(given, "probabilities"))
        if table is not None and (table.shape[-1] != len(self.points) or table.is_complex()):
            raise ValueError(
                f"probabilities is {table.dtype} {tuple(table.shape)}. Give it one real number "
                f"for each of the {len(self.points)} points, along its last axis."
            )
        if (
            table is not None
            and not ((table >= 0) & ((table.sum(-1, True) - 1).abs() < 0.01)).all()
        ):
            raise ValueError(
                "probabilities must not be negative, and must sum to 1 along the last axis. For "
                "logits or logarithms, pass their softmax(-1)."
            )
        return table

    def start(self, x: Tensor, power: Tensor) -> SymbolEstimates:
        if not (self.is_real or x.is_complex()):
            raise ValueError(
                "The points are complex but x is real. Pass I + 1j*Q as y and leave out "
                "real=True, or give real points."
            )
        shares = constant(self.starting_shares, power) * torch.ones_like(power)
        unseen = torch.zeros_like(x), power.expand(x.shape).contiguous()
        if (table := self.probabilities) is None:
            return SymbolEstimates(shares, *unseen, torch.zeros_like(power)[..., None])
        shape = *x.shape, len(self.points)
        if table.shape[-3:-1].numel() == x.shape[-1] != table.shape[-2] > 1:  # snapshots, joined
            table = table.flatten(-3, -2)
        if broadcast(table.shape, shape) != shape:
            raise ValueError(
                f"probabilities is {tuple(table.shape)}, but these signals call for {shape}. Give "
                f"one row for each entry, or one for all."
            )
        # A floor keeps every ratio finite, so that one can be subtracted from another.
        table = table.to(power).clamp(min=math.exp(-2 * largest_exponent(power))).expand(shape)
        shares = table.mean(-2)
        return SymbolEstimates(shares, *unseen, table.log() - shares.log()[..., None, :])

    def posterior(
        self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates
    ) -> tuple[Tensor, Tensor]:
        probabilities = exp_floored(self._log_posterior(r, r_var, estimates))
        points = self._parts(r)
        means = [(probabilities * part).sum(-1, keepdim=True) for part in points]
        scatter = sum((part - mean).square() for part, mean in zip(points, means, strict=True))
        return join(means)[..., 0], (probabilities * scatter).sum(-1)

    def mixtures(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> EntryMixtures:
        """Return each entry's posterior, in which every point is a component with no variance."""
        weights = self.report(self.record(r, r_var, estimates)).probabilities.mT
        return EntryMixtures(
            weights, join(self._parts(r))[:, None].expand(weights.shape), 0 * weights
        )

    def update(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> SymbolEstimates:
        if self.probabilities is not None:
            return estimates
        counts = exp_floored(self._log_posterior(r, r_var, estimates)).sum(-2) + _PSEUDO_COUNT
        return estimates._replace(shares=counts / counts.sum(-1, keepdim=True))

    def record(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> SymbolEstimates:
        return estimates._replace(r=r, r_var=r_var.expand(r.shape).contiguous())

    def report(self, estimates: SymbolEstimates) -> Decisions:
        """Return the probabilities. They allow for the doubt in `r_var`, by Student's tails.

        That variance is an average over the other entries' errors. Among few entries, one wrong
        neighbour makes a far larger error than a Gaussian allows.
        """
        misfit, freedom = self._misfit(*estimates[1:3]), _LEAST_FREEDOM + estimates.r.shape[-1] / 2
        misfit = freedom * ((misfit - misfit.amin(-1, keepdim=True)) / freedom).log1p()
        logs = (_log_prior(estimates) - misfit).log_softmax(-1)
        return Decisions(estimates.shares, logs.exp(), logs)

    def following(self, denoise: Callable[..., Any], estimates: SymbolEstimates) -> SymbolEstimates:
        """Return estimates whose `report` has the mean and the variance that `denoise` gives."""
        x, x_var = denoise(*estimates[1:3], estimates)
        logs = matched(_log_prior(estimates), join(self._parts(x)), x, x_var.expand(x.shape))
        tilt, unseen = logs - estimates.shares.log()[..., None, :], torch.full_like(x_var, math.inf)
        return estimates._replace(r=x.detach(), r_var=unseen, tilt=tilt)

    def expecting(self, fraction: float) -> Prior:
        """Return a copy that starts with the non-zero points rare, if zero is one of the points.

        Args:
            fraction: Roughly the fraction of the entries that are non-zero.

        Returns:
            The copy, or `self` if zero is not a point or equal shares are already that sparse.
        """
        others = len(self.points) - 1
        if (
            0 not in self.points
            or self.probabilities is not None
            or fraction >= others / len(self.points)
        ):
            return self
        sparser = copy.copy(self)
        sparser.starting_shares = tuple(
            fraction / others if p else 1 - fraction for p in self.points
        )
        return sparser

    def saved_arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_saved`, as plain values for a checkpoint."""
        points = self.points if self.learned is None else self.learned.flatten().tolist()
        saved: dict[str, Any] = {"points": list(map(as_json, points))}
        if isinstance(self.learned, nn.Parameter):
            saved["trainable"] = list(self.learned.shape)
        if self.probabilities is not None:
            saved["probabilities"] = self.probabilities.tolist()
        return saved

    @classmethod
    def from_saved(cls, points: Any, probabilities: Any = None, trainable: Any = None) -> Self:
        """Rebuild the prior from a checkpoint.

        Args:
            points: The points as `saved_arguments` wrote them, since JSON has no complex numbers.
            probabilities: Any prior probabilities.
            trainable: The shape of the points, if they are a parameter.
        """
        points = list(map(from_json, points))
        points = points if trainable is None else nn.Parameter(torch.tensor(points).view(trainable))
        return cls(points, probabilities)

    def extra_repr(self) -> str:
        return f"{len(self.points)} {'real' if self.is_real else 'complex'} points"

    @property
    def _live(self) -> Tensor | None:
        """The points, if they were given with a gradient."""
        return self.learned if self._computed is None else self._computed.value

    def _parts(self, like: Tensor) -> tuple[Tensor, ...]:
        """The points' real and, if `like` is complex, imaginary parts (K,), in its precision."""
        if (points := self._live) is not None:
            return split(points.flatten().to(like))
        dtype = like.real.dtype
        bits = self.doubles if dtype == torch.float64 else self.singles
        return bits.to(like.device).view(dtype).unbind()[: 1 + like.is_complex()]

    def _log_posterior(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> Tensor:
        return (_log_prior(estimates) - self._misfit(r, r_var)).log_softmax(-1)

    def _misfit(self, r: Tensor, r_var: Tensor) -> Tensor:
        """Minus the log-likelihood (..., N, K) of r for each point, up to a constant."""
        pairs = zip(split(r), self._parts(r), strict=True)
        distance = sum((part[..., None] - points).square() for part, points in pairs)
        return distance * (half_dimension(r) / r_var[..., None])


def _log_prior(estimates: SymbolEstimates) -> Tensor:
    return estimates.shares.log()[..., None, :] + estimates.tilt
