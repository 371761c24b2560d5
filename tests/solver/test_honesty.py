"""The status and the variance can be trusted, and the advice in warnings helps."""

import statistics
from unittest import mock

import pytest
import torch

import torchamp
from problems import case, draw, measure
from solver.test_instruments import normal, one_degree_grid, spikes
from torchamp import ConvergenceWarning, Status
from torchamp._calibration.support import Regression, exchanges, fit
from torchamp._simulation import quantize, snr_db
from torchamp.benchmarks.instruments import _problems, _run
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Matrix
from torchamp.priors import BernoulliGaussianMixture, Denoiser


@pytest.mark.slow
def test_random_problems_of_every_kind_rarely_mislead():
    """`torchamp benchmark instruments` is the long form of this."""
    rows = [
        row
        for number, kind in enumerate(_problems.KINDS)
        for channel in _problems.CHANNELS
        for row in _run.score(_problems.draw(0, kind, channel, number, count=4))
    ]
    assert sum(map(_run.is_misleading, rows)) <= 2  # of 180
    assert statistics.fmean(row["converged"] for row in rows) > 0.95
    assert 0.25 < statistics.median(row["error_ratio"] for row in rows) < 2


@pytest.mark.filterwarnings("ignore:The measurements say")
@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
def test_tiny_problems_know_their_error(kind):
    c = case(kind, 0.003, m=48 if kind == "sign" else 20, n=20, count=300)
    got = torchamp.recover(c.y, c.A, channel=c.channel)
    x = c.x / c.x.norm(dim=-1, keepdim=True) if kind == "sign" else c.x
    ratio = (got.x - x).square().sum(-1) / got.x_var.sum(-1)
    assert (ratio > 10).sum() <= 6
    assert ratio.median() > 0.15


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.slow
def test_a_saturated_converter_admits_that_the_scale_is_open():
    A, x = draw(m=64, n=16, count=50)
    edges = torch.tensor([-1, 0, 1]) * 0.02 * (x @ A.T).std()
    got = torchamp.recover(quantize(x @ A.T, edges), A, channel=Quantized(edges))
    error = (got.x - x).square().sum(-1)
    assert (got.status == Status.CONVERGED).sum() >= 45
    assert (error > 10 * got.x_var.sum(-1)).sum() <= 2
    assert (error < 10 * x.square().sum(-1)).all()


def test_signs_of_a_real_matrix_leave_i_against_q_open():
    x = spikes(100, 2, "complex")
    got = torchamp.recover(measure(normal(1000, 100), x, noise=0).y, normal(1000, 100))
    error = (got.x - x / x.norm(dim=-1, keepdim=True)).abs().square().sum()
    assert 0.2 < error / got.x_var.sum() < 5


@pytest.mark.parametrize("field", ["real", "complex"])
def test_a_held_gaussian_prior_leaves_the_norm_of_a_few_entries_open(field):
    """The norm of K Gaussian entries has a relative variance of 1/(2K), or half if complex."""
    x = normal(200, 40, field=field) * (normal(200, 40, key=1).argsort() < 6)
    prior = BernoulliGaussianMixture(nonzero_fraction=0.15, means=[0], variances=[1], fixed=True)
    c = measure(normal(500, 40, field=field), x, noise=1e-3)
    got = torchamp.recover(c.y, c.A, prior=prior)
    assert 0.6 < (got.x - x).abs().square().sum() / got.x_var.sum() < 1.7


@pytest.mark.filterwarnings("ignore:The measurements say")  # of signals inside the middle bins
def test_two_entries_behind_a_mask_may_lie_anywhere_in_their_bins():
    """A·x takes four values, so all rows with the same one share their quantisation error."""
    A, x = (normal(150, 60) > 0.2).float(), normal(40, 60) * (normal(40, 60, key=1).argsort() < 2)
    channel = Quantized.uniform(3, 0.6)
    y = channel.measure(x @ A.T + 0.01 * normal(40, 150))
    got = torchamp.recover(y, A, channel=channel)
    assert ((got.x - x).square().sum(-1) > 10 * got.x_var.sum(-1)).sum() <= 1


def test_an_answer_that_the_measurements_contradict_is_flagged():
    c = case("linear", 0.1)
    channel = Gaussian(noise_var=c.noise_var / 1000, fixed=True, ideal=True)
    with pytest.warns(ConvergenceWarning, match="do not fit their measurements"):
        got = torchamp.recover(c.y, c.A, channel=channel, algorithm="gvamp")
    assert (got.status == Status.DIVERGED).all()


@pytest.mark.parametrize("kind", ["bins", "linear"])
@pytest.mark.parametrize(("algorithm", "damping"), [("gamp", 1), ("gvamp", 0.5)])
@pytest.mark.slow
def test_leaving_out_what_was_forced_helps(kind, algorithm, damping):
    c = measure(*one_degree_grid("complex"), kind)
    with pytest.warns(ConvergenceWarning, match="leave out algorithm and damping"):
        forced = torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm, damping=damping)
    assert c.snr(forced).min() > -6
    assert (
        c.snr(torchamp.recover(c.y, c.A, channel=c.channel)).median() > c.snr(forced).median() + 15
    )


def test_a_variance_that_is_not_a_number_is_never_converged():
    c = case("linear")
    with (
        mock.patch(
            "torchamp._calibration.variance.undetected", lambda _, var, *rest: var * torch.nan
        ),
        pytest.warns(ConvergenceWarning),
    ):
        got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm="gamp")
    assert (got.status == Status.DIVERGED).all()
    assert got.x.isfinite().all()
    assert got.x_var.isfinite().all()


@pytest.mark.parametrize("field", ["real", pytest.param("complex", marks=pytest.mark.slow)])
def test_signs_out_of_order_get_a_warning(field):
    c = case(m=1000, n=250, count=20, field=field)
    with pytest.warns(ConvergenceWarning, match="next to nothing about (19|20) of 20"):
        torchamp.recover(c.y.roll(1, -1), c.A)


def test_more_iterations_help():
    c = case()
    with pytest.warns(ConvergenceWarning, match="Raise max_iterations"):
        short = torchamp.recover(c.y, c.A, max_iterations=2)
    assert c.snr(torchamp.recover(c.y, c.A)).mean() > c.snr(short).mean() + 3


def test_an_svd_or_the_default_prior_helps_a_large_hard_matrix():
    class Shrink(torch.nn.Module):
        def forward(self, r, sigma):
            return r.sign() * (r.abs() - 1.2 * sigma[:, None]).relu()

    c = case("linear", matrix=("ill-conditioned", 300), count=2)
    options = {"channel": c.channel, "prior": Denoiser(Shrink())}
    with mock.patch("torchamp.operators._inspection._LARGEST_DENSE", 0):
        with pytest.warns(ConvergenceWarning) as caught:
            poor = torchamp.recover(c.y, c.A.to_sparse(), **options)
        assert "too large for an SVD" in str(caught[0].message)
        by_default = torchamp.recover(c.y, c.A.to_sparse(), channel=c.channel)
    by_svd = torchamp.recover(c.y, c.A, **options)
    assert min(c.snr(by_default).mean(), c.snr(by_svd).mean()) > c.snr(poor).mean() + 3


def test_an_exchange_gains_what_a_new_fit_does():
    A, target = normal(12, 7, field="complex").cdouble(), normal(12, field="complex").cdouble()
    weights = torch.linspace(0.5, 2, 12, dtype=torch.float64)
    regression = Regression(Matrix(A), target, weights, weights @ A.abs().square())

    def error(places):
        B, t = A[:, places] * weights.sqrt()[:, None], target * weights.sqrt()
        return (t - B @ B.pinverse() @ t).abs().square().sum().item()

    gain, *_ = exchanges(regression, fit(regression, torch.tensor([1, 4]), torch.ones(2) > 0))
    assert gain[0, 6].item() == pytest.approx(error([1, 4]) - error([6, 4]))
    assert gain[1, 0].item() == pytest.approx(error([1, 4]) - error([1, 0]))


def test_snr_is_never_far_below_zero():
    A, x = draw(matrix=("correlated", 0.999))
    c = measure(A, x, "linear")
    with pytest.warns(ConvergenceWarning):
        got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm="gamp", damping=0.9)
    assert snr_db(got.x, x, unit_norm=False).min() > -6


def test_noise_that_a_dense_answer_has_fitted_gets_a_warning_whose_remedy_works():
    A = torch.linalg.qr(normal(60, 60)).Q * torch.logspace(0, -0.5, 60)
    A, x = (
        A @ torch.linalg.qr(normal(60, 60, key=1)).Q,
        normal(8, 60, key=2).sign() + 0.3 * normal(8, 60),
    )
    y = x @ A.T + 0.01 * normal(8, 60, key=3)
    with pytest.warns(torchamp.ConvergenceWarning, match="fitted as signal"):
        torchamp.recover(y, A, channel=Gaussian())
    told = torchamp.recover(y, A, channel=Gaussian(noise_var=1e-4, fixed=True))
    assert 0.5 < (told.x - x).square().sum() / told.x_var.sum() < 2
