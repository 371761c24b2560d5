"""`NonNegative`, `Symbols` and `Smooth`: against quadrature and dense algebra, and in use."""

import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.stats
import torch
from scipy.integrate import quad
from torch.testing import assert_close

import torchamp
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Convolution, Fourier, Samples
from torchamp.priors import NonNegative, Smooth, Symbols

ONE = torch.ones(1, dtype=torch.float64)
QPSK = torch.tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5


@pytest.mark.parametrize("r", [-4.0, -0.3, 0.0, 0.4, 2.0, 9.0])
@pytest.mark.parametrize("r_var", [0.05, 3.0])
def test_non_negative_moments_match_quadrature(r, r_var):
    prior = NonNegative()
    estimates = prior.start(0 * ONE, ONE)
    fraction, weights, means, variances = (part.numpy() for part in prior.report(estimates))
    cut = scipy.stats.truncnorm(-means / variances**0.5, np.inf, means, variances**0.5)
    grid = np.linspace(0, max(r, 0) + 12 * r_var**0.5, 20001)
    likelihood = scipy.stats.norm(r, r_var**0.5).pdf
    joint = fraction * (cut.pdf(grid[:, None]) @ weights) * likelihood(grid)
    total, first, second = (scipy.integrate.simpson(joint * grid**k, x=grid) for k in range(3))
    total += (1 - fraction) * likelihood(0)
    x, x_var = prior.posterior(r * ONE, r_var * ONE, estimates)
    assert x.item() == pytest.approx(first / total, rel=1e-6)
    assert x_var.item() == pytest.approx(second / total - (first / total) ** 2, rel=1e-5)


def test_non_negative_stays_finite_far_below_zero():
    prior, r = NonNegative(), torch.tensor([-1e4, -30.0, 1e4], requires_grad=True)
    estimates = prior.update(r, torch.tensor([1e-4]), prior.start(r, torch.ones(1)))
    x, x_var = prior.posterior(r, torch.tensor([1e-4]), estimates)
    (x + x_var).sum().backward()
    assert ((x >= 0) & (x_var >= 0) & r.grad.isfinite()).all()


def test_symbols_match_bayes_rule_and_have_the_least_error():
    points, r_var = np.array([-1.0, 0.0, 2.0]), 0.4
    prior = Symbols(points)
    estimates = prior.start(0 * ONE, ONE)

    def joint(r):
        return scipy.stats.norm(points, r_var**0.5).pdf(r) / 3

    def posterior(r):
        return [part.item() for part in prior.posterior(r * ONE, r_var * ONE, estimates)]

    error = quad(lambda r: joint(r) @ (points - posterior(r)[0]) ** 2, -8, 9)[0]
    assert error == pytest.approx(quad(lambda r: joint(r).sum() * posterior(r)[1], -8, 9)[0])
    many = torch.full((10**5,), 0.7, dtype=ONE.dtype)  # among which the tails are Gaussian
    shown = prior.report(prior.record(many, r_var * ONE, estimates)).probabilities
    assert shown[0].numpy() == pytest.approx(joint(0.7) / joint(0.7).sum(), rel=1e-3)


@pytest.mark.parametrize("sides", [(7,), (3, 5), (2, 3, 4), (1, 4)])
def test_smooth_is_the_gaussian_posterior_of_its_covariance(sides):
    prior, n = Smooth(sides), int(np.prod(sides))
    r = torch.randn(n, generator=seeded("smooth"), dtype=torch.float64)
    estimates = prior.start(r, ONE)
    level, exponent, mean_var = (part.item() for part in estimates)
    axes = np.meshgrid(*(np.arange(side) * max(sides) / side for side in sides), indexing="ij")
    frequencies = np.sqrt(sum(axis**2 for axis in axes)).ravel()
    variances = np.r_[mean_var, level * frequencies[1:] ** -exponent]
    basis = np.stack(
        [scipy.fft.idctn(e.reshape(sides), norm="ortho").ravel() for e in np.eye(n)], 1
    )
    covariance = basis * variances @ basis.T
    gain = covariance @ np.linalg.inv(covariance + 0.3 * np.eye(n))
    x, x_var = prior.posterior(r, 0.3 * ONE, estimates)
    assert x.numpy() == pytest.approx(gain @ r.numpy())
    assert x_var.sum().item() == pytest.approx(0.3 * np.trace(gain))


def field(sides, exponent, count=4):
    """Signals that `Smooth` describes."""
    prior, n = Smooth(sides), int(np.prod(sides))
    axes = torch.meshgrid(
        *(torch.arange(side) * max(sides) / side for side in sides), indexing="ij"
    )
    frequencies = sum(axis**2 for axis in axes).flatten().clamp(min=1).sqrt()
    white = torch.randn(count, n, generator=seeded("field"))
    return prior.from_basis(white * frequencies ** (-exponent / 2))


@pytest.mark.parametrize("exponent", [2.0, 4.0])
def test_smooth_finds_the_exponent(exponent):
    x, A = field((21, 19), exponent), draw_matrix(seeded("A"), 200, 399)
    got = torchamp.recover(x @ A.T, A, channel=Gaussian(), prior=Smooth((21, 19)))
    assert got.prior.exponent.median() == pytest.approx(exponent, abs=0.4)
    assert 0.5 < ((got.x - x).square().sum(-1) / got.x_var.sum(-1)).median() < 2


def test_smooth_fills_a_hole_and_knows_its_error():
    x, taken = field((14, 14), 4), torch.ones(14, 14, dtype=torch.bool)
    taken[4:10, 4:10] = False
    A = Samples((14, 14), taken)
    y = add_noise(seeded("hole"), A(x), 1e-5)
    got = torchamp.recover(y, A, channel=Gaussian(), prior=Smooth((14, 14)))
    assert snr_db(got.x, x, unit_norm=False).min() > snr_db(A.H(y), x, unit_norm=False).max() + 5
    assert ((got.x - x).square().sum(-1) < 10 * got.x_var.sum(-1)).all()


def signals(name):
    generator = seeded("known", name)
    if name == "non-negative":
        return NonNegative(), draw_signals(generator, 4, 40, 0.3, "laplace").abs()
    if name == "symbols":
        return Symbols(QPSK), QPSK[torch.randint(4, (4, 40), generator=generator)]
    return Smooth((5, 8)), field((5, 8), 4)


@pytest.mark.parametrize("name", ["non-negative", "symbols", "smooth"])
@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
@pytest.mark.parametrize("bits", [1, 3])
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_each_works_with_every_method_in_recover_and_in_a_saved_network(
    name, algorithm, bits, tmp_path
):
    (prior, x), generator = signals(name), seeded("methods")
    A = torch.randn(240, 40, generator=generator, dtype=x.dtype)
    z = x @ A.T
    channel = OneBit() if bits == 1 else Quantized.uniform(3, 0.5 * z.real.std().item())
    y = channel.measure(add_noise(generator, z, 0.01 * z.var()))
    options = {"prior": prior, "channel": channel, "algorithm": algorithm}
    torchamp.save(torchamp.UnrolledAMP(8, damping=0.9, **options), tmp_path / "net")
    for got in (
        torchamp.recover(y, A, max_iterations=30, **options),
        torchamp.load(tmp_path / "net")(y, A),
    ):
        assert snr_db(got.x, x, unit_norm=bits == 1).median() > (11 if bits == 1 else 18)
        assert name != "non-negative" or got.x.min() >= 0


def test_non_negative_is_ahead_of_nnls():
    generator = seeded("nnls")
    A, x = draw_matrix(generator, 60, 120), draw_signals(generator, 6, 120, 0.1, "positive")
    y = add_noise(generator, x @ A.T, 2e-4)
    rival = torch.tensor(np.array([scipy.optimize.nnls(A.numpy(), row)[0] for row in y.numpy()]))
    got = torchamp.recover(y, A, channel=Gaussian(), prior=NonNegative())
    assert (snr_db(got.x, x, unit_norm=False) > snr_db(rival, x, unit_norm=False) + 3).all()


def test_a_busy_trace_does_not_take_its_baseline_for_a_pedestal_of_spikes():
    A, x = (
        Convolution(0.9 ** torch.arange(40.0), 150, mode="causal"),
        draw_signals(seeded(1), 2, 150, 0.15, "positive"),
    )
    y = add_noise(seeded(2), A(x), 1e-3) + 3
    got = torchamp.recover(y, A, channel=Gaussian(), prior=NonNegative())
    assert_close(got.channel.offset, torch.full((2,), -3.0), atol=0.05, rtol=0)
    assert snr_db(got.x, x, unit_norm=False).min() > 25


@pytest.mark.parametrize("prior", [NonNegative(), Symbols([0, 1])])
def test_a_real_prior_makes_x_real_behind_a_complex_matrix(prior):
    x = (torch.rand(64, generator=seeded("x")) < 0.15).float()
    A = Fourier(64, torch.randperm(64, generator=seeded("taken"))[:24])
    got = torchamp.recover(A(x), A, channel=Gaussian(), prior=prior)
    assert_close(got.x, x, atol=0.01, rtol=0)


@pytest.mark.filterwarnings("ignore:The measurements say")
def test_the_probabilities_of_symbols_are_calibrated():
    generator = seeded("mimo")
    A = torch.randn(400, 48, 8, generator=generator, dtype=torch.complex64)
    sent = torch.randint(4, (400, 8), generator=generator)
    y = OneBit().measure(add_noise(generator, (A @ QPSK[sent][..., None])[..., 0], 12.0))
    got = torchamp.recover(y, A, prior=Symbols(QPSK))
    chance, found = got.prior.probabilities.max(-1)
    assert (found != sent).float().mean() == pytest.approx((1 - chance).mean().item(), rel=0.25)
    assert_close(got.prior.probabilities.to(QPSK) @ QPSK, got.x, atol=0.1, rtol=0)  # heavier tails


def test_a_square_channel_does_not_lock_onto_wrong_symbols():
    generator = seeded("square")
    A = torch.randn(100, 8, 8, generator=generator, dtype=torch.complex64)
    sent = torch.randint(4, (100, 8), generator=generator)
    y = add_noise(generator, (A @ QPSK[sent][..., None])[..., 0], 0.08)
    got = torchamp.recover(y, A, channel=Gaussian(), prior=Symbols(QPSK))
    assert (got.prior.probabilities.argmax(-1) != sent).sum() <= 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Symbols([]), "empty"),
        (lambda: Symbols([1, float("nan")]), "NaN"),
        (lambda: Symbols([1, -1, 1]), "the same"),
        (lambda: Symbols([0]), "other points"),
        (lambda: Smooth((2, 2, 2, 2)), "one to three"),
        (lambda: Smooth((4, 0)), "shape"),
        (lambda: torchamp.recover(torch.ones(9), torch.eye(9), prior=Smooth((2, 4))), "9 entries"),
        (lambda: torchamp.recover(torch.ones(9), torch.eye(9), prior=Symbols(QPSK)), "I \\+ 1j"),
        (lambda: torchamp.recover(torch.ones(9) + 1j, torch.eye(9), prior=NonNegative()), "y.real"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
