"""Expectation propagation against linear algebra, and its priors against quadrature."""

from unittest import mock

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchamp
from problems import case, every_channel, real_and_complex
from torchamp._simulation import add_noise, seeded
from torchamp.channels import Gaussian
from torchamp.layers._gaussian_model import Factorised, Iterated, Model
from torchamp.operators import Matrix
from torchamp.priors import BernoulliGaussianMixture, Denoiser
from torchamp.priors._column_scaled import ColumnScaled
from torchamp.priors._laplace import Laplace

ONE = torch.ones(1, dtype=torch.float64)


def model(m, n, field):
    generator, dtype = seeded(m, n), torch.complex128 if field == "complex" else torch.float64
    sizes = (m, n), (n,), (m + 1,)
    A, last, t = (torch.randn(size, generator=generator, dtype=dtype) for size in sizes)
    row, column = torch.linspace(0.05, 0.2, m).double(), torch.logspace(-1, 0, n).double()
    B = torch.cat([row[:, None] * A, last[None] / 10]) * column
    return A, Model(row, column, last / 10, t, 0 * last), B


@real_and_complex
@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_the_factorisation_gives_the_posterior(field, shape):
    A, given, B = model(*shape, field)
    u, noise, _ = Factorised(A).solve(given, ())
    covariance = (B.mH @ B + torch.eye(B.shape[1])).inverse()
    left, leverage = covariance.diagonal().real, (B @ covariance @ B.mH).diagonal().real
    mean = covariance @ B.mH @ given.t
    torch.testing.assert_close(tuple(u), (mean, 1 - left, left))
    torch.testing.assert_close(tuple(noise), (given.t - B @ mean, 1 - leverage, leverage))


@real_and_complex
def test_conjugate_gradients_agree_with_it(field):
    A, given, _ = model(200, 300, field)
    solver = Iterated(Matrix(A))
    sampled = solver.solve(given, solver.start(given.t[:-1]))
    for got, exact in zip(sampled[:2], Factorised(A).solve(given, ())[:2], strict=True):
        assert (got.mean - exact.mean).norm() < 0.02 * exact.mean.norm()
        assert (got.known / exact.known).log().abs().median() < 0.2


@real_and_complex
@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
def test_a_gaussian_problem_is_solved_exactly(field, shape):
    matrix = "correlated", 0.95
    c = case("linear", 0.05, True, m=shape[0], n=shape[1], field=field, matrix=matrix, count=2)
    prior = BernoulliGaussianMixture(nonzero_fraction=1, means=[0], variances=[0.5], fixed=True)
    channel = Gaussian(noise_var=c.noise_var, fixed=True)
    got = torchamp.UnrolledAMP(2, prior=prior, channel=channel, algorithm="ep")(c.y, c.A)
    covariance = (c.A.mH @ c.A / c.noise_var + 2 * torch.eye(shape[1])).inverse()
    expected = (covariance @ c.A.mH @ c.y.T).T / c.noise_var
    torch.testing.assert_close(got.x, expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(got.x_var[0], covariance.diagonal().real, atol=0, rtol=1e-4)


@every_channel
@pytest.mark.parametrize(("work", "loss"), [(2**30, 1), (0, 3)], ids=["factorised", "iterated"])
def test_it_estimates_as_gamp_does_on_a_random_matrix(kind, work, loss):
    c = case(kind, 0.2, m=300, n=100)
    with mock.patch("torchamp.operators._inspection._MOST_WORK", work):
        ep, gamp = (
            torchamp.recover(c.y, c.A, channel=c.channel, algorithm=a) for a in ("ep", "gamp")
        )
    assert c.snr(ep).mean() > c.snr(gamp).mean() - loss
    least = 0.6 if work else 0.2  # conjugate gradients need a floor, which takes the noise's place
    assert least < ep.channel.noise_var.mean() / gamp.channel.noise_var.mean() < 1.6


def test_a_denoiser_is_refused():
    with pytest.raises(ValueError, match="Use GAMP or GVAMP"):
        torchamp.EPLayer(Denoiser(torch.nn.Identity()))


def test_laplace_moments_match_quadrature():
    r, r_var = ONE.new_tensor([-9, -0.3, 0, 0.7, 2]), ONE.new_tensor([0.1, 1, 0.02, 30, 0.5])
    got = Laplace().posterior(r, r_var, Laplace().start(r, 2 * ONE))
    x = np.linspace(-30, 30, 120001)
    for r_n, var, *moments in zip(r.tolist(), r_var.tolist(), *got, strict=True):
        density = stats.laplace.pdf(x) * stats.norm.pdf(x, r_n, var**0.5)
        mass, first, second = (integrate.simpson(density * x**k, x=x) for k in range(3))
        assert moments == pytest.approx(
            [first / mass, second / mass - (first / mass) ** 2], abs=1e-6
        )


def test_the_tilt_and_the_spread_are_found():
    norms = torch.logspace(-1.5, 0, 20000, dtype=torch.float64)
    u = torch.tensor(stats.laplace.rvs(scale=3, size=20000, random_state=0))
    r = add_noise(seeded(0), u * norms**1.3, 0.01)
    prior = ColumnScaled(Laplace(), norms.square())
    estimates = prior.start(r, ONE)
    for _ in range(60):
        estimates = prior.update(r, 0.01 * ONE, estimates)
    _, weights, _, variances = prior.report(estimates)
    assert estimates.exponent.item() == pytest.approx(1.3, abs=0.05)
    assert (weights @ variances).item() == pytest.approx(18, rel=0.2)
