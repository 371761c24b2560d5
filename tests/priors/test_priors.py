"""The mixture against quadrature and a direct maximiser; the denoiser against closed forms."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import torchamp
from problems import case, draw, every_algorithm, measure, real_and_complex
from torchamp._simulation import add_noise, seeded
from torchamp.priors import BernoulliGaussianMixture, Denoiser

ONE = torch.ones(1, dtype=torch.float64)
TRUTH = {"nonzero_fraction": 0.3, "weights": [0.25, 0.75], "means": [-3, 2], "variances": [0.2, 1]}


def start(prior, r):
    return prior.start(torch.zeros_like(r), (prior.power or 1.0) * ONE)


def test_moments_match_quadrature():
    prior, r = BernoulliGaussianMixture(**TRUTH), torch.linspace(-6, 6, 9, dtype=torch.float64)
    r_var = torch.linspace(0.1, 2, 9, dtype=torch.float64)
    x = np.linspace(-15, 15, 6001)
    slab = 0.3 * (0.25 * stats.norm.pdf(x, -3, 0.2**0.5) + 0.75 * stats.norm.pdf(x, 2, 1))
    for r_n, var, *got in zip(r, r_var, *prior.posterior(r, r_var, start(prior, r)), strict=True):
        noise = stats.norm(r_n.item(), var.item() ** 0.5)
        mass, first, second = (integrate.simpson(slab * noise.pdf(x) * x**k, x=x) for k in range(3))
        mass += 0.7 * noise.pdf(0)
        assert got == pytest.approx([first / mass, second / mass - (first / mass) ** 2], abs=1e-8)


def test_complex_moments_match_quadrature():
    prior = BernoulliGaussianMixture(nonzero_fraction=0.4, means=[1 - 0.5j], variances=[0.6])
    r = torch.tensor([0.3 + 0.9j], dtype=torch.complex128)
    axis = np.linspace(-6, 6, 601)
    x = axis[:, None] + 1j * axis

    def circular(mean, var, at):
        return np.exp(-(abs(at - mean) ** 2) / var) / (np.pi * var)

    slab = 0.4 * circular(1 - 0.5j, 0.6, x) * circular(r.item(), 0.5, x) * 0.02**2
    mass = slab.sum() + 0.6 * circular(r.item(), 0.5, 0)
    mean = (slab * x).sum() / mass
    got = prior.posterior(r, 0.5 * ONE, start(prior, r))
    assert got[0].item() == pytest.approx(mean)
    assert got[1].item() == pytest.approx((slab * abs(x) ** 2).sum() / mass - abs(mean) ** 2)


def noisy_draws(r_var, n=3000):
    generator = seeded("em")
    label = torch.multinomial(torch.tensor([0.7, 0.075, 0.225]), n, True, generator=generator)
    means, variances = ONE.new_tensor([[0, -3, 2], [0, 0.2, 1]])[:, label]
    return add_noise(generator, means, variances + r_var)


@pytest.mark.parametrize("per_entry", [False, True])
def test_updates_reach_the_maximiser(per_entry):
    r_var = torch.logspace(-1.5, 0, 3000, dtype=torch.float64) if per_entry else 0.2 * ONE
    r = noisy_draws(r_var)

    def objective(p):
        fraction, weight, *means, first, second = p
        parts = zip(
            (1 - fraction, fraction * weight, fraction * (1 - weight)),
            (0, *means),
            (0, first, second),
            strict=True,
        )
        return -np.log(sum(w * stats.norm.pdf(r, m, (v + r_var).sqrt()) for w, m, v in parts)).sum()

    bounds = [(0.01, 0.99)] * 2 + [(-9, 9)] * 2 + [(0.01, 9)] * 2
    best = optimize.minimize(objective, [0.3, 0.25, -3, 2, 0.2, 1], bounds=bounds, tol=1e-13).x
    prior = BernoulliGaussianMixture(2)
    estimates = start(prior, r)
    for _ in range(200):
        estimates = prior.update(r, r_var, estimates)
    got = prior.report(estimates)
    flat = [got.nonzero_fraction, got.weights[0], *got.means, *got.variances]
    assert [float(value) for value in flat] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("name", TRUTH)
def test_a_held_value_stays_while_the_others_move(name):
    given = {"nonzero_fraction": 0.5, "weights": [0.5, 0.5], "means": [-2, 1], "variances": [2, 2]}
    prior, r = BernoulliGaussianMixture(**given, fixed=[name]), noisy_draws(0.2)
    got = prior.report(prior.update(r, 0.2 * ONE, start(prior, r)))._asdict()
    assert [key for key in given if np.allclose(got[key], given[key])] == [name]


@pytest.mark.parametrize("values", ["gaussian", "binary", "positive"])
def test_the_nonzero_fraction_is_right(values):
    y, A, *_ = case(m=2000, n=500, values=values)
    assert torchamp.recover(y, A).prior.nonzero_fraction.mean() == pytest.approx(0.1, abs=0.012)


def test_the_default_serves_gaussian_and_binary_signals():
    def snr(values, components):
        c = case(m=1000, n=500, values=values, count=16)
        return c.snr(torchamp.recover(c.y, c.A, prior=BernoulliGaussianMixture(components))).mean()

    assert snr("gaussian", None) > snr("gaussian", 1) - 0.1
    assert snr("binary", None) > snr("binary", 1) + 8


class Wiener(torch.nn.Module):
    def __init__(self, power):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(power))

    def forward(self, r, sigma):
        return r * self.power / (self.power + sigma.reshape(-1, *[1] * (r.ndim - 1)) ** 2)


class SoftThreshold(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, r, sigma):
        return r.sign() * (r.abs() - self.level * sigma[:, None]).relu()


@real_and_complex
def test_the_divergence_of_a_dense_linear_denoiser_is_its_trace(field):
    dtype = torch.complex64 if field == "complex" else torch.float32
    linear = torch.nn.Linear(1000, 1000, bias=False, dtype=dtype)
    linear.weight.data = 0.6 * torch.eye(1000) + 0.01 * torch.randn(
        1000, 1000, generator=seeded(1), dtype=dtype
    )
    prior, r = Denoiser(linear), torch.randn(1000, generator=seeded(2), dtype=dtype)
    _, var = prior.posterior(r, torch.tensor([2.0]), prior.start(r, torch.ones(1)))
    assert var.mean().item() == pytest.approx(1.2, rel=0.06)


@every_algorithm
@real_and_complex
def test_a_wiener_denoiser_equals_the_gaussian_prior(algorithm, field):
    c = case("bins", field=field)
    gaussian = BernoulliGaussianMixture(nonzero_fraction=1, means=[0], variances=[0.1], fixed=True)
    denoiser = Denoiser(Wiener(0.1), shape=(1, 10, 10))
    one, other = (
        torchamp.recover(c.y, c.A, prior=prior, channel=c.channel, algorithm=algorithm, tol=1e-6)
        for prior in (gaussian, denoiser)
    )
    torch.testing.assert_close(other.x, one.x, atol=0.02, rtol=0)


def test_a_denoiser_trains_through_the_layers():
    c = case(count=16)
    net = torchamp.UnrolledAMP(5, prior=Denoiser(SoftThreshold()))
    optimiser = torch.optim.Adam(net.parameters(), lr=0.1)
    before = c.snr(net(c.y, c.A)).mean()
    for _ in range(10):
        optimiser.zero_grad()
        (-c.snr(net(c.y, c.A)).mean()).backward()
        optimiser.step()
    assert c.snr(net(c.y, c.A)).mean() > before + 2


@every_algorithm
def test_a_denoiser_takes_a_zero_column_and_another_precision(algorithm):
    A, x = draw()
    A[:, 0], x[:, 0] = 0, 0
    c = measure(A.double(), x.double())
    module = torch.nn.Sequential(torch.nn.Softshrink(0.03), torch.nn.Linear(100, 100, bias=False))
    torch.nn.init.eye_(module[1].weight)
    got = torchamp.recover(c.y, c.A, prior=Denoiser(module), algorithm=algorithm, tol=0.01)
    assert c.snr(got).mean() > 14


class Threshold(torch.nn.Module):
    """As deepinv's: the level is optional and has another name, and a call leaves a trace."""

    restart = True

    def forward(self, r, ths=0.1, **kwargs):
        fresh, self.restart = self.restart, False
        return r * ths[:, None] * fresh


class Keyword(torch.nn.Module):
    def forward(self, r, mask=None, *, noise_level=0.1):
        return r * noise_level[:, None]


@pytest.mark.parametrize("module", [Threshold, Keyword])
def test_an_optional_noise_level_is_given_in_every_call(module):
    prior, sigma = Denoiser(module()), torch.tensor([2.0, 3.0])
    assert [prior.denoise(torch.ones(2, 1), sigma).tolist() for _ in "12"] == [[[2], [3]]] * 2


def reported_divergence(prior, r):
    return prior.posterior(r, torch.ones(1), prior.start(r, torch.ones(1)))[1].mean()


@real_and_complex
def test_training_cannot_understate_the_divergence(field):
    """Shrinking one of 64 directions would cost next to nothing, if the probe always lay in it."""
    dtype, generator = torch.complex64 if field == "complex" else torch.float32, seeded(3)
    linear = torch.nn.Linear(64, 64, bias=False, dtype=dtype)
    linear.weight.data = torch.eye(64, dtype=dtype)
    prior, optimiser = Denoiser(linear), torch.optim.SGD(linear.parameters(), lr=1)
    for _ in range(150):
        r = torch.randn(32, 64, generator=generator, dtype=dtype)
        optimiser.zero_grad()
        ((linear(r) - r).abs().square().mean() + reported_divergence(prior, r) / 50).backward()
        optimiser.step()
    exact = linear.weight.diagonal().real.mean()
    assert reported_divergence(prior.eval(), r).item() == pytest.approx(exact.item(), abs=0.1)


def test_the_probe_changes_only_in_training():
    linear, r = torch.nn.Linear(64, 64), torch.randn(64, generator=seeded(4))
    linear.weight.data = torch.eye(64) + torch.randn(64, 64, generator=seeded(5)) / 8
    prior = Denoiser(linear)
    with torch.no_grad():
        fixed = reported_divergence(prior, r)
    assert reported_divergence(prior, r) == reported_divergence(prior, r) != fixed
    assert reported_divergence(prior.eval(), r) == fixed
    assert reported_divergence(Denoiser(linear), r) == fixed  # whose module is now in eval mode


def test_a_training_pass_draws_the_same_probe_when_recomputed_mapped_or_compiled():
    c = case(m=48, n=16, count=2)
    net = torchamp.UnrolledAMP(2, prior=Denoiser(torch.nn.Linear(16, 16)))

    def gradient(x):
        return torch.autograd.grad(x[:, 0].sum(), net.prior.module.weight)

    expected = gradient(net(c.y, c.A).x)
    torch.testing.assert_close(gradient(net(c.y, c.A, recompute=True).x), expected)
    mapped = torch.func.vmap(lambda y: net(y, c.A).x)(c.y)
    torch.testing.assert_close(gradient(mapped), expected, atol=1e-4, rtol=1e-3)
    compiled = torch.compile(reported_divergence, backend="eager", fullgraph=True)
    assert compiled(net.prior, c.x) == reported_divergence(net.prior, c.x)
