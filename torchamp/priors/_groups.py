"""A prior for group sparsity, in which known groups of entries are zero together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.tensors import in_full_precision
from torchamp.priors._base import EntryMixtures, Prior
from torchamp.priors._em import Mixture
from torchamp.priors._scales import (
    ScaleLikelihoods,
    as_mixture,
    exponents,
    softmax,
    starting_logits,
)

_EM_STEPS = 8  # in each iteration; they are cheap because they reuse the same likelihoods
_OVER_RELAXATION = 1.8  # the factor on each EM step of the log weights; stable below 2
# Added to the counts of the M step, so that no component and no kind of group is ever ruled out.
_COMPONENT_PSEUDO_COUNT, _KIND_PSEUDO_COUNT = 1e-3, 1e-2


class GroupKinds(NamedTuple):
    """The estimates for the C kinds of group.

    Attributes:
        shares: The prior probability (..., C, 1) that a group is of each kind.
        weights: Each kind's mixture weights (..., C, K) over the components of `_scales`.
        power: The signal's power (..., 1), which sets the components' variances.
    """

    shares: Tensor
    weights: Tensor
    power: Tensor


class Groups(Prior):
    """A group-sparse prior: entries with the same label are zero together, or of similar size.

    Each group is either all zeros or of one of two other kinds. Each of those kinds has its own
    mixture weights over a spike at zero and fifteen zero-mean Gaussians, the same ones as in
    `Clustered`. EM estimates these weights, and how common each kind is, from the measurements, so
    wrong labels cost little.

    `recover(..., snapshots=True)` uses this prior for snapshots that share a support (multiple
    measurement vectors). They are solved as one long signal, in which the entries of each column
    form a group, so they share one status and one set of estimates. From signs, each snapshot comes
    back with unit norm. A `Groups` with N labels applies to every snapshot. Any other prior
    describes the long signal, as `Clustered((snapshots, N))` does.

    Args:
        labels: Whole numbers `(N,)` that give each entry's group. Groups may differ in size, and
            their entries need not be adjacent.

    Example:
        >>> blocks_of_ten = Groups(torch.arange(1000) // 10)
    """

    scale_free = True
    has_structure = True
    unit_free = True

    def __init__(self, labels: Any) -> None:
        super().__init__()
        labels = as_tensor(labels, "labels")
        if labels.numel() == 0 or labels.is_complex() or (labels != labels.long()).any():
            raise ValueError("labels must be whole numbers: give each entry that of its group.")
        names, members = labels.flatten().unique(return_inverse=True)
        self.count, self.members = len(names), nn.Buffer(members, persistent=False)

    def start(self, x: Tensor, power: Tensor) -> GroupKinds:
        if len(self.members) != x.shape[-1]:
            raise ValueError(
                f"There are {len(self.members)} labels but {x.shape[-1]} entries. Give one label "
                f"for each column of A."
            )
        exponent = exponents(power)
        # The first kind has practically all its weight on the spike. The second starts sparse, and
        # the third starts without zeros, at about nine times the signal's power.
        logits = [-30 * (exponent - exponent[0]), starting_logits(power)]
        logits.append(-(exponent - 2).square() / 2)
        weights = softmax(torch.cat(logits, -1)).mT.expand(*power.shape[:-1], -1, -1)
        return GroupKinds(
            torch.full_like(weights[..., :1], 1 / len(logits)), weights.contiguous(), power
        )

    @in_full_precision
    def posterior(self, r: Tensor, r_var: Tensor, estimates: GroupKinds) -> tuple[Tensor, Tensor]:
        likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
        return likelihoods.posterior(self._responsibilities(likelihoods, estimates))

    @in_full_precision
    def mixtures(self, r: Tensor, r_var: Tensor, estimates: GroupKinds) -> EntryMixtures:
        """Return each entry's posterior as a mixture, as `Prior` describes it."""
        likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
        return likelihoods.mixtures(self._responsibilities(likelihoods, estimates))

    @in_full_precision
    def update(self, r: Tensor, r_var: Tensor, estimates: GroupKinds) -> GroupKinds:
        likelihoods = ScaleLikelihoods.of(r, r_var, estimates.power)
        density = likelihoods.responsibilities(torch.zeros_like(r_var[..., None, :1]))
        for _ in range(_EM_STEPS):
            ratios, kinds = self._expect(density, estimates)
            # The first kind stays all zeros. Only the weights of the others are estimated.
            old = estimates.weights[..., 1:, :]
            counts = old * (ratios[..., 1:, :] @ density.mT) + _COMPONENT_PSEUDO_COUNT
            learned = old * (counts / counts.sum(-1, keepdim=True) / old) ** _OVER_RELAXATION
            weights = [estimates.weights[..., :1, :], learned / learned.sum(-1, keepdim=True)]
            shares = kinds.sum(-1, keepdim=True) + _KIND_PSEUDO_COUNT
            shares = shares / shares.sum(-2, keepdim=True)
            estimates = GroupKinds(shares, torch.cat(weights, -2), estimates.power)
        return estimates

    def rescale(self, estimates: GroupKinds, factor: Tensor) -> GroupKinds:
        return estimates._replace(power=estimates.power * factor.square())

    @in_full_precision
    def report(self, estimates: GroupKinds) -> Mixture:
        return as_mixture(estimates.weights.mT @ estimates.shares, estimates.power)

    def saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, as plain values for a checkpoint."""
        return {"labels": self.members.tolist()}

    def extra_repr(self) -> str:
        return f"entries={len(self.members)}, groups={self.count}"

    def _responsibilities(self, likelihoods: ScaleLikelihoods, estimates: GroupKinds) -> Tensor:
        density = likelihoods.responsibilities(torch.zeros_like(likelihoods.r_var[..., None, :1]))
        return density * (estimates.weights.mT @ self._expect(density, estimates)[0])

    def _expect(self, density: Tensor, estimates: GroupKinds) -> tuple[Tensor, Tensor]:
        """The E step, from each entry's likelihood `density` (..., K, N) under each component.

        Returns:
            First, the responsibility of each kind for an entry's group, divided by the entry's
            likelihood under that kind (..., C, N). Times a kind's weights and `density`, this is
            the joint posterior of kind and component. Second, the responsibilities themselves (...,
            C, groups).
        """
        members, by_kind = self.members.to(density.device), estimates.weights @ density
        totals = by_kind.new_zeros(*by_kind.shape[:-1], self.count)
        kinds = softmax(totals.index_add(-1, members, by_kind.log()) + estimates.shares.log())
        return kinds.index_select(-1, members) / by_kind, kinds
