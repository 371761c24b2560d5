"""Kinds of problem on which rules about the matrix once gave silent wrong answers."""

import math
from unittest import mock

import pytest
import torch

import torchamp
from problems import measure
from solver.test_instruments import normal, solve, spikes, told_the_support
from torchamp._simulation import seeded, snr_db
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Convolution, Cosine, Fourier
from torchamp.operators._inspection import dense


def baseline():
    pulses = dense(Convolution(0.85 ** torch.arange(40), 150, mode="causal"))
    x = torch.cat([spikes(150, 5).abs(), torch.full((5, 1), 3.0)], -1)
    return torch.cat([pulses, torch.ones(150, 1)], -1), x, 1e-4


def columns_with_means():
    return normal(80, 160) + 10 * normal(160).abs(), spikes(160, 6), 1e-5


def one_huge_entry():
    return normal(90, 120), spikes(120, 6) + 1e3 * (torch.arange(120) == 0), 1e-9


@pytest.mark.parametrize("kind", [baseline, columns_with_means, one_huge_entry])
def test_one_large_part_does_not_hide_the_rest(kind):
    A, x, noise = kind()
    c = measure(A.double(), x.double(), "linear", noise)
    best = snr_db(told_the_support(c.y, c.A, c.x)[:, 1:-1], c.x[:, 1:-1], unit_norm=False)
    got = snr_db(solve(c).x[:, 1:-1], c.x[:, 1:-1], unit_norm=False)
    assert got.median() > best.median() - 3


@pytest.mark.slow
def test_the_ends_of_a_decay_are_no_outliers():
    time, rates = torch.arange(256), torch.tensor([0.71, 1.93, 4.4])[:, None] * 1j - 0.012
    record, taken = (rates * time).exp().sum(0), (normal(256) > 0.3) | (time < 4)
    y = (record + 0.002 * normal(256, field="complex"))[taken]
    got, ideal = (
        torchamp.recover(y, Fourier(256, taken), channel=Gaussian(ideal=flag))
        for flag in (False, True)
    )
    truth = torch.fft.ifft(record, norm="ortho")
    error = (got.x - truth).abs().square().sum()
    assert error < 1.25 * (ideal.x - truth).abs().square().sum()
    assert error < 10 * got.x_var.sum()


@pytest.mark.parametrize("size", [0.2, 5])
def test_true_impulses_are_still_discarded_however_small(size):
    A = dense(Cosine(256, normal(256) > -0.4))
    c = measure(A, spikes(256, 8), "linear", 1e-5)
    hit = normal(*c.y.shape, key=1) > 1.7
    got = solve(c._replace(y=c.y + size * c.y.std() * hit * normal(*c.y.shape, key=2).sign()))
    assert c.snr(got).median() > c.snr(solve(c)).median() - 2


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_a_band_that_short_runs_of_clipping_hide_has_a_fair_variance():
    """A sparse prior sets some of the band to zero, and is then sure of the clipped values."""
    A = dense(Cosine(192)).T
    x = normal(24, 192) / (1 + (torch.arange(192) / 6) ** 3)
    x = x / (x @ A.T).abs().quantile(0.9, -1, keepdim=True)
    channel = Quantized.uniform(8, 1 / 127)
    got = torchamp.recover(channel.measure(x @ A.T), A, channel=channel, algorithm="gvamp")
    ratio = (got.x - x).square().sum(-1) / got.x_var.sum(-1)
    assert ratio[got.status == torchamp.Status.CONVERGED].max() < 10
    assert ratio.median() > 0.1


def test_clipping_in_runs_is_mended_and_its_error_is_known():
    A = dense(Cosine(256)).T
    x = normal(4, 256) / (1 + (torch.arange(256) / 8) ** 3)
    channel = Quantized.uniform(8, (x @ A.T).abs().quantile(0.65) / 127)
    got = torchamp.recover(channel.measure(x @ A.T), A, channel=channel)
    error, clipped = (
        (got.x - x).square().sum(-1),
        (x @ A.T).clamp(channel.edges[0], channel.edges[-1]) @ A,
    )
    assert error.sum() < (clipped - x).square().sum() / 2
    assert (error < 10 * got.x_var.sum(-1)).all()
    assert (error / got.x_var.sum(-1)).median() > 0.05


@pytest.mark.slow
def test_a_compressible_signal_near_the_phase_transition_knows_its_error():
    """Tones between the bins have tails that go on far below the smallest entry that is found."""
    A, time = dense(Cosine(256)).T, torch.arange(256)[:, None]
    phases = torch.rand(2, 100, 1, 2, generator=seeded("tones"))
    z = (math.pi * (phases[0] * time + 2 * phases[1])).cos().sum(-1)
    taken = (normal(256) > -0.4) & (time[:, 0] % 253 > 2)  # nothing near either end
    y = (z + 0.01 * normal(100, 256))[:, taken]
    got = torchamp.recover(y, A[taken], channel=Gaussian())
    ratio = (got.x - z @ A).square().sum(-1) / got.x_var.sum(-1)
    assert (ratio > 10).sum() <= 4  # of 100; without the noise sensitivity, 10 are
    assert ratio.median() > 0.2


@pytest.mark.slow
def test_a_long_convolution_is_neither_formed_nor_decomposed():
    A, x = Convolution(0.8 ** torch.arange(30), 3000, mode="causal"), spikes(3000, 40)[:1]
    y = A(x) + 0.01 * normal(1, 3000)
    widest, forward = [0], Convolution.forward

    def counted(self, vectors):
        widest[0] = max(widest[0], math.prod(vectors.shape[:-1]))
        return forward(self, vectors)

    with mock.patch.object(Convolution, "forward", counted):
        got = torchamp.recover(y, A, channel=Gaussian())
    assert widest[0] <= 100
    assert snr_db(got.x, x, unit_norm=False) > 40
