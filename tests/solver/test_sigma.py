"""Noise that differs between measurements."""

import pytest
import torch
from torch.testing import assert_close

import torchamp
from torchamp._simulation import draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized


def problem(dtype=torch.float64, m=160, each=False):
    generator = seeded("sigma")
    A = torch.randn(m, 60, generator=generator, dtype=dtype)
    x = draw_signals(generator, 6, 60, 0.1).to(dtype)
    sigma = 10 ** (2.5 * torch.rand(*[6] * each, m, generator=generator, dtype=torch.float64) - 2)
    return A, x, sigma, x @ A.T + sigma * torch.randn(6, m, generator=generator, dtype=dtype)


def snr(got, x, unit_norm=False):
    return snr_db(got.x, x, unit_norm=unit_norm).mean()


@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
@pytest.mark.parametrize(("dtype", "each"), [(torch.float64, True), (torch.complex128, False)])
def test_it_is_level_with_weighted_least_squares_on_the_true_support(algorithm, dtype, each):
    A, x, sigma, y = problem(dtype, each=each)
    rows = A * (x != 0)[:, None] / sigma[..., None]
    best = (torch.linalg.pinv(rows) @ (y / sigma)[..., None])[..., 0]
    options = {"channel": Gaussian(), "algorithm": algorithm}
    for got in (
        torchamp.recover(y, A, sigma=5 * sigma, **options),
        torchamp.UnrolledAMP(15, **options)(y, A, sigma=5 * sigma),
    ):
        assert snr(got, x) > snr_db(best, x, unit_norm=False).mean() - 2
        assert 25 * got.channel.noise_var.median() == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("channel", [OneBit(), Quantized.uniform(3, 1.2)], ids=["signs", "bins"])
def test_it_helps_behind_a_quantiser(channel):
    A, x, sigma, u = problem(m=400)
    plain, told = (
        torchamp.recover(channel.measure(u), A, channel=channel, sigma=s) for s in (None, sigma)
    )
    assert snr(told, x, channel.levels == 2) > snr(plain, x, channel.levels == 2) + 2


def test_its_units_change_only_the_reported_factor():
    A, _, sigma, y = problem()
    one, other = (torchamp.recover(y, A, channel=Gaussian(), sigma=k * sigma) for k in (1, 1e-6))
    assert_close(one.x, other.x)
    assert_close(one.channel.noise_var, 1e-12 * other.channel.noise_var)
    plain, even = (torchamp.recover(y, A, channel=Gaussian(ideal=True), sigma=s) for s in (None, 3))
    assert_close(even[:2], plain[:2])


def test_a_held_factor_makes_sigma_exact():
    A, x, sigma, y = problem()
    got = torchamp.recover(y, A, channel=Gaussian(noise_var=1, fixed=True), sigma=sigma)
    assert_close(got.channel.noise_var, torch.ones(6).double())
    assert 0.3 < ((got.x - x).square().sum(-1) / got.x_var.sum(-1)).median() < 3


def test_a_huge_sigma_or_a_mask_leaves_a_measurement_out():
    A, _, sigma, y = problem(each=True)
    mask = torch.rand(y.shape, generator=seeded("mask")) < 0.9
    masked = torchamp.recover(
        y, A, channel=Gaussian(), sigma=sigma.where(mask, torch.nan), mask=mask
    )
    drowned = torchamp.recover(
        y.where(mask, 1e30), A, channel=Gaussian(), sigma=sigma.where(mask, 1e30)
    )
    alone = torchamp.recover(y[2, mask[2]], A[mask[2]], channel=Gaussian(), sigma=sigma[2, mask[2]])
    assert_close(masked.x, drowned.x)
    assert_close(masked.x[2], alone.x)


def test_with_vmap_snapshots_a_real_signal_and_a_warm_start():
    A, x, sigma, y = problem(torch.complex128, each=True)

    def solve(y, sigma, **options):
        return torchamp.recover(y, A, channel=Gaussian(), sigma=sigma, **options)

    cold = solve(y, sigma)
    assert_close(torch.vmap(lambda y, sigma: solve(y, sigma).x)(y, sigma), cold.x)
    assert snr(solve(y, sigma, real=True), x) > snr(cold, x) + 1
    assert snr(solve(y, sigma, snapshots=True), x) > snr(cold, x) - 3
    assert solve(y, sigma, start=cold).iterations.sum() < cold.iterations.sum()


def test_a_network_is_differentiable_in_sigma():
    A, _, sigma, y = problem(m=12)
    network = torchamp.UnrolledAMP(2, channel=Gaussian())
    assert torch.autograd.gradcheck(
        lambda s: network(y[0], A, sigma=s).x.sum(), sigma.requires_grad_()
    )


@pytest.mark.parametrize("value", [0, -1, torch.nan, torch.inf])
def test_a_sigma_that_is_not_positive_and_finite_is_refused(value):
    A, _, sigma, y = problem()
    sigma[7] = value
    with pytest.raises(ValueError, match=r"positive and finite.*\(0, 7\).*mask"):
        torchamp.recover(y, A, channel=Gaussian(), sigma=sigma)


def test_a_sigma_of_the_wrong_shape_or_type_is_refused():
    A, _, sigma, y = problem()
    with pytest.raises(ValueError, match="y's shape"):
        torchamp.recover(y, A, channel=Gaussian(), sigma=sigma[:-1])
    with pytest.raises(TypeError, match="real"):
        torchamp.recover(y, A, channel=Gaussian(), sigma=sigma + 0j)
