"""Degenerate problems and awkward arrays, for every algorithm and channel."""

import warnings

import numpy as np
import pytest
import torch
from problems import case, draw, every_algorithm, every_channel, measure

import torchamp
from torchamp import Status
from torchamp._simulation import draw_matrix, seeded, snr_db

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
    def test_one_measurement(self, algorithm, kind, n):
        if kind == "dither":  # one threshold bounds the scale on one side only
            warnings.simplefilter("ignore", torchamp.ConvergenceWarning)
        c = measure(draw(m=1, n=n)[0], torch.ones(1, n), kind)
        x = solve(c, algorithm).x
        threshold = c.channel.thresholds if kind == "dither" else 0
        assert (x @ c.A.T - threshold).sign() == (c.x @ c.A.T - threshold).sign()

    @pytest.mark.parametrize("unit", [1e-30, 1e30])
    def test_extreme_units(self, algorithm, kind, unit):
        A, x = draw()
        plain, scaled = (solve(measure(A * k, x, kind, 0.05), algorithm).x for k in (1, unit))
        torch.testing.assert_close(scaled, plain, atol=2e-3, rtol=0)

    @pytest.mark.parametrize("count", [0, 1, 20, 60])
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
