"""A prior for entries that each take one of a few known values."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, as_json, from_json, half_dimension, join, split
from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import constant, exp_floored
from torchamp._numerics.trees import exportable
from torchamp.priors._base import Prior

_PSEUDO_COUNT = 8.0  # added to each symbol's count, so that a short block keeps near-equal shares


class SymbolEstimates(NamedTuple):
    """Each symbol's prior probability (..., K), and the last r and r_var (..., N) for `report`."""

    shares: Tensor
    r: Tensor
    r_var: Tensor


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


class Symbols(Prior):
    """A prior for entries that each take one of a few known values, as in a QAM constellation.

    `Solution.x` is the posterior mean. For a decoder, `Solution.prior.probabilities` `(..., N, K)`
    holds the posterior probability of each of the K points at each entry, in the order given, and
    `log_probabilities` holds their logarithms, which do not underflow. How often each point occurs
    is estimated too, as `shares` `(..., K)`, but a short block hardly moves the shares from being
    equal. Real points and a complex matrix imply `real=True`.

    Args:
        points: K different numbers, real or complex, in the units of x.

    Example:
        >>> from torchamp import recover
        >>> _ = torch.manual_seed(0)
        >>> A, points = torch.randn(200, 4), torch.tensor([-1.0, 1.0])
        >>> solution = recover(A @ points[[0, 1, 1, 0]] > 0, A, prior=Symbols(points))
        >>> solution.prior.probabilities.argmax(-1)
        tensor([0, 1, 1, 0])
    """

    def __init__(self, points: Any) -> None:
        super().__init__()
        given = as_tensor(points, "points").detach().flatten().cpu()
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
        self.power = float(abs2(given).mean())
        # The real and imaginary parts are stored as the bit patterns of floats in integer buffers,
        # which `Module.to` moves to a device but never rounds to another precision.
        parts = torch.stack([given.real, given.imag if given.is_complex() else 0 * given])
        self.doubles = nn.Buffer(parts.view(torch.int64), persistent=False)
        self.singles = nn.Buffer(parts.float().view(torch.int32), persistent=False)

    def start(self, x: Tensor, power: Tensor) -> SymbolEstimates:
        if not (self.is_real or x.is_complex()):
            raise ValueError(
                "The points are complex but x is real. Pass I + 1j*Q as y and leave out "
                "real=True, or give real points."
            )
        shares = constant(self.starting_shares, power) * torch.ones_like(power)
        return SymbolEstimates(shares, torch.zeros_like(x), power.expand(x.shape).contiguous())

    def posterior(
        self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates
    ) -> tuple[Tensor, Tensor]:
        probabilities, points = (
            exp_floored(self._log_posterior(r, r_var, estimates)),
            self._parts(r),
        )
        means = [(probabilities * part).sum(-1, keepdim=True) for part in points]
        scatter = sum((part - mean).square() for part, mean in zip(points, means, strict=True))
        return join(means)[..., 0], (probabilities * scatter).sum(-1)

    def update(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> SymbolEstimates:
        counts = exp_floored(self._log_posterior(r, r_var, estimates)).sum(-2) + _PSEUDO_COUNT
        return estimates._replace(shares=counts / counts.sum(-1, keepdim=True))

    def record(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> SymbolEstimates:
        return estimates._replace(r=r, r_var=r_var.expand(r.shape).contiguous())

    def report(self, estimates: SymbolEstimates) -> Decisions:
        logs = self._log_posterior(estimates.r, estimates.r_var, estimates)
        return Decisions(estimates.shares, logs.exp(), logs)

    def expecting(self, fraction: float) -> Prior:
        """Return a copy that starts with the non-zero points rare, if zero is one of the points.

        Args:
            fraction: Roughly the fraction of the entries that are non-zero.

        Returns:
            The copy, or `self` if zero is not a point or equal shares are already that sparse.
        """
        others = len(self.points) - 1
        if 0 not in self.points or fraction >= others / len(self.points):
            return self
        sparser = copy.copy(self)
        sparser.starting_shares = tuple(
            fraction / others if p else 1 - fraction for p in self.points
        )
        return sparser

    def saved_arguments(self) -> dict[str, Any]:
        """Return the arguments of `from_saved`, as plain values for a checkpoint."""
        return {"points": list(map(as_json, self.points))}

    @classmethod
    def from_saved(cls, points: Any) -> Self:
        """Rebuild the prior from a checkpoint.

        Args:
            points: The points as `saved_arguments` wrote them, since JSON has no complex numbers.
        """
        return cls(list(map(from_json, points)))

    def extra_repr(self) -> str:
        return f"{len(self.points)} {'real' if self.is_real else 'complex'} points"

    def _parts(self, like: Tensor) -> tuple[Tensor, ...]:
        """The points' real and, if `like` is complex, imaginary parts (K,), in its precision."""
        dtype = like.real.dtype
        bits = self.doubles if dtype == torch.float64 else self.singles
        return bits.to(like.device).view(dtype).unbind()[: 1 + like.is_complex()]

    def _log_posterior(self, r: Tensor, r_var: Tensor, estimates: SymbolEstimates) -> Tensor:
        pairs = zip(split(r), self._parts(r), strict=True)
        distance = sum((part[..., None] - points).square() for part, points in pairs)
        fit = distance * (-half_dimension(r) / r_var[..., None])
        return (estimates.shares.log()[..., None, :] + fit).log_softmax(-1)
