"""A Gibbs sampler for sparse signals whose columns can stand in for each other.

Each step takes a block of similar columns, weighs every support within it with the values
integrated out, and draws one. So it can move a spike, split it or merge two in one step. The
weights assume a Gaussian slab and a Gaussian likelihood, which lets all chains share their
factorisations. A Metropolis–Hastings test then corrects for the true ones.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchamp._numerics.complex import abs2, half_dimension
from torchamp._numerics.iterative import inner
from torchamp._numerics.tensors import TINY, linalg
from torchamp._sampling.draws import Random
from torchamp._sampling.model import Model

CHAINS = 32
_BLOCK = 6  # columns
_VISITS = 2.0  # to each column in a sweep, on average
_ROUNDS, _SWEEPS = 5, 3  # of the burn-in, with new blocks and estimates in each round
_MOST_JOINT = 48  # entries whose values are drawn together after each sweep
# A quantiser bounds x from one side, and a Gaussian from both. So its blocks propose with the
# Gaussian raised to powers from 1 down to this.
_BOLDEST = 1e-3


class _Blocks(NamedTuple):
    """T blocks of K columns for each signal, with what all chains share.

    Attributes:
        places: The columns (T, B, K).
        powers: Those (T, B, 1, 1) to which the Gaussian likelihood is raised.
        roots: For each support, the inverse Cholesky factor (T, B, 2ᴷ, K, K) of its precision.
        prices: The part (T, B, 1, 2ᴷ) of its log weight that does not depend on the chain.
    """

    places: Tensor
    powers: Tensor
    roots: Tensor
    prices: Tensor

    @classmethod
    def of(cls, model: Model, x: Tensor, random: Random) -> Self:
        (odds, mean, var), places = model.slab(), _similar_columns(model, x, random)
        (count, many, size), half = places.shape, half_dimension(x)
        each = torch.arange(count, device=x.device)[:, None, None, None]
        powers = _BOLDEST ** (random.uniform(x, count, many, 1, 1).square() * bool(model.exact))
        block = model.gram[each, places[..., None], places[..., None, :]] * powers
        bits = 2 ** torch.arange(size, device=x.device)
        used = (torch.arange(2**size, device=x.device)[:, None] & bits) > 0
        roots, log_determinant = _roots(block[:, :, None], var[..., None, None], used)
        price = odds - half * (var.log() + abs2(mean) / var)
        prices = (price * used.sum(-1) - half * log_determinant)[:, :, None]
        return cls(*(part.movedim(1, 0).contiguous() for part in (places, powers, roots, prices)))


def chains(model: Model, start: Tensor, random: Random) -> Iterator[Tensor]:
    """The states (B, CHAINS, N) after each sweep, once they have left `start` (B, N) behind."""
    x = start[:, None].repeat(1, CHAINS, 1)
    for number in itertools.count():
        if number <= _ROUNDS:
            model = model.with_fitted_prior(x)
            model = model.with_fitted_noise(x) if number else model
        blocks = _Blocks.of(model, x, random)
        for _ in range(_SWEEPS):
            x = _Sweep(model, x, random).through(blocks)
            if number >= _ROUNDS:
                yield x


class _Sweep:
    """The chains `x` (B, S, N), with their A·x and log-likelihood if the model has an exact one."""

    def __init__(self, model: Model, x: Tensor, random: Random) -> None:
        self.model, self.x, self.random = model, x.clone(), random
        self.each, (_, self.mean, self.var) = torch.arange(len(x), device=x.device), model.slab()
        if exact := model.exact:
            self.z = exact.rest + x.to(exact.atoms) @ exact.atoms
            self.height = exact.log_likelihood(self.z, exact.noise_var)

    def through(self, blocks: _Blocks) -> Tensor:
        for block in zip(*blocks, strict=True):
            self._move_support(*block)
        self._move_values()
        return self.x

    def _move_support(self, places: Tensor, power: Tensor, roots: Tensor, prices: Tensor) -> None:
        model, x, random, each = self.model, self.x, self.random, self.each[:, None]
        own, rows = places[:, None].expand(-1, x.shape[1], -1), model.gram[each, places]
        old = x.gather(-1, own)
        pull = power * (model.pull[each, places][:, None] - x.scatter_(-1, own, 0) @ rows.mT)
        white = ((pull + self.mean / self.var) @ roots.flatten(1, 2).mT).unflatten(
            -1, roots.shape[1:3]
        )
        support = random.choice(
            (prices + half_dimension(x) * abs2(white).sum(-1)).softmax(-1), *x.shape[:2]
        )
        white = white.take_along_dim(support[..., None, None], -2)
        new = ((white + random.normal(x, *white.shape)) @ roots[each, support].conj())[..., 0, :]
        block = power * rows.gather(-1, places[:, None].expand(-1, places.shape[-1], -1))
        change = model.exact and (new - old).to(model.exact.atoms) @ model.exact.atoms[each, places]
        self._test(own, old, new, (new + old) @ block.mT - 2 * pull, change)

    def _move_values(self) -> None:
        """Columns that share a factor tie all the values together, so those get a step too."""
        model, x, random = self.model, self.x, self.random
        most = min(max(int((x != 0).sum(-1).max()), 1), _MOST_JOINT)
        own = (random.uniform(x, *x.shape) + (x != 0)).topk(most).indices
        old = x.gather(-1, own)
        block = model.gram[self.each[:, None, None, None], own[..., None], own[..., None, :]]
        pull = (model.pull[:, None] - x.scatter_(-1, own, 0) @ model.gram.mT).gather(-1, own)
        roots = _roots(block, self.var[..., None], old != 0)[0]
        white = roots @ (pull + self.mean / self.var)[..., None] + random.normal(x, *old.shape, 1)
        new = (roots.mH @ white)[..., 0]
        step = torch.zeros_like(x).scatter(-1, own, new - old)
        change = model.exact and step.to(model.exact.atoms) @ model.exact.atoms
        self._test(own, old, new, (block @ (new + old)[..., None])[..., 0] - 2 * pull, change)

    def _test(self, own: Tensor, old: Tensor, new: Tensor, slope: Tensor, change: Any) -> None:
        """Put the `new` values in their `own` places where they pass, and else the `old` ones. The
        proposal's misfit has this mean `slope` between them, and A·x has this `change`."""
        gain = self.model.correction(old, new)
        if exact := self.model.exact:
            height = exact.log_likelihood(z := self.z + change, exact.noise_var)
            gain = gain + height - self.height + half_dimension(old) * inner(new - old, slope)
        passes = self.random.uniform(old, *gain.shape).log() < gain
        self.x.scatter_(-1, own, new.where(passes, old))
        if exact:
            self.z, self.height = z.where(passes, self.z), height.where(passes, self.height)


def _similar_columns(model: Model, x: Tensor, random: Random) -> Tensor:
    """Random blocks (B, T, K). Those around the columns that the chains use come far more often."""
    (count, _, n), gram, usage = x.shape, model.gram, (x != 0).to(x.real).mean(1)
    size, each = min(_BLOCK, n), torch.arange(count, device=x.device)[:, None]
    busy = random.choice(
        usage[:, None] + TINY, count, 2 * min(int(usage.sum(-1).max()), n // 4) + 4
    )
    spread = random.uniform(x, count, n).argsort()[:, : int(_VISITS * n / size) + 1]
    centres = torch.cat([spread, busy], -1)
    energy = gram.diagonal(0, -2, -1).real + 1 / model.slab()[2][:, 0]
    likeness = abs2(gram[each, centres]) / energy[:, None] / energy.gather(-1, centres)[..., None]
    likeness = (likeness + 1 / n) * random.uniform(x, *likeness.shape) * (1 + usage[:, None])
    return likeness.scatter(-1, centres[..., None], torch.inf).topk(size).indices


def _roots(gram: Tensor, var: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ for the precision L·Lᴴ of the entries that are `used`, with zeros for the others, and
    that precision's log-determinant."""
    identity, pairs = torch.eye(gram.shape[-1]).to(gram), used[..., None] & used[..., None, :]
    factor = linalg(torch.linalg.cholesky_ex, (gram + identity / var).where(pairs, identity)).L
    inverse = linalg(torch.linalg.solve_triangular, factor, identity, upper=False)
    return inverse * pairs, 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
