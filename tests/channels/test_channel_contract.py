"""What the layers rely on in every channel, built in or a user's."""

from typing import NamedTuple

import pytest
import torch
from torch.testing import assert_close

import torchamp
from problems import draw, every_method
from releases.test_subclasses import Flipped
from torchamp import channels
from torchamp._numerics.trees import map_tensors
from torchamp._simulation import add_faults, add_noise, seeded
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.channels._converter import Faults

M = 4000


class Biased(NamedTuple):
    noise_var: torch.Tensor
    bias: torch.Tensor


class UnknownBias(Gaussian):
    """A channel with an estimate of its own, whose start can be learned."""

    def start(self, power, unit, dtype):
        noise_var = super().start(power, unit, dtype).noise_var
        return Biased(noise_var, torch.zeros_like(noise_var))

    def infer(self, observed, q, std, estimates):
        score = self.score(observed, q + estimates.bias[..., None], std)
        newton = (score.slope / std).sum(-1) / (score.curvature / std**2).sum(-1)
        return score, estimates._replace(bias=estimates.bias + newton)

    def rescale(self, estimates, factor):
        return super().rescale(estimates, factor)._replace(bias=estimates.bias * factor[..., 0])

    def start_offsets(self):
        return super().start_offsets() | {"bias": torch.zeros(())}

    def move_start(self, estimates, offsets):
        moved = super().move_start(estimates, offsets)
        return moved._replace(bias=moved.bias + offsets["bias"])


class SimulatedFlips(Flipped):
    def measure(self, u):
        return u.sign() * torch.where(torch.rand(u.shape, generator=seeded(0)) < self.rate, -1, 1)


CHANNELS = {
    "signs": OneBit,
    "held noise": lambda: OneBit(noise_var=0.1, fixed=True),
    "dither": lambda: OneBit(thresholds=torch.linspace(-1, 1, M)),
    "bins": lambda: Quantized([-1.0, -0.1, 0.0, 0.6]),
    "analogue": Gaussian,
    "own edges": lambda: Quantized.uniform(3, torch.linspace(0.3, 0.6, M), codes="odd"),
    "flips and offset": lambda: OneBit(fault_rate=0.05, offset=0.0),
    "wrong bins": lambda: Quantized([-1.0, -0.1, 0.0, 0.6], fault_rate=0.05),
    "glitches": lambda: Gaussian(fault_rate=0.05),
    "a user's": lambda: SimulatedFlips(0.05),
    "own estimates": UnknownBias,
}


@pytest.fixture(params=CHANNELS)
def given(request):
    """A channel, y (2, 3, M) that it measured, and the q, τq and estimates that are true of y."""
    channel, generator = CHANNELS[request.param](), seeded("contract")
    q = torch.randn(2, 3, M, generator=generator, dtype=torch.float64)
    one = torch.ones_like(q[..., :1])
    estimates = channel.start(one, one, q.dtype)._replace(noise_var=0.1 * one[..., 0])
    y = channel.measure(add_noise(generator, q, 0.4)).double()
    if isinstance(estimates, Faults):
        y = add_faults(generator, y, channel, estimates.fault_rate[..., None])
    return channel, y, q, 0.3 * one, estimates


def run(channel, y, q, q_var, estimates, unit=1.0):
    observed = channel.observe(y, torch.full_like(q_var[..., :1], unit))
    return channel(tuple(part.expand_as(q) for part in observed), q, q_var, estimates)


def test_every_built_in_channel_is_here():
    tested = {type(make()).__name__ for make in CHANNELS.values()}
    assert set(channels.__all__) - tested == {"Channel", "Score"}


def test_it_accepts_what_it_measures(given):
    channel, y, *_ = given
    channel.check(y)
    assert len(y.unique()) <= channel.levels


def test_shapes_and_types(given):
    channel, _, q, _, estimates = given
    s, s_var, new = run(*given)
    assert s.shape == s_var.shape == q.shape
    assert type(new) is type(estimates)
    assert all(value.shape[:2] == (2, 3) for value in new)
    assert torch.equal(new.noise_var, estimates.noise_var) == channel.fixed


def test_each_signal_stands_alone(given):
    alone = run(*map_tensors(lambda t: t[1, 2], given))
    assert_close(alone, map_tensors(lambda t: t[1, 2], run(*given)))


def test_the_curvature_is_the_derivative_of_the_score(given):
    channel, y, q, *rest = given
    up, down = (run(channel, y, q + nudge, *rest)[0] for nudge in (1e-6, -1e-6))
    assert_close((down - up) / 2e-6, run(*given)[1], atol=1e-6, rtol=1e-5)


def test_the_score_is_that_of_its_own_measurements(given):
    """Then it has mean zero, and its variance is the mean curvature."""
    s, s_var, _ = run(*given)
    assert abs((s * given[2]).mean()) < 0.03
    assert s.square().mean().item() == pytest.approx(s_var.mean().item(), rel=0.05)


def test_units_change_nothing(given):
    channel, y, q, q_var, estimates = given
    k = torch.full_like(q_var, 1 / 8)
    s, s_var, new = run(*given)
    scaled = run(channel, y, q * k, q_var * k**2, channel.rescale(estimates, k), unit=8.0)
    assert_close(scaled, (s / k, s_var / k**2, channel.rescale(new, k)))


def test_one_variance_equals_the_same_for_each_measurement(given):
    channel, y, q, q_var, estimates = given
    assert_close(run(channel, y, q, q_var.expand_as(q), estimates), run(*given))


def test_offsets_of_zero_move_nothing_and_others_do(given):
    channel, *_, estimates = given
    zeros = channel.start_offsets()
    assert_close(channel.move_start(estimates, zeros), estimates)
    for name, zero in zeros.items():
        moved = channel.move_start(estimates, zeros | {name: zero + 0.5})
        assert not torch.equal(getattr(moved, name), getattr(estimates, name))


def test_no_value_is_read(given):
    assert run(*map_tensors(lambda t: t.to("meta"), given))[0].is_meta


@every_method
def test_its_own_estimates_reach_the_solution_and_the_weights(algorithm):
    A, x = draw()
    y = add_noise(seeded(0), 50 * x @ A.T, 0.01) + 3
    got = torchamp.recover(y, 50 * A, channel=UnknownBias(), algorithm=algorithm)
    assert_close(got.channel.bias, torch.full((8,), 3.0), atol=0.03, rtol=0)
    net = torchamp.UnrolledAMP(2, channel=UnknownBias(), algorithm=algorithm, learn="init")
    (net(y, 50 * A).x - x).square().sum().backward()
    assert net.offsets["bias"].grad != 0
