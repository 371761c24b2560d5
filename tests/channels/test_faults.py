"""Faults and offsets: the scores against quadrature, and the estimates against the truth."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchamp
from problems import case, draw, every_channel, every_method, measure, real_and_complex
from torchamp._simulation import add_faults, add_noise, quantize, seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Convolution
from torchamp.priors import Denoiser

RATE, OFFSET, VAR = 0.07, 0.3, 0.5
EDGES = [-np.inf, -1, 0.2, 0.5, np.inf]


def between(low, high, q):
    return integrate.quad(stats.norm(q, VAR**0.5).pdf, low, high, epsabs=1e-13)[0]


def chance_of_sign(y, q, rate=RATE):
    high = between(OFFSET, np.inf, q)
    right = high if y > 0 else 1 - high
    return (1 - rate) * right + rate * (1 - right)


def chance_of_bin(y, q, rate=RATE):
    right = between(EDGES[int(y)], EDGES[int(y) + 1], q)
    return (1 - rate) * right + rate * (1 - right) / 3


def density_of_value(y, q, rate=RATE):
    width = 4 * np.mean(np.abs(MODELS["analogue"][1]) ** 0.5) ** 2
    return (1 - rate) * stats.norm.pdf(y, q, VAR**0.5) + rate * stats.cauchy.pdf(y, 0, width)


MODELS = {
    "signs": (OneBit(fault_rate=RATE, offset=OFFSET), [1, -1, 1, 1, -1, 1], chance_of_sign),
    "bins": (Quantized(EDGES, fault_rate=RATE), [0, 1, 2, 3, 3, 2], chance_of_bin),
    "analogue": (Gaussian(fault_rate=RATE), [-2, 0.1, 0.4, 30, 3.4, 1], density_of_value),
}


@pytest.mark.parametrize("model", MODELS)
def test_the_score_and_the_likelihood_match_quadrature(model):
    channel, y, chance = MODELS[model]
    q, h = np.array([-1.9, -0.2, 0.3, 0.9, 0.6, 0.7]), 1e-3

    def log_chance(shift, rate=RATE):
        return np.log([chance(*pair, rate) for pair in zip(y, q + shift, strict=True)])

    one = torch.ones(1, dtype=torch.float64)
    observed = channel.observe(torch.tensor(y).double(), one)
    estimates = channel.start(one, one, one.dtype)._replace(noise_var=0.2 * one[0])
    s, s_var, _ = channel(observed, torch.tensor(q), (VAR - 0.2) * one, estimates)
    down, middle, up = map(log_chance, (-h, 0, h))
    np.testing.assert_allclose(s, (up - down) / (2 * h), atol=1e-5)
    np.testing.assert_allclose(s_var, (2 * middle - up - down) / h**2, atol=1e-5)

    other = estimates._replace(fault_rate=0.2 * one[0])
    ours = [
        channel.log_likelihood(observed, torch.tensor(q), VAR**0.5 * one, e)
        for e in (other, estimates)
    ]
    np.testing.assert_allclose(ours[0] - ours[1], log_chance(0, 0.2) - middle, atol=1e-8)


@every_method
@every_channel
@real_and_complex
def test_the_fault_rate_is_found(algorithm, kind, field):
    c = case(kind, 0.01, m=500, n=50, count=3, field=field)
    y = add_faults(seeded(0), c.y, c.channel, 0.05)
    wrong = (y != c.y) if field == "real" else torch.view_as_real(y) != torch.view_as_real(c.y)
    got = torchamp.recover(y, c.A, channel=c.channel, algorithm=algorithm)
    torch.testing.assert_close(
        got.channel.fault_rate, wrong.flatten(1).float().mean(-1), atol=0.02, rtol=0
    )
    clean = torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm)
    assert c.snr(got).mean() > c.snr(clean).mean() - (5 if c.channel.levels == 2 else 1.5)
    assert not clean.channel.fault_rate.any()


@every_method
@pytest.mark.parametrize(("field", "offset"), [("real", 0.8), ("complex", 0.4 - 0.2j)])
def test_noise_flips_and_an_offset_are_found_together(algorithm, field, offset):
    A, x = draw(m=1500, n=60, count=3, field=field)
    x = torch.nn.functional.normalize(x)
    A = 7 * A / A.norm(dim=-1, keepdim=True) * 60**0.5  # so that z has a deviation of 7
    y = add_faults(
        seeded(0), quantize(add_noise(seeded(1), x @ A.T, 2) - 7 * offset), OneBit(), 0.03
    )
    got = torchamp.recover(y, A, algorithm=algorithm).channel
    assert got.offset.mean().item() == pytest.approx(7 * offset, abs=0.25)
    assert got.fault_rate.mean().item() == pytest.approx(0.03, abs=0.007)
    assert got.noise_var.mean().item() == pytest.approx(2, rel=0.3)


def test_estimating_is_as_good_as_being_told():
    c = case(noise=0, m=2000, n=500, count=16)
    y = add_faults(seeded(0), c.y, c.channel, 0.1)
    told = torchamp.recover(y, c.A, channel=OneBit(fault_rate=0.1, fixed=True))
    assert (told.channel.fault_rate == 0.1).all()
    assert c.snr(torchamp.recover(y, c.A)).mean() > c.snr(told).mean() - 0.3
    for channel in OneBit(ideal=True), OneBit(fault_rate=0):
        off = torchamp.recover(y, c.A, channel=channel)
        assert not off.channel.fault_rate.any()
        assert c.snr(off).mean() < c.snr(told).mean() - 3


def test_a_held_offset_is_a_threshold():
    A, x = draw()
    y = x @ A.T > 0.1
    held = torchamp.recover(y, A, channel=OneBit(offset=0.1, fixed=True))
    known = torchamp.recover(y, A, channel=OneBit(thresholds=0.1, offset=0, fixed=True))
    torch.testing.assert_close(held.x, known.x)
    torch.testing.assert_close(held.channel.offset, torch.full((8,), 0.1))


@every_channel
def test_clean_data_gets_the_papers_answer(kind):
    c = case(kind, 0.01, count=200)
    got = torchamp.recover(c.y, c.A, channel=c.channel)
    c.channel.flaws = OneBit(ideal=True).flaws
    torch.testing.assert_close(got, torchamp.recover(c.y, c.A, channel=c.channel), atol=0, rtol=0)


@pytest.mark.parametrize("values", ["gaussian", "positive"])
@pytest.mark.parametrize("error", [0, 0.3])
def test_an_offset_behind_a_mask_does_no_harm(values, error):
    A, x = draw(m=600, matrix=("zero-one", 0), values=values, count=16)
    z = x @ A.T
    known = z.mean(-1, keepdim=True) if values == "positive" else None
    y = z > (0 if known is None else known) + error * z.std(-1, keepdim=True)
    got, ideal = (
        torchamp.recover(y, A, channel=OneBit(thresholds=known, ideal=ideal))
        for ideal in (False, True)
    )
    assert snr_db(got.x, x).mean() > snr_db(ideal.x, x).mean() - 0.1


@pytest.mark.parametrize("size", [0, 3, 1e3, 1e7])
@pytest.mark.parametrize("matrix", [("gaussian", 0), ("ill-conditioned", 100)])
def test_glitches_of_any_size_cost_only_their_rows(size, matrix):
    c = case("linear", 1e-4, matrix=matrix)
    y = torch.cat([torch.full((8, 20), size * c.y.std()), c.y[:, 20:]], -1)
    best = torchamp.recover(y[:, 20:], c.A[20:], channel=Gaussian())
    assert c.snr(torchamp.recover(y, c.A, channel=Gaussian())).mean() > c.snr(best).mean() - 0.5


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.slow
def test_a_blurred_spike_is_no_glitch(noise):
    blur, x = Convolution(torch.ones(5) / 5, 256), draw(n=256, count=3)[1] * (torch.arange(256) % 2)
    z = blur(x)
    y = add_noise(seeded(0), z, (noise * z.std()) ** 2).where(
        torch.arange(256) % 37 > 0, 10 * z.std()
    )
    got = torchamp.recover(y, blur, channel=Gaussian())
    assert snr_db(got.x, x, unit_norm=False).min() > 25


def test_an_offset_never_stands_in_for_the_scale():
    A, x = draw()
    with pytest.raises(ValueError, match="Leave out thresholds"):
        OneBit(thresholds=0.1, offset=0)
    assert not torchamp.recover(
        x @ A.T > 0.12, A, channel=OneBit(thresholds=0.1)
    ).channel.offset.any()
    dither = torch.linspace(-0.3, 0.3, 400)
    got = torchamp.recover(x @ A.T > dither + 0.1, A, channel=OneBit(thresholds=dither))
    assert got.channel.offset.mean().item() == pytest.approx(0.1, abs=0.01)


def test_each_signal_has_its_own_flaws():
    c = case(double=True, m=800, count=4)
    z = c.x @ c.A.T
    y = z / z.std(-1, keepdim=True) > torch.tensor([0, 0.5, 0, 0.5])[:, None]
    y[2:, ::20] = ~y[2:, ::20]
    for A in c.A, c.A.expand(4, -1, -1):
        got = torchamp.recover(y, A)
        assert (got.channel.offset != 0).tolist() == [False, True, False, True]
        assert (got.channel.fault_rate > 0).tolist() == [False, False, True, True]
        torch.testing.assert_close(got.x[3], torchamp.recover(y[3], c.A).x)


def test_a_denoiser_gets_them_too():
    class Shrink(torch.nn.Module):
        def forward(self, r, sigma):
            return r.sign() * (r.abs() - 1.2 * sigma[:, None]).relu()

    c = case(m=1000)
    y = add_faults(seeded(0), c.y, c.channel, 0.05)
    got = torchamp.recover(y, c.A, prior=Denoiser(Shrink()))
    assert got.channel.fault_rate.mean().item() == pytest.approx(0.05, abs=0.01)


def test_a_subclass_with_its_own_score_is_left_alone():
    class Inverted(OneBit):
        def score(self, observed, q, std):
            return super().score((-observed[0],), q, std)

    c = case()
    y = add_faults(seeded(0), c.y, c.channel, 0.05)
    got = torchamp.recover(-y, c.A, channel=Inverted())
    torch.testing.assert_close(got, torchamp.recover(y, c.A, channel=OneBit(ideal=True)))


@every_method
@real_and_complex
def test_a_network_estimates_what_it_is_given_a_start_for(algorithm, field):
    A, x = draw(m=800, n=40, count=2, field=field)
    c = measure(A, torch.nn.functional.normalize(x))
    y = add_faults(seeded(0), quantize(c.x @ A.T - 0.02), c.channel, 0.04)
    plain, flawed = (
        torchamp.UnrolledAMP(20, algorithm=algorithm, channel=channel)(y, A)
        for channel in (OneBit(), OneBit(fault_rate=0.01, offset=0))
    )
    assert not plain.channel.fault_rate.any()
    assert flawed.channel.offset.mean().item() == pytest.approx(0.02, abs=0.002)
    assert c.snr(flawed).mean() > c.snr(plain).mean() + 6


@pytest.mark.parametrize("model", MODELS)
@real_and_complex
def test_gradients_pass_through_the_estimates_and_the_gaps(model, field):
    channel = MODELS[model][0]
    A, x = draw(m=12, n=4, count=1, field=field)
    A = A.to(torch.promote_types(A.dtype, torch.float64))
    y, mask = channel.measure(3 * x.to(A) @ A.T), torch.arange(12) % 5 > 0
    net = torchamp.UnrolledAMP(3, channel=channel)
    assert torch.autograd.gradcheck(
        lambda B: net(y, B, mask=mask).x, A.requires_grad_(), fast_mode=True
    )
    assert net(y.to("meta"), A.to("meta"), mask=mask).x.is_meta


def test_a_subclass_finds_flips_unless_it_changes_the_model():
    class Named(OneBit):
        def extra_repr(self):
            return "bench 2"

    class Rescored(OneBit):
        def score(self, observed, q, std):
            return super().score(observed, q, std)

    c = case(m=1500, count=2)
    y = c.y * torch.where(torch.arange(1500) % 14 == 0, -1, 1)
    assert torchamp.recover(y, c.A, channel=Named()).channel.fault_rate.min() > 0.04
    assert not torchamp.recover(y, c.A, channel=Rescored()).channel.fault_rate.any()


def test_an_offset_and_flips_are_found_behind_a_structured_matrix_too():
    A, x = torchamp.operators.RandomTransform(1200, 100), draw(count=3)[1]
    z = A(x)
    y = add_faults(seeded(0), quantize(z - 0.5 * z.std(-1, keepdim=True)), OneBit(), 0.03)
    got = torchamp.recover(y, A)
    assert (got.channel.offset > 0).all()
    assert got.channel.fault_rate.mean().item() == pytest.approx(0.03, abs=0.01)
    assert snr_db(got.x, x).min() > 22
