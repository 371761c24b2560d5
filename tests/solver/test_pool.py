"""One prior and one noise level for a whole batch."""

import pytest
import torch
from torch.testing import assert_close

import torchamp
from torchamp._simulation import add_noise, seeded, snr_db
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture, Groups, NonNegative

NOISE = 0.005
# Among so many short signals, a few are fainter than the noise.
pytestmark = pytest.mark.filterwarnings("ignore:The measurements say")


def problem(m, n=24, each=False, count=192):
    generator = seeded("pool")
    A = torch.randn(*[count] * each, m, n, generator=generator) / m**0.5
    support = torch.rand(count, n, generator=generator) < 0.2
    support[:, 0] |= ~support.any(-1)
    x = torch.randn(count, n, generator=generator) * support
    if each:  # which gives the matrices different units
        A = A * torch.linspace(0.5, 2, count)[:, None, None]
    return A, x, add_noise(generator, (A @ x[..., None])[..., 0], NOISE)


def is_shared(values):
    return bool((values.flatten() - values.flatten()[0]).abs().max() <= 1e-4 * values.abs().max())


@pytest.mark.parametrize(
    ("kind", "m", "each"), [(OneBit, 96, False), (Gaussian, 24, False), (Gaussian, 32, True)]
)
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_small_problems_come_near_the_oracle(kind, m, each):
    A, x, u = problem(m, each=each)
    y = kind().measure(u)
    prior = BernoulliGaussianMixture(nonzero_fraction=0.2, means=[0], variances=[1], fixed=True)
    told = {"prior": prior, "channel": kind(noise_var=NOISE, fixed=True, ideal=True)}

    def network(y, A, pool=False, **parts):
        return torchamp.UnrolledAMP(20, damping=0.9, **parts)(y, A, pool=pool)

    for solve in torchamp.recover, network:  # in whose last case a few signals diverge
        got, oracle = solve(y, A, channel=kind(), pool=True), solve(y, A, **told)
        ours, best = (snr_db(s.x, x, unit_norm=kind is OneBit).mean() for s in (got, oracle))
        assert ours > best - 0.3
        assert is_shared(got.prior.nonzero_fraction)
        assert is_shared(got.channel.noise_var)
        assert got.prior.nonzero_fraction[0] == pytest.approx(0.2, abs=0.05)
        assert kind is OneBit or got.channel.noise_var[0] == pytest.approx(NOISE, rel=0.15)


@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
@pytest.mark.parametrize("prior", [None, NonNegative(), Groups(torch.arange(24) // 2)], ids=repr)
def test_every_method_and_kind_of_prior_pools_over_all_batch_axes(algorithm, prior):
    A, x, _ = problem(60, count=12)
    y = add_noise(seeded(0), x.abs() @ A.T, NOISE)
    flat, nested = (
        torchamp.recover(v, A, prior=prior, channel=Gaussian(), algorithm=algorithm, pool=True)
        for v in (y, y.view(3, 4, -1))
    )
    assert_close(nested.x.view(12, -1), flat.x)
    assert is_shared(flat.prior.nonzero_fraction)
    assert flat.channel.noise_var[0] == pytest.approx(NOISE, rel=0.25)


@pytest.mark.slow
def test_signals_with_different_gaps_pool():
    A, x, y = problem(48)
    mask = torch.rand(y.shape, generator=seeded("gaps")) < 0.8
    pooled, apart = (
        torchamp.recover(y.where(mask, torch.nan), A, channel=Gaussian(), mask=mask, pool=pool)
        for pool in (True, False)
    )
    assert is_shared(pooled.channel.noise_var)
    assert pooled.channel.noise_var[0] == pytest.approx(NOISE, rel=0.15)
    assert snr_db(pooled.x, x).mean() > snr_db(apart.x, x).mean()
    assert 0.5 < ((pooled.x - x).square().sum(-1) / pooled.x_var.sum(-1)).median() < 2


def test_one_signal_with_faults_is_still_mended():
    A, x, y = problem(96, count=16)
    y[3, ::16] += 5
    got = torchamp.recover(y, A, channel=Gaussian(), pool=True)
    assert got.channel.fault_rate[3] > 0.03
    assert snr_db(got.x, x, unit_norm=False)[3] > 15


def test_one_signal_or_none_has_nothing_to_pool():
    A, _, y = problem(48)
    assert_close(torchamp.recover(y[0] > 0, A, pool=True), torchamp.recover(y[0] > 0, A))
    assert torchamp.recover(y[:0] > 0, A, pool=True).x.shape == (0, 24)


def test_the_gradient_of_a_pooled_network_is_right():
    A, _, y = (part.double() for part in problem(10, n=4, count=3))
    network = torchamp.UnrolledAMP(3, channel=Gaussian(), prior=BernoulliGaussianMixture(1))
    assert torch.autograd.gradcheck(lambda y: network(y, A, pool=True).x[0], y.requires_grad_())


def test_matrices_whose_means_differ_share_the_noise_under_an_offset():
    """Centring takes far more from some of these matrices than from others."""
    generator = seeded("pooled offset")
    means = torch.tensor([1.0, 12.0]).repeat(4)[:, None, None]
    A = torch.randn(8, 80, 20, generator=generator) + means
    x = torch.randn(8, 20, generator=generator) * (torch.arange(20) % 4 == 0)
    y = add_noise(generator, (A @ x[..., None])[..., 0], 0.01) + 3
    got = torchamp.recover(y, A, channel=Gaussian(offset=0), pool=True)
    assert got.channel.noise_var.tolist() == pytest.approx([0.01] * 8, rel=0.25)


@pytest.mark.parametrize("flaw", ["offset", "uneven noise"])
def test_outliers_that_a_pool_finds_hide_no_signals_own_flaw(flaw):
    A, x, y = problem(120, n=60, count=3 if flaw == "offset" else 16)
    if flaw == "offset":
        y[0] += 2
    else:
        y = x @ A.T + (y - x @ A.T) * torch.logspace(-1, 1, 120)
    pooled, apart = (torchamp.recover(y, A, channel=Gaussian(), pool=p) for p in (True, False))
    assert (pooled.x - x).square().sum() < 1.5 * (apart.x - x).square().sum()
