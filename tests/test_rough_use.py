"""Degenerate problems and awkward arrays, for every algorithm and channel."""

import numpy as np
import pytest
import torch

import torchamp
from problems import case, draw, every_algorithm, every_channel, measure
from torchamp import Status
from torchamp._simulation import draw_matrix, quantize, seeded, snr_db
from torchamp.channels import OneBit, Quantized
from torchamp.priors import BernoulliGaussianMixture

# What each channel reaches, in dB, on the default problem without noise, less a margin.
NOISELESS = {"sign": 22, "dither": 18, "bins": 33, "linear": 45}


def solve(c, algorithm="auto", **options):
    got = torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm, **options)
    assert all(value.isfinite().all() for value in (got.x, got.x_var, *got.prior))
    assert (got.x_var >= 0).all()
    return got


@every_algorithm
@every_channel
class TestDegenerateProblems:
    def test_no_noise(self, algorithm, kind):
        c = case(kind, noise=0)
        assert c.snr(solve(c, algorithm)).mean() > NOISELESS[kind]

    def test_exact_recovery_survives_many_iterations(self, algorithm, kind):
        c = case(kind, noise=0, values="binary", count=3)
        got = solve(c, algorithm, tol=0, max_iterations=100)
        assert (got.iterations == 100).all()
        assert c.snr(got).min() > 25

    def test_one_huge_entry(self, algorithm, kind):
        A, x = draw(count=3)
        x[:, 7] = 1e5
        c = measure(A, x, kind)
        assert c.snr(solve(c, algorithm)).min() > 20

    @pytest.mark.parametrize("noise", [0, 1e-3])
    def test_rows_and_columns_of_zeros(self, algorithm, kind, noise):
        A, x = draw()
        A[:20], A[:, :3] = 0, 0
        c = measure(A, x, kind, noise)
        got = solve(c, algorithm)
        assert snr_db(got.x[:, 3:], x[:, 3:]).mean() > 19
        assert (got.x_var[:, :3].mean(-1) > 5 * got.x_var[:, 3:].mean(-1)).all()

    @pytest.mark.filterwarnings("ignore:.*had not converged")
    def test_a_rank_deficient_matrix(self, algorithm, kind):
        A, x = draw()
        c = measure(A[:, :70] @ draw_matrix(seeded(1), 70, 100), x, kind)
        assert c.snr(solve(c, algorithm)).mean() > 15

    def test_one_unknown(self, algorithm, kind):
        c = measure(draw(n=1)[0], torch.tensor([[1.0], [-1.2]]), kind)
        assert c.snr(solve(c, algorithm)).min() > 15

    @pytest.mark.parametrize("n", [1, 20])
    @pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
    def test_one_measurement(self, algorithm, kind, n):
        c = measure(draw(m=1, n=n)[0], torch.ones(1, n), kind)
        got = solve(c, algorithm)
        if n == 1 or kind == "sign":  # otherwise nothing bounds the scale, and it may run away
            assert got.status == Status.CONVERGED
        if got.status == Status.CONVERGED and kind != "dither":
            assert (got.x @ c.A.T).sign() == (c.x @ c.A.T).sign()

    @pytest.mark.parametrize("unit", [1e-30, 1e30])
    def test_extreme_units(self, algorithm, kind, unit):
        A, x = draw()
        plain, scaled = (solve(measure(A * k, x, kind, 0.05), algorithm).x for k in (1, unit))
        torch.testing.assert_close(scaled, plain, atol=2e-3, rtol=0)

    @pytest.mark.parametrize("count", [0, 1, 20, 60])
    @pytest.mark.filterwarnings("ignore:The measurements say")  # one signal is very weak
    def test_batches_that_are_empty_or_as_long_as_a_side(self, algorithm, kind, count):
        c = case(kind, 0.05, True, m=60, n=20, count=60)
        whole, part = solve(c, algorithm), solve(c._replace(y=c.y[:count]), algorithm)
        torch.testing.assert_close(part.x, whole.x[:count])
        net = torchamp.UnrolledAMP(2, channel=c.channel, algorithm=algorithm)
        torch.testing.assert_close(net(c.y[:count], c.A).x, net(c.y, c.A).x[:count])

    @pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
    def test_half_precision(self, algorithm, kind, dtype):
        c = case(kind, 0.2, m=1200, n=400)
        got = solve(c._replace(A=c.A.to(dtype)), algorithm)
        assert got.x.dtype == torch.float32
        assert c.snr(got).mean() > c.snr(solve(c, algorithm)).mean() - 0.1

    def test_autocast_changes_nothing(self, algorithm, kind):
        c = case(kind)
        net = torchamp.UnrolledAMP(3, channel=c.channel, algorithm=algorithm)
        with torch.autocast("cpu"):
            got = solve(c, algorithm), net(c.y, c.A)
        torch.testing.assert_close(got, (solve(c, algorithm), net(c.y, c.A)), rtol=0, atol=0)


@every_algorithm
def test_flipped_signs_count_as_noise(algorithm):
    c = case(noise=0)
    flipped = c._replace(y=c.y * torch.where(torch.arange(400) % 20 == 0, -1, 1))
    assert c.snr(solve(flipped, algorithm)).mean() > 12


@every_algorithm
def test_all_equal_signs_are_explained(algorithm):
    c = measure(draw()[0].abs(), torch.ones(2, 100), noise=0)
    assert (c.y == 1).all()
    assert (solve(c, algorithm).x @ c.A.T > 0).all()


@every_algorithm
def test_a_bad_signal_never_touches_the_others(algorithm):
    c = case("linear", double=True)
    y = c.y.clone()
    y[0] = torch.nan
    net = torchamp.UnrolledAMP(5, channel=c.channel, algorithm=algorithm)
    got = net(y, c.A, check=False)
    assert got.status[0] == Status.DIVERGED
    assert (got.x[0] == 0).all()
    assert got.x_var.isfinite().all()
    torch.testing.assert_close(got.x[1:], net(c.y, c.A).x[1:])


def test_awkward_arrays():
    y, A, *_ = case(m=1000, n=200)
    expected = torchamp.recover(y, A).x
    frozen = A.numpy().copy()
    frozen.flags.writeable = False
    reversed_twice = np.ascontiguousarray(frozen[::-1])[::-1]
    strided = A.repeat_interleave(2, -1)[:, ::2]
    for matrix in frozen, frozen.astype(">f4"), np.asfortranarray(frozen), reversed_twice, strided:
        got = torchamp.recover(y.T.contiguous().T, matrix).x
        torch.testing.assert_close(got, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_integer_matrices(dtype):
    A, x = draw()
    c = measure((A > 0).float(), x)
    torch.testing.assert_close(solve(c._replace(A=c.A.to(dtype))).x, solve(c).x)


@every_algorithm
@every_channel
def test_a_real_matrix_keeps_a_complex_signal_complex(algorithm, kind):
    c = measure(draw()[0], draw(field="complex")[1], kind)
    got = solve(c, algorithm)
    assert min(snr_db(got.x.real, c.x.real).mean(), snr_db(got.x.imag, c.x.imag).mean()) > 16


def test_recover_keeps_no_graph_and_its_results_serve_autograd():
    y, A, *_ = case()
    x = torchamp.recover(y, A.requires_grad_()).x
    assert not x.requires_grad
    (x @ A.T).sum().backward()
    torch.testing.assert_close(A.grad, x.sum(0).expand_as(A))


@every_algorithm
@pytest.mark.parametrize("rail", [1e3, 1e9, 3e38])
def test_a_huge_outer_edge_is_as_good_as_none(algorithm, rail):
    A, x = draw()
    u = measure(A, x, "linear").y

    def snr(edges):
        edges = torch.tensor(edges)
        got = torchamp.recover(quantize(u, edges), A, channel=Quantized(edges), algorithm=algorithm)
        return snr_db(got.x, x, unit_norm=False).mean().item()

    assert snr([-rail, -0.1, 0.1, rail]) == pytest.approx(snr([-0.1, 0.1]), abs=0.1)


@every_algorithm
@pytest.mark.parametrize("kind", ["bins", "linear"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_starting_values_in_the_wrong_units_are_only_a_start(algorithm, kind, factor):
    c = case(kind)
    expected = c.snr(solve(c, algorithm)).mean()
    prior = BernoulliGaussianMixture(variances=[factor])
    assert c.snr(solve(c, algorithm, prior=prior)).mean() > expected - 1
    c.channel.noise_var = factor * c.noise_var
    assert c.snr(solve(c, algorithm)).mean() > expected - 1


def test_a_mask_and_a_comparator_see_a_positive_scene():
    A, x = draw(m=600, n=200, matrix=("zero-one", 0), values="positive")
    u = measure(A, x, "linear", noise=1e-5).y
    thresholds = u.median(-1, keepdim=True).values
    got = torchamp.recover(u > thresholds, A, channel=OneBit(thresholds=thresholds))
    assert snr_db(got.x, x, unit_norm=False).median() > 24


@every_channel
def test_a_diverged_signal_leaves_the_gradient_of_the_others(kind):
    (A, x), (bad, _) = draw(m=120, n=40, count=2), draw(m=120, n=40, matrix=("zero-one", 0))
    c = measure(torch.stack([A, bad]), x, kind)
    net = torchamp.UnrolledAMP(30, channel=c.channel, learn=("damping", "init"))
    together = net(c.y, c.A)
    assert together.status[1] == Status.DIVERGED
    gradients = [
        torch.autograd.grad(estimate @ x[0], list(net.parameters()))
        for estimate in (together.x[0], net(c.y[0], A).x)
    ]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=0.01)
