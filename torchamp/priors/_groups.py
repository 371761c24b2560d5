"""Entries that are zero together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.inputs import as_tensor
from torchamp.priors._base import Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import Rungs, as_mixture, heights, softmax, starting_logits

_EM_STEPS = 8  # in each iteration, since they share the costly densities
_STRIDE = 1.8  # of each step on the log weights; below 2, it is stable


class Kinds(NamedTuple):
    """The shares (..., C, 1) of the kinds of group, and each kind's weights (..., C, K)."""

    shares: Tensor
    weights: Tensor
    power: Tensor


class Groups(Prior):
    """Entries with the same label are zero together, and otherwise of about the same size.

    Each group is of one of a few kinds. One kind is all zeros. In the others, entries come from a
    mixture of a spike and zero-mean Gaussians. EM estimates those mixtures and each kind's share,
    so wrong labels cost little.

    Args:
        labels: A whole number (N,) for each entry. Groups may differ in size and be scattered.

    Example:
        >>> blocks_of_ten = Groups(torch.arange(1000) // 10)
    """

    scale_free = True
    has_structure = True

    def __init__(self, labels: Any) -> None:
        super().__init__()
        labels = as_tensor(labels, "labels")
        if labels.numel() == 0 or labels.is_complex() or (labels != labels.long()).any():
            raise ValueError("labels must be whole numbers: give each entry that of its group.")
        names, members = labels.flatten().unique(return_inverse=True)
        self.count, self.members = len(names), nn.Buffer(members, persistent=False)

    def start(self, x: Tensor, power: Tensor) -> Kinds:
        if len(self.members) != x.shape[-1]:
            raise ValueError(
                f"There are {len(self.members)} labels but {x.shape[-1]} entries. Give one label "
                f"for each column of A."
            )
        height = heights(power)
        logits = [-30 * (height - height[0]), starting_logits(power)]
        logits.append(-(height - 2).square() / 2)  # a kind with no zeros
        weights = softmax(torch.cat(logits, -1)).mT.expand(*power.shape[:-1], -1, -1)
        return Kinds(
            torch.full_like(weights[..., :1], 1 / len(logits)), weights.contiguous(), power
        )

    def posterior(self, r: Tensor, r_var: Tensor, estimates: Kinds) -> tuple[Tensor, Tensor]:
        rungs = Rungs.of(r, r_var, estimates.power)
        density = rungs.chances(torch.zeros_like(r_var[..., None, :1]))
        pull, _ = self._expect(density, estimates)
        return rungs.posterior(density * (estimates.weights.mT @ pull))

    def update(self, r: Tensor, r_var: Tensor, estimates: Kinds) -> Kinds:
        rungs = Rungs.of(r, r_var, estimates.power)
        density = rungs.chances(torch.zeros_like(r_var[..., None, :1]))
        for _ in range(_EM_STEPS):
            pull, kinds = self._expect(density, estimates)
            # The first kind stays all zeros. In the others, no rung is ever ruled out.
            old = estimates.weights[..., 1:, :]
            counts = old * (pull[..., 1:, :] @ density.mT) + 1e-3
            learned = old * (counts / counts.sum(-1, keepdim=True) / old) ** _STRIDE
            weights = [estimates.weights[..., :1, :], learned / learned.sum(-1, keepdim=True)]
            shares = kinds.sum(-1, keepdim=True) + 1e-2
            shares = shares / shares.sum(-2, keepdim=True)
            estimates = Kinds(shares, torch.cat(weights, -2), estimates.power)
        return estimates

    def rescale(self, estimates: Kinds, factor: Tensor) -> Kinds:
        return estimates._replace(power=estimates.power * factor.square())

    def report(self, estimates: Kinds) -> Mixture:
        return as_mixture(estimates.weights.mT @ estimates.shares, estimates.power)

    def saved_arguments(self) -> dict[str, Any]:
        return {"labels": self.members.tolist()}

    def extra_repr(self) -> str:
        return f"entries={len(self.members)}, groups={self.count}"

    def _expect(self, density: Tensor, estimates: Kinds) -> tuple[Tensor, Tensor]:
        """Each entry's chance of each kind over its density under that kind (..., C, N), and each
        group's chances (..., C, groups)."""
        members, by_kind = self.members.to(density.device), estimates.weights @ density
        totals = by_kind.new_zeros(*by_kind.shape[:-1], self.count)
        kinds = softmax(totals.index_add(-1, members, by_kind.log()) + estimates.shares.log())
        return kinds.index_select(-1, members) / by_kind, kinds
