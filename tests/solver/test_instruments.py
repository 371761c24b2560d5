"""Each kind of structured matrix, against least squares that is told the support."""

import math
from unittest import mock

import pytest
import pywt
import torch

import torchamp
from problems import case, measure, real_and_complex
from torchamp import Status, baselines
from torchamp._simulation import add_noise, seeded, snr_db
from torchamp.channels import Gaussian
from torchamp.operators import Convolution, Cosine, Fourier, Hadamard, Samples, Wavelet
from torchamp.operators._inspection import dense

COUNT = 5


def normal(*shape, field="real", key=0):
    dtype = torch.complex64 if field == "complex" else torch.float32
    return torch.randn(shape, generator=seeded(key, *shape), dtype=dtype)


def spikes(n, nonzeros, field="real"):
    """Evenly spaced, from a place of each signal's own."""
    x = torch.zeros(COUNT, n, dtype=normal(1, field=field).dtype)
    values = normal(COUNT, nonzeros, field=field).sgn() * torch.linspace(1, 2, nonzeros)
    places = (torch.arange(nonzeros) + torch.linspace(0.2, 0.8, COUNT)[:, None]) * n / nonzeros
    return x.scatter(-1, places.long(), values)


def bell(width):
    return (-((torch.arange(-12, 13) / width) ** 2) / 2).exp()


def blur(field):
    return dense(Convolution(bell(2.5), 90)), spikes(90, 3, field)


def guard_band(field):
    turns = torch.outer(torch.linspace(-0.27, 0.27, 200), torch.arange(40))
    return (2j * math.pi * turns).exp(), spikes(40, 3, "complex")


def one_degree_grid(field):
    sines = torch.arange(-60, 61).deg2rad().sin()
    return (1j * math.pi * torch.outer(torch.arange(32), sines)).exp(), spikes(121, 1, "complex")


def units(field):
    gains = torch.logspace(0, 5, 24)[normal(24).argsort()]
    return normal(300, 24, field=field) * gains, spikes(24, 4, field) / gains


def needles(field):
    return normal(120, 5000, field=field), spikes(5000, 3, field)


def shared_factor(field):
    return normal(70, 1000, field=field) + 1.5 * normal(70, 1, field=field), spikes(1000, 2, field)


def told_the_support(y, A, x):
    estimate, A = torch.zeros_like(x), A.to(x.dtype)
    for row, values, on in zip(estimate, y, x != 0, strict=True):
        columns = A[:, on].to(torch.promote_types(A.dtype, torch.float64))
        row[on] = (columns.pinverse(1e-14) @ values.to(columns.dtype)).to(row.dtype)
    return estimate


def solve(c, **options):
    """The solution, which must be converged and know its error."""
    got = torchamp.recover(c.y, c.A, channel=c.channel, **options)
    x = c.x if c.channel.carries_scale else c.x / c.x.norm(dim=-1, keepdim=True)
    assert (got.status == Status.CONVERGED).all()
    assert ((got.x - x).abs().square().sum(-1) < 10 * got.x_var.sum(-1)).all()
    return got


KINDS = [blur, guard_band, one_degree_grid, units, needles, shared_factor]


@pytest.mark.parametrize(
    ("kind", "field"),
    [(kind, "real") for kind in KINDS] + [(kind, "complex") for kind in (blur, units, needles)],
)
@pytest.mark.slow
def test_analogue_values_give_the_fit_on_the_true_support(kind, field):
    c = measure(*kind(field), "linear")
    best = snr_db(told_the_support(c.y, c.A, c.x), c.x, unit_norm=False)
    assert c.snr(solve(c)).median() > best.median() - 2


@pytest.mark.parametrize(
    ("kind", "channel"),
    [
        (kind, c)
        for kind in KINDS
        for c in ("bins", "sign")
        if c == "bins" or kind not in (blur, shared_factor)
    ],
)
@pytest.mark.slow
def test_a_quantiser_leaves_the_support_right(kind, channel):
    """Signs of a blur do not tell the sizes of spikes that stand apart. For labels, see below."""
    A, x = kind("real")
    c = measure(A, x, channel, noise=0.01)
    got, norms = solve(c), A.norm(dim=0)
    largest = (got.x * norms).abs().topk(int(x[0].count_nonzero())).indices
    assert (x.gather(-1, largest) != 0).all(-1).sum() >= COUNT - 1
    assert c.snr(got).median() > 12


def test_a_few_labels_find_the_strongest_of_many_features():
    """Seventy labels cannot always tell the weaker one: other answers get as many of them right."""
    c = measure(*shared_factor("real"), noise=0.01)
    got = solve(c)
    assert (got.x.abs().topk(2).indices == c.x.abs().argmax(-1, keepdim=True)).any(-1).all()
    assert c.snr(got).median() > snr_db(baselines.omp(c.y, c.A, 2), c.x).median()


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_size_of_the_signal_changes_nothing(size):
    A, x = blur("real")
    plain, scaled = (solve(measure(A, k * x, "linear")) for k in (1, size))
    torch.testing.assert_close(scaled.x / size, plain.x, atol=2e-3, rtol=0)
    torch.testing.assert_close(scaled.x_var.sum() / size**2, plain.x_var.sum(), atol=0, rtol=0.1)


@pytest.mark.slow
def test_a_long_convolution_needs_no_matrix():
    A, x = Convolution(bell(1.5), 9000), spikes(9000, 40)[:1]
    y = add_noise(seeded(0), A(x), 1e-4)
    got = torchamp.recover(y, A, channel=Gaussian())
    assert (got.x - x).square().sum() < 3 * 40 * 1e-4 / bell(1.5).square().sum()


@pytest.mark.parametrize(
    ("m", "matrix"), [(400, ("correlated", 0.9)), (800, ("ill-conditioned", 100))]
)
@pytest.mark.slow
def test_conjugate_gradients_find_the_noise_that_an_svd_does(m, matrix):
    c = case("linear", m=m, n=256, count=3, matrix=matrix)
    with mock.patch("torchamp.operators._inspection._LARGEST_DENSE", 0):
        got = solve(c._replace(A=c.A.to_sparse()))
    assert c.snr(got).mean() > c.snr(solve(c)).mean() - 2
    assert (got.channel.noise_var / c.noise_var).log().abs().max() < 0.7


def test_weak_columns_are_not_taken_for_units():
    gains = torch.logspace(0, 4, 40)
    c = measure(normal(200, 40) * gains, spikes(40, 8), "linear")
    assert (solve(c).x - c.x).norm(dim=-1).max() < c.x.norm(dim=-1).min()


@pytest.mark.parametrize("kind", ["sign", "dither", "linear"])
@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.to_sparse])
@real_and_complex
def test_rows_of_zeros_count_for_nothing(kind, convert, field):
    c = measure(normal(300, 40, field=field), spikes(40, 4, field), kind)
    live = torch.arange(300) % 3 == 0
    channel = c.channel
    if kind == "dither":
        channel = torchamp.channels.OneBit(thresholds=c.channel.thresholds[live])
    expected = torchamp.recover(c.y[:, live], c.A[live], channel=channel)
    got = torchamp.recover(c.y * live, convert(c.A * live[:, None]), channel=c.channel)
    torch.testing.assert_close(got.x, expected.x, atol=0.01, rtol=0)


def test_each_matrix_of_a_batch_has_its_own_remedy():
    A, x = blur("real")
    dead = normal(90, 90) * (torch.arange(90) % 2)[:, None]
    cases = [measure(B.double(), x[:2].double(), "linear") for B in (A, normal(90, 90), dead)]
    y, matrices = torch.stack([c.y for c in cases]), torch.stack([c.A for c in cases])[:, None]
    got = torchamp.recover(y, matrices, channel=Gaussian())
    torch.testing.assert_close(got.x, torch.stack([solve(c).x for c in cases]), atol=5e-3, rtol=0)


def photograph(side):
    image = pywt.data.ascent().reshape(side, 512 // side, side, -1).mean((1, 3))
    return torch.tensor(image, dtype=torch.float32).flatten()


def sensor(name, side):
    """The operator, and its least-norm inverse."""
    shape, count, chance = (side, side), round(0.3 * side**2), normal(side, side).erf().abs()
    if name.endswith("patterns"):
        signed, S = Hadamard(shape, count), Hadamard(shape, count, binary=name.startswith("0/1"))
        return S, lambda y: signed.H(2 * y - y[0] if S.binary else y) / side**2
    k = torch.fft.fftfreq(side) if name == "fourier" else torch.arange(side) / (2 * side)
    taken = chance < (0.5 if name == "pixels" else (0.2 / torch.hypot(k, k[:, None])) ** 2)
    S = {"fourier": Fourier, "cosine": Cosine, "pixels": Samples}[name](shape, taken)
    return S, S.H


@pytest.mark.parametrize(
    ("name", "side", "gain"),
    [
        ("±1 patterns", 32, -0.5),
        ("0/1 patterns", 32, -0.5),
        ("cosine", 32, -1.5),
        ("pixels", 16, 6),
        ("0/1 patterns", 128, -1.5),  # these are too large to be factorised
        ("fourier", 128, -1.5),
    ],
)
@pytest.mark.slow
def test_a_photograph_is_as_good_as_the_least_norm_inverse(name, side, gain):
    (S, inverse), image = sensor(name, side), photograph(side)
    basis = Wavelet((side, side), "db4" if name == "cosine" else "haar")
    ratios = []
    # Rounding decides in which iteration conjugate gradients seem to rest, and x_var follows that.
    for seed in range(3 if side > 32 else 1):
        y = add_noise(seeded(seed), S(image), 1e-6 * S(image).abs().square().mean())
        got = torchamp.recover(y, S @ basis, channel=Gaussian())
        ours, theirs = (snr_db(v, image, unit_norm=False) for v in (basis(got.x), inverse(y)))
        assert ours > theirs + gain
        ratios.append((basis(got.x) - image).abs().square().sum() / got.x_var.sum())
    assert 0.2 < torch.stack(ratios).median() <= max(ratios) < 4


def test_a_sparse_picture_that_wins_its_trial_is_finished(monkeypatch):
    monkeypatch.setattr("torchamp._solver.task._TRIAL_ITERATIONS", 10)
    A, x = sensor("cosine", 24)[0] @ Wavelet((24, 24), "haar"), torch.zeros(COUNT, 576)
    x[:, :144] = spikes(144, 28)  # too many for a greedy start, which would finish it too
    got = torchamp.recover(add_noise(seeded(0), A(x), 1e-6), A, channel=Gaussian())
    assert (got.status == Status.CONVERGED).all()
    assert snr_db(got.x, x, unit_norm=False).min() > 40


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.slow
def test_the_coarse_coefficients_of_a_photograph_are_no_glitches():
    S, prior = sensor("fourier", 32)[0], torchamp.priors.BernoulliGaussianMixture(2)
    y, A = S(photograph(32)), S @ Wavelet((32, 32), "haar")
    y = add_noise(seeded(0), y, 1e-5 * y.abs().square().mean())
    got = torchamp.recover(y, A, prior=prior, channel=Gaussian(), max_iterations=40)
    assert got.channel.fault_rate == 0


def test_a_sparse_signal_is_still_exact_if_it_is_sampled_unevenly():
    A = dense(sensor("cosine", 16)[0] @ Wavelet((16, 16), "haar"))
    c = measure(A, spikes(256, 4) * (A.norm(dim=0) > 0.2), "linear", noise=1e-5)
    assert c.snr(solve(c)).median() > 45
