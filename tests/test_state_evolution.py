"""State evolution against measured errors, and the solver against state evolution."""

import pytest
import torch

import torchamp
from problems import draw, every_channel, measure
from torchamp._simulation import add_faults, seeded
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.priors import BernoulliGaussianMixture
from torchamp.state_evolution import measurements_needed, predict

PRIOR = BernoulliGaussianMixture(nonzero_fraction=0.1, means=[0], variances=[1], fixed=True)


@pytest.fixture(scope="module")
def large():
    A, x = draw(m=8000, n=4000, count=32)
    return A, 20 * torch.nn.functional.normalize(x)


@every_channel
@pytest.mark.slow
def test_the_measured_error_follows_at_every_iteration(large, kind):
    c = measure(*large, kind, noise=0.01)
    estimated = c.snr(torchamp.recover(c.y, c.A, channel=c.channel)).mean()
    c.channel.noise_var, c.channel.fixed = c.noise_var, True
    oracle = torchamp.UnrolledAMP(12, prior=PRIOR, channel=c.channel).trajectory(c.y, c.A)
    predicted = predict(PRIOR, c.channel, ratio=2, iterations=12).snr_db
    assert [c.snr(s).mean() for s in oracle] == pytest.approx(predicted.tolist(), abs=0.3)
    assert estimated == pytest.approx(predicted[-1].item(), abs=0.3)


@pytest.mark.parametrize("kind", ["sign", "bins"])
@pytest.mark.slow
def test_it_follows_with_faults_too(large, kind):
    c = measure(*large, kind, noise=0.01)
    y = add_faults(seeded(0), c.y, c.channel, 0.05)
    given = {"noise_var": c.noise_var, "fault_rate": 0.05, "fixed": True}
    channel = OneBit(**given) if kind == "sign" else Quantized(c.channel.edges, **given)
    oracle = torchamp.UnrolledAMP(12, prior=PRIOR, channel=channel).trajectory(y, c.A)
    predicted = predict(PRIOR, channel, ratio=2, iterations=12).snr_db
    assert [c.snr(s).mean() for s in oracle] == pytest.approx(predicted.tolist(), abs=0.3)
    estimated = c.snr(torchamp.recover(y, c.A, channel=c.channel)).mean()
    assert estimated == pytest.approx(predicted[-1].item(), abs=0.3)


def test_a_gaussian_problem_has_a_closed_form():
    prior = BernoulliGaussianMixture(nonzero_fraction=1, variances=[1])
    # The fixed point of e = τ/(1 + τ) with τ = 0.1 + e/2.
    error = -0.6 + (0.36 + 0.2) ** 0.5
    assert predict(prior, Gaussian(noise_var=0.1), ratio=2).error[-1] == pytest.approx(
        error, rel=1e-4
    )


def test_measurements_needed_is_the_least_that_suffices():
    m = measurements_needed(PRIOR, OneBit(noise_var=0.01), 200, snr_db=20, row_norm=1)
    short, enough = (
        predict(PRIOR, OneBit(noise_var=0.01), k / 200, row_norm=1).snr_db[-1] for k in (m - 1, m)
    )
    assert short < 20 <= enough


def test_an_snr_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="reaches only"):
        measurements_needed(PRIOR, OneBit(noise_var=0.1), 1000, snr_db=20)


def test_the_truth_must_be_given():
    with pytest.raises(ValueError, match="true prior"):
        predict(BernoulliGaussianMixture(), OneBit(noise_var=0.0), 2)
    with pytest.raises(ValueError, match="true noise"):
        predict(PRIOR, OneBit(), 2)
