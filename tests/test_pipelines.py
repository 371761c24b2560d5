"""Warm starts, the progress bar, and `vmap`."""

import pytest
import torch
from torch.func import vmap
from torch.testing import assert_close

from problems import case, draw, every_channel, every_method, measure, real_and_complex
from torchamp import Status, UnrolledAMP, recover
from torchamp._simulation import seeded
from torchamp.channels import OneBit
from torchamp.operators import Kronecker, Matrix


def frames(kind, drift=0.02, **options):
    """Two measurements, each with noise of its own, of signals that have hardly changed."""
    A, x = draw(**{"m": 600, "n": 200, "count": 16, **options})
    later = x + drift * torch.randn(x.shape, generator=seeded("drift")) * (x != 0)
    return measure(A, x, kind, 0.02), measure(A, later, kind, 0.02, seed=1)


@real_and_complex
@pytest.mark.parametrize(("kind", "share"), [("sign", 0.85), ("bins", 2 / 3), ("linear", 2 / 3)])
def test_a_warm_start_saves_iterations(kind, share, field):
    first, second = frames(kind, field=field)
    start = recover(first.y, first.A, channel=first.channel)
    cold, warm = (
        recover(second.y, second.A, channel=second.channel, start=s) for s in (None, start)
    )
    assert warm.iterations.sum() < share * cold.iterations.sum()
    assert second.snr(warm).mean() > second.snr(cold).mean() - 0.1
    assert_close(warm.x_var.sum(), cold.x_var.sum(), rtol=0.05, atol=0)


@pytest.mark.parametrize(
    ("algorithm", "matrix"),
    [
        ("gamp", ("zero-one", 0)),
        ("gamp", ("row-gains", 10)),
        ("gvamp", ("gaussian", 0)),
        ("ep", ("gaussian", 0)),
    ],
)
def test_every_method_starts_warm(algorithm, matrix):
    first, second = frames("bins", m=240, n=80, matrix=matrix)
    start = recover(first.y, first.A, channel=first.channel)
    options = {"channel": second.channel, "algorithm": algorithm}
    cold, warm = (recover(second.y, second.A, start=s, **options) for s in (None, start))
    assert warm.iterations.median() < 0.9 * cold.iterations.median()
    assert second.snr(warm).mean() > second.snr(cold).mean() - 0.3


@every_channel
@pytest.mark.parametrize(
    "spoil", [lambda x: x.roll(1, 0), torch.neg, torch.zeros_like, lambda x: x * torch.nan]
)
def test_a_stale_start_is_ignored(kind, spoil):
    c = case(kind)
    cold = recover(c.y, c.A, channel=c.channel)
    stale = cold._replace(x=spoil(cold.x), x_var=cold.x_var * 1e-6)
    assert_close(recover(c.y, c.A, channel=c.channel, start=stale), cold)


@every_channel
@pytest.mark.parametrize("factor", [1e-3, 0.7, 1.5, 1e3])
def test_a_start_that_is_sure_of_a_half_truth_does_no_harm(kind, factor):
    c = case(kind)
    cold = recover(c.y, c.A, channel=c.channel)
    x = factor * cold.x * (torch.arange(100) % 4 > 0)
    warm = recover(c.y, c.A, channel=c.channel, start=cold._replace(x=x, x_var=0 * cold.x_var))
    assert (warm.status == Status.CONVERGED).all()
    assert (c.snr(warm) > c.snr(cold) - 1).all()


def test_a_start_follows_each_signal_through_gaps_and_snapshots():
    first, second = frames("linear", count=4)
    mask = torch.rand(4, 600, generator=seeded("gaps")) < 0.8
    options = {"channel": first.channel, "mask": mask}
    start = recover(first.y, first.A, **options)
    cold, warm = (recover(second.y, second.A, start=s, **options) for s in (None, start))
    assert (warm.iterations < cold.iterations).all()
    options = {"channel": first.channel, "snapshots": True}
    together = recover(first.y, first.A, **options)
    assert recover(second.y, second.A, start=together, **options).iterations < together.iterations
    with pytest.raises(ValueError, match="such a call"):
        recover(second.y, second.A, start=start, **options)


def test_a_start_that_does_not_fit_is_refused():
    y, A, *_ = case()
    start = recover(y, A)
    with pytest.raises(TypeError, match="Solution"):
        recover(y, A, start=start.x)
    with pytest.raises(ValueError, match=r"\(8, 100\), but these are \(3, 100\)"):
        recover(y[:3], A, start=start)
    with pytest.raises(ValueError, match="complex"):
        recover(y, A, start=start._replace(x=start.x * 1j))


def test_the_bar_counts_the_signals(capsys):
    y, A, *_ = case(m=1200, n=300)
    quiet = recover(y, A)
    assert capsys.readouterr().err == ""
    assert_close(recover(y, A, progress=True), quiet)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "8/8" in last
    assert f"iteration {quiet.iterations.max()}" in last


def stacked(kind="sign", **options):
    cases = [
        case(kind, m=120, n=30, count=2, seed=seed, double=True, **options) for seed in range(3)
    ]
    return torch.stack([c.y for c in cases]), torch.stack([c.A for c in cases]), cases[0].channel


def assert_maps(solve, y, A, **tolerances):
    for axes in (0, None), (None, 0), (0, 0):
        ys, As = (v if axis == 0 else v[0] for v, axis in zip((y, A), axes, strict=True))
        got = vmap(solve, axes)(ys, As)
        for k in range(len(y)):
            alone = solve(*(v[k * (axis == 0)] for v, axis in zip((y, A), axes, strict=True)))
            assert_close((got.x[k], got.status[k]), (alone.x, alone.status), **tolerances)


@pytest.mark.filterwarnings("error:There is a performance drop")
@every_method
@pytest.mark.parametrize(("kind", "field"), [("sign", "real"), ("bins", "complex")])
def test_vmap_over_a_network(algorithm, kind, field):
    y, A, channel = stacked(kind, field=field)
    assert_maps(UnrolledAMP(2, channel=channel, algorithm=algorithm, learn="damping"), y, A)


def test_vmap_gives_each_signal_its_gradient():
    (y, A, *_), net = case(double=True, count=3), UnrolledAMP(3)
    gradient = torch.func.grad(lambda A, y: net(y, A).x[0])
    assert_close(vmap(gradient, (None, 0))(A, y)[1], gradient(A, y[1]))


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_vmap_over_recover():
    y, A, _ = stacked()
    assert_maps(lambda y, A: recover(y, A, tol=0, max_iterations=8), y, A)
    mask = torch.rand(y.shape, generator=seeded("gaps")) < 0.9
    start = recover(y, A[:, None])

    def solve(y, A, mask, start):
        return recover(y, A, mask=mask, start=start, channel=OneBit(ideal=True))

    twice = vmap(vmap(solve, (0, None, 0, 0)))(y, A, mask, start)
    assert_close(twice, solve(y, A[:, None], mask, start))
    with pytest.raises(ValueError, match="only a dense A"):
        vmap(lambda A: recover(y[0], Kronecker(Matrix(A), torch.eye(1))))(A)
