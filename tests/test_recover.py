"""`recover` on ordinary problems: accuracy, the solution's contract, and the choice of method."""

from unittest import mock

import pytest
import torch

import torchamp
from problems import DEVICES, case, draw, every_algorithm, every_channel, measure, real_and_complex
from torchamp import ConvergenceWarning, Status
from torchamp._simulation import quantize, snr_db
from torchamp.channels import OneBit, Quantized
from torchamp.operators import Matrix
from torchamp.priors import BernoulliGaussianMixture

HARD = [
    ("ill-conditioned", 100),
    ("correlated", 0.8),
    ("offset", 0.5),
    ("zero-one", 0),
    ("row-gains", 100),
    ("column-gains", 10),
]


def oracle(c, **options):
    prior = BernoulliGaussianMixture(nonzero_fraction=0.1, means=[0], variances=[1], fixed=True)
    channel = OneBit(noise_var=c.noise_var, fixed=True)
    return torchamp.recover(c.y, c.A, prior=prior, channel=channel, **options)


@every_algorithm
@every_channel
@real_and_complex
def test_the_solution_predicts_its_own_error(algorithm, kind, field):
    c = case(kind, 0.03, m=1200, n=400, count=16, field=field)
    got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm)
    norm = c.x.norm(dim=-1) if kind == "sign" else torch.ones(16)
    error = (got.x - c.x / norm[:, None]).abs().square().sum().item()
    assert (got.status == Status.CONVERGED).all()
    assert c.snr(got).mean() > 14
    assert got.x_var.sum() == pytest.approx(error, rel=0.2)
    assert (got.channel.noise_var * norm**2).mean() == pytest.approx(c.noise_var, rel=0.25)


@pytest.mark.parametrize("noise", [0, 0.4, 4])
def test_estimation_matches_the_oracle(noise):
    c = case(noise=noise, m=2000, n=1000, count=16)
    assert c.snr(torchamp.recover(c.y, c.A)).mean() > c.snr(oracle(c)).mean() - 0.25


@pytest.mark.parametrize("matrix", HARD)
def test_any_matrix_matches_the_oracle(matrix):
    c = case(noise=0.1, m=900, n=300, count=16, matrix=matrix)
    best = c.snr(oracle(c, algorithm="gvamp")).mean()
    assert best > 6
    assert c.snr(torchamp.recover(c.y, c.A)).mean() > best - 0.75


@pytest.mark.parametrize("matrix", [("correlated", 0.5), *HARD[2:]])
def test_gamp_adapts_where_the_plain_algorithm_fails(matrix):
    c = case(noise=0.01, m=900, n=300, count=16, matrix=matrix)
    adapted = c.snr(torchamp.recover(c.y, c.A, algorithm="gamp")).mean()
    assert adapted > c.snr(torchamp.recover(c.y, c.A, algorithm="gvamp")).mean() - 0.5
    assert adapted > c.snr(torchamp.UnrolledAMP(30)(c.y, c.A)).mean() + 1


@pytest.mark.parametrize("shape", [(20, 10), (300, 100), (100, 300), (2000, 50), (256, 256)])
@real_and_complex
def test_a_gaussian_matrix_pays_for_no_svd(shape, field):
    with mock.patch("torch.linalg.svd", side_effect=AssertionError):
        for seed in range(5):
            y, A, *_ = case(m=shape[0], n=shape[1], field=field, seed=seed, count=1)
            assert torchamp.recover(y, A, max_iterations=1, tol=0).iterations == 1


def test_an_operator_keeps_its_svd_until_its_entries_change():
    y, A, *_ = case(matrix=HARD[0])
    operator = Matrix(A)
    with mock.patch("torch.linalg.svd", wraps=torch.linalg.svd) as svd:
        torchamp.recover(y, operator)
        torchamp.recover(y, operator)
        assert svd.call_count == 1
    A.numpy()[:, :50] *= -1  # behind torch's back
    torch.testing.assert_close(torchamp.recover(y, operator).x, torchamp.recover(y, A).x)


def test_signs_give_the_unit_norm_signal():
    y, A, *_ = case()
    got = torchamp.recover(y, A)
    torch.testing.assert_close(got.x.square().sum(-1) + got.x_var.sum(-1), torch.ones(8))


def test_a_known_noise_variance_fixes_the_scale():
    c = case(noise=0.3, m=1000, n=200)
    got = torchamp.recover(c.y, c.A, channel=OneBit(noise_var=c.noise_var, fixed=True))
    assert (got.x.norm(dim=-1) / c.x.norm(dim=-1)).mean() == pytest.approx(1, abs=0.1)
    torch.testing.assert_close(got.channel.noise_var, torch.full((8,), c.noise_var))


def test_a_saturated_quantiser_still_gives_the_scale():
    A, x = draw(m=1500, n=300)
    edges = torch.tensor([-0.1, 0, 0.1]) * (x @ A.T).std()
    got = torchamp.recover(quantize(x @ A.T, edges), A, channel=Quantized(edges))
    assert snr_db(got.x, x, unit_norm=False).mean() > 24
    assert got.iterations.max() < 60


@every_algorithm
def test_batch_axes_broadcast(algorithm):
    (A, x), (B, _) = draw(count=3), draw(seed=1)
    matrices = torch.stack([A, B])[:, None]
    y = measure(matrices.double(), x.double()).y
    got = torchamp.recover(y, matrices.double(), algorithm=algorithm)
    assert got.x.shape == got.x_var.shape == (2, 3, 100)
    assert (
        got.status.shape
        == got.prior.nonzero_fraction.shape
        == got.channel.noise_var.shape
        == (2, 3)
    )
    alone = torchamp.recover(y[1, 2], B.double(), algorithm=algorithm)
    torch.testing.assert_close(got.x[1, 2], alone.x)
    assert got.iterations[1, 2] == alone.iterations


def test_each_matrix_in_a_batch_gets_its_own_method():
    cases = [case(count=1, matrix=matrix, double=True) for matrix in [("gaussian", 0), *HARD]]
    got = torchamp.recover(torch.cat([c.y for c in cases]), torch.stack([c.A for c in cases]))
    torch.testing.assert_close(got.x, torch.cat([torchamp.recover(c.y, c.A).x for c in cases]))


def test_signs_in_any_spelling():
    y, A, *_ = case()
    expected = torchamp.recover(y, A).x
    for signs in y > 0, (y > 0).byte(), y.to(torch.int8), y.double().numpy(), y.tolist():
        torch.testing.assert_close(torchamp.recover(signs, A).x, expected)


@pytest.mark.parametrize("device", DEVICES)
@every_algorithm
@every_channel
def test_results_are_on_the_device_of_the_matrix(device, algorithm, kind):
    c = case(kind)
    got = torchamp.recover(c.y, c.A.to(device), channel=c.channel, algorithm=algorithm)
    assert got.x.device.type == got.status.device.type == device
    assert c.snr(got).mean() > 18


def test_running_out_of_iterations_warns():
    y, A, *_ = case()
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        assert (torchamp.recover(y, A, max_iterations=2).status == Status.MAX_ITERATIONS).all()


@every_channel
def test_divergence_is_flagged_and_finite(kind):
    c = case(kind, matrix=("correlated", 0.99))
    with pytest.warns(ConvergenceWarning):
        got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm="gamp", damping=1)
    assert (got.status != Status.CONVERGED).all()
    assert (got.status == Status.DIVERGED).any()
    assert all(value.isfinite().all() for value in (got.x, got.x_var, *got.prior, *got.channel))


@every_channel
def test_a_batch_too_large_for_the_cache_equals_its_parts(kind):
    c = case(kind, double=True, m=2000, n=600, count=70)
    net = torchamp.UnrolledAMP(3, channel=c.channel)
    parts = torch.cat([net(y, c.A).x for y in c.y.split(10)])
    torch.testing.assert_close(net(c.y, c.A).x, parts)


@every_algorithm
@real_and_complex
def test_a_held_variance_fixes_the_scale(algorithm, field):
    c = case(m=1500, n=300, field=field)
    variance = 2 if field == "complex" else 1
    prior = BernoulliGaussianMixture(means=[0], variances=[variance], fixed=True)
    got = torchamp.recover(c.y, c.A, prior=prior, algorithm=algorithm)
    expected = torch.full((8,), (30 * variance) ** 0.5)
    torch.testing.assert_close(got.x.norm(dim=-1), expected, rtol=0.15, atol=0)


def test_measurements_of_another_matrix_warn():
    y, *_ = case(m=4000, n=50)
    with pytest.warns(ConvergenceWarning, match="measured with this A"):
        torchamp.recover(y, draw(m=4000, n=50, seed=1)[0])


def test_a_subclass_of_the_mixture_is_never_swapped_for_another_prior():
    class Positive(torchamp.priors.BernoulliGaussianMixture):
        def posterior(self, r, r_var, estimates):
            raise NotImplementedError("mine")

    c = case()
    with pytest.raises(NotImplementedError, match="mine"):
        torchamp.recover(c.y, c.A, prior=Positive(), algorithm="ep")


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_an_unfinished_answer_from_signs_has_unit_norm_whatever_the_start():
    c, prior = case(), torchamp.priors.BernoulliGaussianMixture(variances=[1e-6])
    got = torchamp.recover(c.y, c.A, prior=prior, max_iterations=3)
    assert ((got.x.square() + got.x_var).sum(-1) - 1).abs().max() < 1e-3


def test_a_denoiser_sees_its_rms_though_the_first_guess_at_the_scale_is_poor():
    sizes = []

    class Shrink(torch.nn.Module):
        def forward(self, r, sigma):
            sizes.append(r.square().mean().sqrt())
            return r.sign() * (r.abs() - 1.2 * sigma[:, None]).relu()

    c = case(m=3000, count=1)
    z = c.x @ c.A.T
    channel = torchamp.channels.OneBit(thresholds=0.1 * z.std() * torch.linspace(-1, 1, 3000))
    prior = torchamp.priors.Denoiser(Shrink(), rms=1)
    torchamp.recover(channel.measure(z), c.A, prior=prior, channel=channel)
    assert 0.8 < sizes[-1] < 1.25
