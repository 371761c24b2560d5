"""Mixtures of Gaussians of low rank: their density, and their fit to examples of unit power."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchamp._numerics.complex import abs2, half
from torchamp._numerics.tensors import svd

_EXAMPLES_EACH = 100  # for a component, by default
_MOST_COMPONENTS, _MOST_RANK, _MOST_RANK_ALONE = 64, 32, 512
_ROUNDS, _TRIAL_ROUNDS = 12, 3
_BLOCK = 2048  # examples that are weighed at a time
_FINEST = 1e-5  # the least variance in any direction
# Under this much noise, a component's own examples fit it hardly better than new ones.
_NOISE = 0.01


class Gaussians(NamedTuple):
    """C Gaussians, each with `variances` (C, R) along its orthonormal `axes` (C, R, N), and the
    variance `floors` (C, 1) in all other directions. `weights` is (C, 1) and `means` (C, N)."""

    weights: Tensor
    means: Tensor
    axes: Tensor
    variances: Tensor
    floors: Tensor

    def weigh(self, r: Tensor, r_var: Tensor | float) -> tuple[Tensor, Tensor]:
        """Each component's log joint density (..., C, 1) with r (..., N), whose noise has the
        variance `r_var` (..., 1, 1), and r's coordinates (..., C, R) about each mean."""
        weights, means, axes, variances, floors = self
        along = (r @ axes.flatten(0, 1).mH).unflatten(-1, axes.shape[:2])
        along = along - (axes.conj() @ means[..., None])[..., 0]
        distance = abs2(r).sum(-1, keepdim=True) - 2 * (r @ means.mH).real + abs2(means).sum(-1)
        across = (distance[..., None] - abs2(along).sum(-1, keepdim=True)).relu()
        spread, rest = variances + r_var, floors + r_var
        misfit = (abs2(along) / spread + spread.log()).sum(-1, keepdim=True)
        misfit = misfit + across / rest + (axes.shape[2] - axes.shape[1]) * rest.log()
        return weights.log() - half(r) * misfit, along

    def weigh_examples(self, x: Tensor) -> Tensor:
        """The log joint densities (count, C)."""
        return torch.cat([self.weigh(part, _NOISE)[0][..., 0] for part in x.split(_BLOCK)])


def fit(x: Tensor, components: int | None, rank: int | None) -> Gaussians:
    """By default many narrow Gaussians or a single wide one, whichever foresees new examples."""
    count, n = x.shape
    many = min(max(count // _EXAMPLES_EACH, 1), _MOST_COMPONENTS), min(max(n // 2, 1), _MOST_RANK)
    one = 1, max(min(n // 2, count // 4, _MOST_RANK_ALONE), many[1])
    if components or rank or one[1] == many[1]:
        usual = one if components == 1 else many
        return _cluster(x, components or usual[0], rank or usual[1], _ROUNDS)
    unseen, seen = x[_shuffled(x)].tensor_split([count // 10])

    def foresight(sizes: tuple[int, int]) -> float:
        mixture = _cluster(seen, *sizes, _TRIAL_ROUNDS)
        return float(mixture.weigh_examples(unseen).logsumexp(-1).mean())

    return _cluster(x, *max(many, one, key=foresight), _ROUNDS)


def _shuffled(x: Tensor) -> Tensor:
    return torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).to(x.device)


def _cluster(x: Tensor, components: int, rank: int, rounds: int) -> Gaussians:
    """EM with hard assignments. A component that empties is dropped.

    It starts from the direction that each example is nearest to, whatever its sign or phase.
    """
    labels = abs2(x @ nn.functional.normalize(x[_shuffled(x)[:components]]).mH).argmax(-1)
    for _ in range(rounds if components > 1 else 1):
        groups = [x[labels == label] for label in labels.unique()]
        groups = [group for group in groups if len(group) > 1] or [x]
        fits = [_gaussian(group, rank, len(x)) for group in groups]
        mixture = Gaussians(*map(torch.stack, zip(*fits, strict=True)))
        labels = mixture.weigh_examples(x).argmax(-1)
    return mixture


def _gaussian(x: Tensor, rank: int, total: int) -> Gaussians:
    """Probabilistic PCA of one component's examples, without its leading axis."""
    (count, n), mean = x.shape, x.mean(0)
    chance = abs2(x - mean).sum() / (count * (count - 1))  # the energy of a mean that is noise
    mean = mean * (1 - chance / abs2(mean).sum()).nan_to_num(0).relu()
    kept = min(rank, count // 2)
    energy, axes = _principal((x - mean) / count**0.5, kept)
    rest = (abs2(x - mean).sum() / count - energy.sum()).relu()
    # The axes have been fitted to these examples, so new ones lie further from them.
    floor = rest / max(n - kept, 1) * (count / (count - kept)) ** 2 + _FINEST
    variances = floor.repeat(rank)
    variances[:kept] = energy.maximum(floor)
    axes = nn.functional.pad(axes, (0, 0, 0, rank - kept))
    return Gaussians(floor.new_full((1,), count / total), mean, axes, variances, floor[None])


def _principal(x: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The largest squared singular values (rank,) of `x`, and their vectors (rank, N)."""
    if min(x.shape) > 2 * max(rank, _MOST_RANK_ALONE):  # a full SVD would take minutes
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            _, values, vectors = torch.svd_lowrank(x.cpu(), rank + 16, niter=1)
        values, axes = values.to(x.device), vectors.mH.resolve_conj().to(x.device)
    else:
        _, values, axes = svd(x)
    return values[:rank].square(), axes[:rank]
