"""An offset under analogue and few-bit measurements."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchamp
from problems import case
from solver.test_instruments import normal, spikes
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Convolution, Cosine, Hadamard
from torchamp.priors import Smooth


def snr(got, x):
    return snr_db(got.x, x, unit_norm=False).median()


def problem(field="real", m=150):
    generator = seeded("baseline", field)
    A = torch.randn(m, 100, generator=generator, dtype=torch.cfloat if field != "real" else None)
    x = draw_signals(generator, 4, 100, 0.08, "binary") * (1j if field == "complex" else 1)
    return A, x, add_noise(generator, x.to(A) @ A.T, 0.01)


@pytest.mark.parametrize("field", ["real", "complex", "stacked"])
@pytest.mark.parametrize("bits", [2, 4, None])
def test_it_is_found_about_as_well_as_if_it_were_told(field, bits):
    (A, x, u), offset = problem(field), 3.0 if field == "real" else 3 - 2j

    def make(**options):
        return Quantized.uniform(bits, 12 / 2**bits, **options) if bits else Gaussian(**options)

    told = make(offset=offset, fixed=True)
    y = make().measure(u - offset)
    assert torch.equal(told.measure(u), y)
    got, best = (torchamp.recover(y, A, channel=c, real=field == "stacked") for c in (make(), told))
    assert ((got.channel.offset - offset).abs() < 0.4).all()
    assert snr(got, x) > min(snr(best, x) - 3, 35)


@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
def test_a_saved_network_finds_one_far_above_the_signal(algorithm, tmp_path):
    A, x, u = problem()
    network = torchamp.UnrolledAMP(12, channel=Gaussian(offset=0), algorithm=algorithm)
    torchamp.save(network, tmp_path / "net")
    got = torchamp.load(tmp_path / "net")(u + 500, A)
    assert_close(got.channel.offset, torch.full((4,), -500.0), atol=0.05, rtol=0)
    assert snr(got, x) > 35


@pytest.mark.parametrize("baseline", [0, 0.2, 1, 50])
@pytest.mark.slow
def test_a_trace_on_a_baseline_that_its_spikes_could_imitate(baseline):
    A = Convolution(0.85 ** torch.arange(30.0), 80, mode="causal")
    x = draw_signals(seeded("trace"), 2, 80, 0.04, "positive")
    got = torchamp.recover(add_noise(seeded(0), A(x), 0.003) + baseline, A, channel=Gaussian())
    assert_close(
        got.channel.offset, torch.full((2,), -float(baseline)), atol=0.04 * bool(baseline), rtol=0
    )
    assert snr(got, x) > 25


@pytest.mark.parametrize("intercept", [3, 300])
def test_a_regression_gives_least_squares_with_an_intercept(intercept):
    generator = seeded("regression")
    A = torch.randn(100, 6, generator=generator).double() + 5 * torch.rand(6, generator=generator)
    y = add_noise(generator, A @ torch.randn(6, generator=generator).double(), 0.01) + intercept
    fit = torch.linalg.lstsq(torch.cat([A, torch.ones(100, 1)], 1), y[:, None]).solution[:, 0]
    got = torchamp.recover(y, A, channel=Gaussian())
    assert_close(got.x, fit[:6], atol=0.02, rtol=0)
    assert got.channel.offset.item() == pytest.approx(-fit[6].item(), abs=0.1)


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["constant column", "0/1 mask", "smooth"])
def test_a_mean_that_belongs_to_the_signal_stays_there(kind):
    generator = seeded("mean")
    if kind == "constant column":
        A, x = Cosine(96)(torch.eye(96))[::2], draw_signals(generator, 3, 96, 0.05)
        x[:, 0] = 40
    else:
        A, x = draw_matrix(generator, 48, 96, "zero-one"), 2 + torch.arange(96.0).div(9).sin()[None]
    y, prior = add_noise(generator, x @ A.T, 1e-4), Smooth(96) if kind == "smooth" else None
    got, ideal = (
        torchamp.recover(y, A, prior=prior, channel=Gaussian(ideal=i)) for i in (False, True)
    )
    assert not got.channel.offset.any()
    assert_close(got.x, ideal.x)


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["small entries", "decays"])
@pytest.mark.slow
def test_no_offset_is_invented_where_the_signal_could_give_one(kind):
    """Many small positive entries add up to a level, and the slowest decays are nearly flat."""
    if kind == "decays":
        A = (-10 * torch.arange(1, 65)[:, None] / torch.logspace(1, 3.3, 40)).exp()
        x = draw_signals(seeded(kind), 32, 40, 0.2, "positive")
    else:
        A = (-(((torch.linspace(0, 127, 64)[:, None] - torch.arange(128)) / 2) ** 2) / 2).exp()
        x = (1.5 * normal(32, 128)).exp()
    y = add_noise(seeded(0), x @ A.T, 1e-3 * (x @ A.T).square().mean())
    assert torchamp.recover(y, A, channel=Gaussian()).channel.offset.count_nonzero() <= 1


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_a_pixel_that_every_pattern_lights_does_not_blow_up():
    side, A = torch.linspace(0, 1, 8), Hadamard((8, 8), 40, binary=True)
    x = (side[:, None] * side + 0.3).flatten()
    got = torchamp.recover(add_noise(seeded(0), A(x), 4e-6), A, channel=Gaussian(offset=0))
    assert snr(got, x) > 10


@pytest.mark.parametrize("kind", ["real", "complex", "six bits"])
def test_a_flat_background_behind_a_blur_is_no_offset(kind):
    A = Convolution((-torch.arange(-4.0, 5).square() / 2).exp(), 64)
    x = (1 + 2 * (torch.arange(64) % 23 == torch.tensor([[7], [12]])).float()) * (
        1 + 2j if kind == "complex" else 1
    )
    channel = Quantized.uniform(6, 0.1, centre=3) if kind == "six bits" else Gaussian()
    got = torchamp.recover(channel.measure(add_noise(seeded(0), A(x), 1e-3)), A, channel=channel)
    assert not got.channel.offset.any()
    assert snr(got, x) > 30


@pytest.mark.parametrize("level", [3, 100])
def test_splines_keep_the_mean_of_their_coefficients(level):
    A = (1 - (torch.linspace(0, 15, 150)[:, None] - torch.arange(16)).abs()).relu()
    x = level + torch.randn(4, 16, generator=seeded("splines"))
    got = torchamp.recover(y := add_noise(seeded(0), x @ A.T, 0.01), A, channel=Gaussian())
    assert not got.channel.offset.any()
    assert_close(got.x, torch.linalg.lstsq(A, y.T).solution.T, atol=0.05, rtol=0)


@pytest.mark.parametrize("intercept", [1, 12])
def test_a_one_hot_design_finds_its_intercept(intercept):
    levels = torch.randint(10, (200, 4), generator=seeded("factors"))
    A, x = (
        torch.eye(10)[levels].flatten(1),
        1.0 * (torch.arange(40) % 13 == torch.tensor([[2], [5]])),
    )
    got = torchamp.recover(add_noise(seeded(0), x @ A.T, 0.01) + intercept, A, channel=Gaussian())
    assert_close(got.channel.offset, torch.full((2,), -float(intercept)), atol=0.05, rtol=0)
    assert snr(got, x) > 25


def test_an_offset_and_glitches_are_found_together():
    A, x, u = problem()
    u[:, ::25] += 60
    got = torchamp.recover(u + 4, A, channel=Gaussian())
    assert snr(got, x) > 35
    assert ((got.channel.fault_rate > 0.02) & ((got.channel.offset + 4).abs() < 0.05)).all()


def test_one_edge_away_from_zero_cannot_tell_an_offset():
    with pytest.raises(ValueError, match="hides"):
        Quantized([0.5], offset=0)


def test_a_table_of_objects_is_read_as_numbers():
    A, _, u = problem()
    table = A.numpy().astype(object)
    table[:, 0] = A[:, 0].numpy() > 0
    got, wanted = (torchamp.recover(u, a, channel=Gaussian()) for a in (table, table.astype(float)))
    assert torch.equal(got.x, wanted.x)
    for stray in "1.5", None:
        table[3, 7] = stray
        with pytest.raises(TypeError, match=r"at \(3, 7\)"):
            torchamp.recover(u, table, channel=Gaussian())
    assert torchamp.recover(
        u, A, channel=Gaussian(), mask=np.ones(150, bool).astype(object)
    ).x.any()


def test_a_large_offset_is_not_built_from_coherent_columns():
    """With gaps in the record, slow sines give a constant as a difference of huge terms."""
    time = torch.arange(400.0).double()
    time = time[(time % 100 < 55) & (normal(400) > 0)]
    phases = 2 * torch.pi * time[:, None] * torch.arange(3, 83) / 520
    A, x = torch.cat([phases.cos(), phases.sin()], -1), spikes(160, 3).double()[:2]
    got = torchamp.recover(x @ A.T + 0.05 * normal(2, len(time)) - 1e4, A, channel=Gaussian())
    assert (got.channel.offset - 1e4).abs().max() < 0.1
    assert snr_db(got.x, x, unit_norm=False).min() > 20


@pytest.mark.parametrize("is_shared", [True, False])
def test_precise_rows_do_not_tie_the_signal_to_the_offset(is_shared):
    """The reference is weighted least squares with an intercept."""
    A, x = (normal(80, 6) + 3 * (torch.arange(80) < 40)[:, None]).double(), normal(2, 3, 6) + 2
    rows = torch.arange(80) + 10 * torch.arange(6).view(2, 3, 1) * (not is_shared)
    sigma = torch.where(rows % 80 < 40, 0.003, 0.3).double()
    y = x.double() @ A.T + sigma * normal(2, 3, 80, key=1) + 50
    design = torch.cat([A, torch.ones(80, 1)], -1) / sigma[..., None]
    best = torch.linalg.lstsq(design, (y / sigma)[..., None]).solution[..., 0]
    variances = torch.linalg.inv(design.mT @ design).diagonal(dim1=-2, dim2=-1)[..., :6]
    got = torchamp.recover(y, A, channel=Gaussian(), sigma=sigma)
    assert ((got.x - best[..., :6]).square().sum(-1) < variances.sum(-1)).all()
    assert 0.5 < (got.x_var.sum(-1) / variances.sum(-1)).median() < 4
    assert_close(got.channel.offset, -best[..., 6], atol=0.02, rtol=0)


def test_values_that_were_centred_without_their_matrix_get_their_mean_back():
    """The offset is too small to show in the residual, but it is certain."""
    c = case("linear", 0.05, double=True, m=60, n=100, count=12)
    found = torchamp.recover(c.y - c.y.mean(-1, keepdim=True), c.A, channel=Gaussian())
    torch.testing.assert_close(
        found.channel.offset, (found.x @ c.A.T).mean(-1), rtol=0.05, atol=2e-3
    )
    both = torchamp.recover(c.y - c.y.mean(-1, keepdim=True), c.A - c.A.mean(0), channel=Gaussian())
    assert not both.channel.offset.any()
