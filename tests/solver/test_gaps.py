"""A mask equals dropping the other rows."""

import pytest
import torch

import torchamp
from problems import case, every_channel, every_method, real_and_complex
from torchamp._simulation import add_faults, seeded
from torchamp.channels import Gaussian, OneBit
from torchamp.operators import Convolution, RandomTransform
from torchamp.operators._inspection import dense


def gaps(y, share=0.4):
    mask = torch.rand(y.shape, generator=seeded("gaps")) > share
    return y.where(mask, torch.nan), mask


def dropped(solve, c, mask):
    """The signals, each from its own rows."""
    for y, kept in zip(c.y, mask, strict=True):
        channel = c.channel
        if getattr(channel, "thresholds", None) is not None:
            channel = OneBit(thresholds=channel.thresholds[kept])
        yield solve(y[kept], c.A[kept], channel).x


@every_channel
@real_and_complex
@pytest.mark.parametrize("matrix", [("gaussian", 0), ("zero-one", 0)])
def test_recover_drops_each_signals_rows(kind, field, matrix):
    c = case(kind, double=True, count=3, field=field, matrix=matrix)
    y, mask = gaps(c.y * 1.0)
    expected = dropped(lambda y, A, channel: torchamp.recover(y, A, channel=channel), c, mask)
    got = torchamp.recover(y, c.A, channel=c.channel, mask=mask)
    torch.testing.assert_close(got.x, torch.stack(list(expected)))


@every_method
@every_channel
@real_and_complex
@pytest.mark.slow
def test_a_network_comes_close_to_that(algorithm, kind, field):
    c = case(kind, 0.03, double=True, m=500, n=50, count=3, field=field)
    y, mask = gaps(c.y * 1.0)
    prior = torchamp.priors.BernoulliGaussianMixture(1)

    def solve(y, A, channel, mask=None):
        net = torchamp.UnrolledAMP(20, prior=prior, channel=channel, algorithm=algorithm)
        return net(y, A, mask=mask)

    got, expected = solve(y, c.A, c.channel, mask), torch.stack(list(dropped(solve, c, mask)))
    assert (got.x - expected).abs().square().sum() < 0.1 * got.x_var.sum()


@every_channel
def test_gaps_are_no_faults(kind):
    c = case(kind, m=1500, count=4)
    y, mask = gaps(add_faults(seeded(0), c.y, c.channel, 0.05) * 1.0)
    c.channel.flaws = c.channel.flaws._replace(fault_rate=0.01)
    net = torchamp.UnrolledAMP(25, channel=c.channel)
    for got in net(y, c.A, mask=mask), torchamp.recover(y, c.A, channel=c.channel, mask=mask):
        assert got.channel.fault_rate.mean().item() == pytest.approx(0.05, abs=0.01)


def test_masks_and_matrices_broadcast():
    cases = [case(double=True, count=2, seed=seed) for seed in range(3)]
    y, A = torch.stack([c.y for c in cases], 1), torch.stack([c.A for c in cases])
    for mask in gaps(y)[1], gaps(y)[1][:, :1], gaps(y)[1][0, 0].numpy():
        kept = torch.as_tensor(mask).expand(y.shape)[1, 2]
        alone = torchamp.recover(y[1, 2, kept], A[2, kept])
        torch.testing.assert_close(torchamp.recover(y, A, mask=mask).x[1, 2], alone.x)


@pytest.mark.parametrize("A", [RandomTransform(300, 100), Convolution([1, 0.5, -0.3], 100)])
def test_an_operator_takes_a_mask(A):
    x = case(count=2).x.to(A.dtype)
    y, mask = gaps(A(x) + 0.003 * torch.randn(A(x).shape, generator=seeded(0)), 0.2)
    got, formed = (torchamp.recover(y, B, channel=Gaussian(), mask=mask) for B in (A, dense(A)))
    assert (got.x - formed.x).square().sum() < 0.1 * formed.x_var.sum()


@pytest.mark.parametrize("solve", [torchamp.recover, torchamp.UnrolledAMP(2)])
def test_a_bad_mask_is_explained(solve):
    y, A, *_ = case(count=2)
    with pytest.raises(TypeError, match="mask > 0"):
        solve(y, A, mask=torch.ones(400))
    with pytest.raises(ValueError, match="y's shape"):
        solve(y, A, mask=y.T > 0)
    with pytest.raises(ValueError, match=r"no measurement of signal \(1,\)"):
        solve(y, A, mask=torch.tensor([[True], [False]]).expand(2, 400))
    with pytest.raises(ValueError, match="pass a mask"):
        solve(gaps(y)[0], A)


@pytest.mark.parametrize("masked", [False, True])
def test_a_network_drops_the_zeros_that_a_function_pads_with(masked):
    (y, A, *_), net = case(n=16, double=True), torchamp.UnrolledAMP(4)
    live, mask = torch.arange(400) % 3 > 0, (torch.arange(400) % 5 > 0) | (not masked)
    B = A * live[:, None]
    padded = torchamp.operators.from_functions(
        lambda x: x @ B.T, lambda z: z @ B, B.shape, dtype=B.dtype
    )
    for _ in "12":
        got = net(y * live, padded, mask=mask if masked else None)
        torch.testing.assert_close(got.x, net(y[:, live], A[live], mask=mask[live]).x)
        B[1], live[1] = 0, False  # as when deepinv is given a new mask
