"""Every channel against quadrature and against a direct maximiser of the paper's objective."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from problems import every_channel
from torchamp._numerics.complex import interleave
from torchamp._simulation import add_noise, quantize, seeded
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.channels._base import Noise

EDGES = [-1.0, -0.1, 0.0, 0.6]
THRESHOLD = 0.3
ONE = torch.ones(1, dtype=torch.float64)


def make(kind, field="real"):
    threshold = THRESHOLD * (1 + 1j if field == "complex" else 1)
    return {
        "sign": OneBit(),
        "dither": OneBit(thresholds=threshold),
        "bins": Quantized(EDGES),
        "linear": Gaussian(),
    }[kind]


def output(kind, u):
    if kind == "linear":
        return u
    if kind == "bins":
        return quantize(u, torch.tensor(EDGES)).to(u.dtype)
    return quantize(u - (THRESHOLD if kind == "dither" else 0))


def likelihood(kind, y, mean, var):
    u = stats.norm(mean, np.sqrt(var))
    if kind == "linear":
        return u.pdf(y)
    if kind == "bins":
        edges, y = np.array([-np.inf, *EDGES, np.inf]), np.asarray(y, dtype=int)
        return u.cdf(edges[y + 1]) - u.cdf(edges[y])
    threshold = THRESHOLD if kind == "dither" else 0
    return np.where(y > 0, u.sf(threshold), u.cdf(threshold))


def posterior(kind, y, q, q_var, noise_var):
    z = np.linspace(-8, 8, 4001)
    density = likelihood(kind, y, z, noise_var) * stats.norm.pdf(z, q, math.sqrt(q_var))
    mass, first, second = (integrate.simpson(density * z**k, x=z) for k in range(3))
    return first / mass, second / mass - (first / mass) ** 2


def run(channel, y, q, q_var, noise_var):
    observed = channel.observe(y, ONE)
    if y.is_complex():
        observed = tuple(interleave(part.expand_as(y)) for part in observed)
    return channel(observed, q, q_var * ONE, Noise(noise_var * ONE[0]))


@every_channel
def test_moments_match_quadrature(kind):
    q = ONE.new_tensor([-1.4, -0.05, 0.0, 0.3, 0.9, 2.0])
    y = output(kind, ONE.new_tensor([0.2, -0.05, -2.0, 0.4, 1.0, -0.5]))
    s, s_var, _ = run(make(kind), y, q, 0.4, 0.09)
    for i in range(len(q)):
        mean, var = posterior(kind, y[i].item(), q[i].item(), 0.4, 0.09)
        assert s[i].item() == pytest.approx((mean - q[i].item()) / 0.4, abs=1e-6)
        assert s_var[i].item() == pytest.approx((1 - var / 0.4) / 0.4, abs=1e-6)


@every_channel
def test_complex_moments_are_those_of_i_and_q(kind):
    q = torch.tensor([0.5 - 0.8j], dtype=torch.complex128)
    y = torch.complex(output(kind, -0.4 * ONE), output(kind, 0.7 * ONE))
    s, s_var, _ = run(make(kind, "complex"), y, q, 0.4, 0.1)
    i_mean, i_var = posterior(kind, y.real.item(), 0.5, 0.2, 0.05)
    q_mean, q_var = posterior(kind, y.imag.item(), -0.8, 0.2, 0.05)
    assert s.item() == pytest.approx((complex(i_mean, q_mean) - q.item()) / 0.4, abs=1e-6)
    assert s_var.item() == pytest.approx((1 - (i_var + q_var) / 0.4) / 0.4, abs=1e-6)


@every_channel
@pytest.mark.parametrize("per_entry", [False, True])
@pytest.mark.parametrize("start", [0.0, 5.0])
def test_newton_reaches_the_maximiser(kind, per_entry, start):
    generator = seeded("newton")
    q = torch.randn(2000, generator=generator, dtype=torch.float64)
    q_var = torch.logspace(-2, 0, 2000, dtype=torch.float64) if per_entry else 0.1 * ONE
    y = output(kind, add_noise(generator, q, q_var + 0.2))
    best = optimize.minimize_scalar(
        lambda w: -np.log(likelihood(kind, y.numpy(), q.numpy(), q_var.numpy() + w)).sum(),
        bounds=(0.05, 1),
        options={"xatol": 1e-9},
    )
    noise_var = start
    for _ in range(15):
        noise_var = run(make(kind), y, q, q_var, noise_var)[2].noise_var.item()
    assert noise_var == pytest.approx(best.x, rel=1e-4)


def test_newton_reaches_zero_noise():
    q = torch.randn(500, generator=seeded("zero"), dtype=torch.float64)
    assert run(OneBit(), q.sign(), q, 0.1, 0.01)[2].noise_var == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_open_bins_equal_signs_far_into_the_tail(dtype):
    q = torch.tensor([-1e4, -40, -3, 0, 3, 40, 1e4], dtype=dtype, requires_grad=True)
    one, results = torch.ones(1, dtype=dtype, requires_grad=True), []
    for channel in OneBit(), Quantized([-math.inf, 0.0, math.inf]):
        score = channel.score(channel.observe(torch.ones_like(q), one), q, one)
        results.append((*score, *torch.autograd.grad(score.slope.sum(), (q, one))))
    torch.testing.assert_close(
        results[1], results[0], rtol=1e-4, atol=1e-3 if dtype == torch.float32 else 1e-8
    )


def test_gradient_at_the_centre_of_a_bin():
    channel = Quantized([-1.0, 1.0])
    observed = channel.observe(ONE, ONE)
    q = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda q: channel.score(observed, q, ONE), q)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("channel", [OneBit(), Quantized([0.0])])
def test_rounding_does_not_move_the_noise_while_the_data_say_nothing(channel, dtype):
    y, one = channel.measure(torch.ones(100_000, dtype=dtype)), torch.ones(1)
    observed = tuple(
        interleave(part) if y.is_complex() else part for part in channel.observe(y, one)
    )
    start = channel.start(one, one, dtype)
    *_, moved = channel(observed, torch.zeros(100_000, dtype=dtype), one, start)
    assert moved.noise_var == start.noise_var
