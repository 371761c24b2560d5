"""Noise whose level differs between the measurements, when the user has not said so."""

import logging

import pytest
import torch
from scipy.optimize import minimize

import torchamp
from solver.test_instruments import bell, normal, spikes
from torchamp._simulation import seeded, snr_db
from torchamp._solver import uneven_noise
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Convolution
from torchamp.operators._inspection import dense

DEVIATIONS = {
    "gain": lambda z, A: 0.1 * z.abs() + 0.003 * z.std(),
    "two sensors": lambda z, A: z.std() * torch.where(torch.arange(len(A)) < 100, 0.2, 0.02),
    "rows": lambda z, A: 0.03 * A.norm(dim=-1),
}


def errors(got, x):
    return (got.x - x).abs().square().sum(-1)


@pytest.mark.parametrize("field", ["real", "complex", "stacked"])
@pytest.mark.parametrize("kind", DEVIATIONS)
@pytest.mark.slow
def test_it_is_nearly_as_good_as_if_it_were_told(kind, field):
    of_A = "real" if field == "real" else "complex"
    A = normal(200, 40, field=of_A) * (normal(200, 1, key=1) * (kind == "rows")).exp()
    x = spikes(40, 6)
    z = x.to(A) @ A.T
    sigma = DEVIATIONS[kind](z, A).expand(z.shape)
    y, options = z + sigma * normal(*z.shape, field=of_A, key=2), {"real": field == "stacked"}
    got, told, even = (
        torchamp.recover(y, A, channel=Gaussian(), sigma=given, **options)
        for given in (None, sigma, torch.ones(200))
    )
    assert errors(got, x).sum() < (errors(told, x).sum() * errors(even, x).sum()).sqrt()
    assert 0.2 < errors(got, x).sum() / got.x_var.sum() < 3
    assert 0.6 < (got.channel.noise_var / sigma.square().mean(-1)).median() < 1.6


@pytest.mark.parametrize(("dark", "bits"), [(0, None), (200, None), (0, 10)])
@pytest.mark.slow
def test_photon_counts_are_weighted_and_none_is_an_outlier(dark, bits):
    A, x = dense(Convolution(bell(1.2), 100)) / 3, 800 * spikes(100, 3).abs()
    y = torch.poisson((x @ A.T).relu(), seeded(0)) + dark
    channel = Gaussian() if bits is None else Quantized.uniform(bits, 1.0, centre=500.5)
    got = torchamp.recover(channel.measure(y), A, channel=channel)
    assert not got.channel.fault_rate.any()
    assert snr_db(got.x, x, unit_norm=False).median() > 25
    assert (errors(got, x) < 10 * got.x_var.sum(-1)).all()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_units_do_not_matter(unit):
    A, x = normal(200, 40), spikes(40, 6)
    y = x @ A.T * (1 + 0.1 * normal(5, 200, key=1))
    usual, got = (torchamp.recover(k * y, k * A, channel=Gaussian()) for k in (1, unit))
    assert errors(got, usual.x).sum() < 0.1 * errors(usual, x).sum()


def test_even_noise_costs_no_second_try_even_with_gaps(caplog):
    A, x = normal(120, 60), normal(200, 60) * (normal(200, 60, key=1) > 1.3)
    mask = (torch.arange(120) - torch.arange(200)[:, None] % 100).abs() > 10
    with caplog.at_level(logging.DEBUG, "torchamp"):
        y = x @ A.T + 0.1 * normal(200, 120, key=2)
        torchamp.recover(y, A, channel=Gaussian(), mask=mask)
    assert "Running" in caplog.text
    assert "uneven noise" not in caplog.text


def test_the_fitted_variances_are_those_of_highest_likelihood():
    terms = torch.cat([torch.ones(1, 400), normal(2, 400).exp()]).double()
    terms = terms / terms.mean(-1, keepdim=True)
    squares = (torch.tensor([0.2, 0.7, 0.1]).double() @ terms) * normal(400, key=1).square()

    def cost(var):
        return float((var.log() + squares / var).sum() / 2)

    best = minimize(lambda w: cost(torch.tensor(w) @ terms), [0.3] * 3, bounds=[(1e-6, 9)] * 3)
    assert cost(uneven_noise._fitted(squares, terms)) < best.fun + 0.2


def test_an_ideal_channel_gives_plain_least_squares():
    A, x = normal(200, 6), normal(3, 6) + 3
    y = x @ A.T * (1 + 0.1 * normal(3, 200, key=1))
    plain = torch.linalg.lstsq(A, y.T).solution.T
    ideal, usual = (torchamp.recover(y, A, channel=Gaussian(ideal=flag)) for flag in (True, False))
    assert errors(ideal, plain).sum() < 0.1 * errors(usual, plain).sum()


def test_each_signal_stands_alone_whatever_its_batch():
    A, x = normal(2, 3, 160, 20), normal(2, 3, 20) * (normal(2, 3, 20, key=1) > 0.5)
    z, is_uneven = (A @ x[..., None])[..., 0], torch.tensor([1, 0, 1])[:, None]
    y = z + (0.01 + 0.1 * z * is_uneven) * normal(2, 3, 160, key=2)
    batch = torchamp.recover(y, A, channel=Gaussian())
    for place in (0, 1), (1, 2):
        alone = torchamp.recover(y[place], A[place], channel=Gaussian())
        assert errors(alone, batch.x[place]) < 0.05 * batch.x_var[place].sum()


def test_a_background_of_photons_is_not_lost_to_the_offset():
    A, x = Convolution(bell(1.3), 80), 1000 * spikes(80, 3)[:3].abs() + 10
    got = torchamp.recover(torch.poisson(A(x), seeded(0)), A, channel=Gaussian())
    assert (got.x.median(-1).values - 10).abs().max() < 1
