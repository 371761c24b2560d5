"""Converters as hardware has them: own edges, own codes, and I and Q of a real signal."""

import numpy as np
import pytest
import torch

import torchamp
from problems import case, draw, every_channel, every_method, measure, real_and_complex
from torchamp._simulation import seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Fourier
from torchamp.operators._inspection import dense


@pytest.mark.parametrize(
    ("codes", "names"),
    [
        ("odd", [-3, -1, 1, 3]),
        ("signed", [-2, -1, 0, 1]),
        ("twos-complement", [0b10, 0b11, 0b00, 0b01]),
        ([0, 1, 3, 2], [0, 1, 3, 2]),
        ([-1.5104, -0.4528, 0.4528, 1.5104], [-1.51, -0.453, 0.453, 1.51]),
    ],
)
@real_and_complex
def test_codes_are_only_names(codes, names, field):
    A, x = draw(field=field)
    plain, coded = Quantized.uniform(2, 0.15), Quantized.uniform(2, 0.15, codes=codes)
    bins, names = plain.measure(x @ A.T), torch.tensor(names).float()
    y = (
        names[bins]
        if field == "real"
        else torch.complex(names[bins.real.long()], names[bins.imag.long()])
    )
    torch.testing.assert_close(coded.measure(x @ A.T), y, atol=1e-3, rtol=0)
    got = torchamp.recover(y, A, channel=coded)
    torch.testing.assert_close(got, torchamp.recover(bins, A, channel=plain))


def test_a_rounding_converter_gives_int8():
    u = np.linspace(-40, 40, 1001) + 1e-3
    channel = Quantized.uniform(8, 0.25, centre=-0.125, codes="signed")
    expected = np.round(u / 0.25).clip(-128, 127)
    np.testing.assert_array_equal(channel.measure(u), expected)
    assert Quantized([-1.5, -0.5, 0.5]).measure([-2, -1, 0, 1]).tolist() == [0, 1, 2, 3]


@every_method
@real_and_complex
def test_each_antenna_has_its_own_gain_and_offset(algorithm, field):
    A, x = draw(m=200, n=40, count=4, field=field)
    gain, bias = torch.randn(2, 200, generator=seeded(0), dtype=x.dtype)
    gain, bias = 0.7 + 0.3 * gain.abs(), 0.1 * bias
    y = Quantized.uniform(3, 0.08).measure(gain * (x @ A.T) + bias)
    channels = Quantized.uniform(3, 0.08 / gain, centre=-bias / gain), Quantized.uniform(3, 0.08)
    told, untold = (torchamp.recover(y, A, channel=c, algorithm=algorithm) for c in channels)
    assert torch.equal(channels[0].measure(x @ A.T), y)
    told, untold = (snr_db(s.x, x, unit_norm=False).mean() for s in (told, untold))
    assert told > max(30, untold + 10)


@every_channel
@every_method
def test_a_real_signal_equals_stacking_by_hand(kind, algorithm):
    C, x = draw(m=150, field="complex", count=3)[0].cdouble(), draw(count=3)[1].double()
    c = measure(C, x.to(C), kind, noise=0.01)
    channel = c.channel
    if kind == "dither":
        channel = OneBit(thresholds=torch.view_as_real(channel.thresholds).flatten())
    y, A = torch.view_as_real(c.y).flatten(1), torch.stack([C.real, C.imag], 1).flatten(0, 1)
    got = torchamp.recover(c.y, C, channel=c.channel, algorithm=algorithm, real=True)
    expected = torchamp.recover(y, A, channel=channel, algorithm=algorithm)
    torch.testing.assert_close(got.x, expected.x)
    torch.testing.assert_close(got.channel.noise_var, 2 * expected.channel.noise_var)


def test_a_held_noise_variance_is_still_that_of_i_and_q_together():
    c = case("linear", 0.1, field="complex", m=300)
    x = c.x.real.to(c.x)
    c = measure(c.A, x, "linear", 0.1)
    net = torchamp.UnrolledAMP(15, channel=Gaussian(noise_var=c.noise_var, fixed=True))
    got = net(c.y, c.A, real=True)
    assert got.channel.noise_var.tolist() == pytest.approx([c.noise_var] * 8)
    assert (got.x - x.real).square().sum().item() == pytest.approx(got.x_var.sum().item(), rel=0.3)


def test_half_of_a_spectrum_gives_a_real_signal():
    F, x = Fourier(256, torch.arange(129)), draw(n=256)[1]
    y = measure(dense(F), x.to(F.dtype), "linear", 1e-4).y
    assert snr_db(torchamp.recover(y, F, channel=Gaussian(), real=True).x, x).min() > 35
