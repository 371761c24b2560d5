"""A prior and a channel as the first release's manual taught them. Never adapt these classes."""

import math
from typing import NamedTuple

import pytest
import torch

import torchamp
from torchamp.channels import Channel, Score


class Frequencies(NamedTuple):
    shares: torch.Tensor  # (..., symbols)


class Alphabet(torchamp.priors.Prior):
    def __init__(self, symbols):
        super().__init__()
        self.symbols = symbols
        self.power = sum(symbol**2 for symbol in symbols) / len(symbols)  # a first guess at E[x²]

    def start(self, x, power):
        return Frequencies(x.new_full((*x.shape[:-1], len(self.symbols)), 1 / len(self.symbols)))

    def posterior(self, r, r_var, estimates):
        symbols, chances = r.new_tensor(self.symbols), self.chances(r, r_var, estimates)
        mean = chances @ symbols
        return mean, (chances * (symbols - mean[..., None]) ** 2).sum(-1)

    def update(self, r, r_var, estimates):  # one EM step
        return Frequencies(self.chances(r, r_var, estimates).mean(-2).clamp(min=1e-6))

    def chances(self, r, r_var, estimates):
        distance = (r[..., None] - r.new_tensor(self.symbols)) ** 2 / r_var[..., None]
        return (estimates.shares[..., None, :].log() - distance / 2).softmax(-1)


class Flipped(Channel):
    carries_scale = False  # z and 2z give the same y
    levels = 2

    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def check(self, y):
        if not (y.abs() == 1).all():
            raise ValueError("y must hold -1 and +1.")

    def observe(self, y, unit):  # a threshold would be divided by `unit` here
        return (y,)

    def score(self, observed, q, std):
        (y,) = observed
        c = y * q / std
        chance = self.rate + (1 - 2 * self.rate) * torch.special.ndtr(c)
        slope = (1 - 2 * self.rate) * torch.exp(-(c**2) / 2) / math.sqrt(2 * math.pi) / chance
        return Score(slope=y * slope, curvature=slope * (slope + c))


def problem():
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(1000, 200, generator=generator, dtype=torch.float64) / 200**0.5
    x = A.new_tensor([-1, 0, 0, 0, 0, 0, 0, 2]).repeat(25)
    return (A @ x).sign() * torch.where(torch.arange(1000) % 20 == 0, -1, 1), A, x


@pytest.mark.parametrize("algorithm", ["auto", "gamp", "gvamp"])
def test_they_recover(algorithm):
    y, A, x = problem()
    parts = {"prior": Alphabet([-1, 0, 2]), "channel": Flipped(0.05)}
    got = torchamp.recover(y, A, algorithm=algorithm, **parts)
    assert torch.equal(got.x.round(), x)
    assert got.prior.shares.tolist() == pytest.approx([1 / 8, 6 / 8, 1 / 8], abs=0.01)
    assert got.channel._fields == ("noise_var",)


def test_they_train_and_are_saved(tmp_path):
    y, A, x = problem()
    parts = {"prior": Alphabet([-1, 0, 2]), "channel": Flipped(0.05)}
    network = torchamp.UnrolledAMP(3, learn=("damping", "init"), **parts)
    assert list(network.offsets) == ["noise_var", "x_var"]
    error = (network(y, A).x - x).square().mean()
    assert error.item() == pytest.approx(0.044833951)  # as in that release
    error.backward()
    assert all(weight.grad != 0 for weight in network.offsets.values())
    torchamp.save(network, tmp_path / "own.safetensors")
    loaded = torchamp.load(tmp_path / "own.safetensors", **parts)
    torch.testing.assert_close(loaded(y, A).x, network(y, A).x)
