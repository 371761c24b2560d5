"""Priors with structure: posteriors against enumeration and dense algebra, and their gains."""

import itertools

import numpy as np
import pytest
import pywt
import torch
from sklearn.linear_model import MultiTaskLasso

import torchamp
from problems import every_method, measure, real_and_complex, whole_graphs
from solver.test_instruments import normal
from torchamp._simulation import seeded, snr_db
from torchamp.channels import Gaussian
from torchamp.operators import RandomTransform, Wavelet
from torchamp.priors import Clustered, Groups, LowRankMixture
from torchamp.priors._neighbours import grid, pyramid
from torchamp.priors._scales import SCALES, variances

ONE = torch.ones(1, dtype=torch.float64)


def blocks(length, field="real", n=400):
    on = torch.rand(6, n // length, generator=seeded(length)).argsort() < n // length // 10
    return normal(6, n, field=field) * on.repeat_interleave(length, -1)


def gain(c, prior, **options):
    ours, plain = (torchamp.recover(c.y, c.A, prior=p, **options) for p in (prior, None))
    x = torch.nn.functional.normalize(c.x)
    assert 0.4 < (ours.x - x).abs().square().sum() / ours.x_var.sum() < 2.5
    return c.snr(ours).mean() - c.snr(plain).mean()


def test_the_posterior_of_a_group_matches_enumeration():
    prior, r, r_var = (
        Groups([7, 3, 7]),
        ONE.new_tensor([0.4, -2, 1.5]),
        ONE.new_tensor([1, 2, 3]) / 9,
    )
    estimates, var = prior.start(r, ONE), variances(ONE)[:, 0]
    total, moments = 0, 0
    for kind, scales in itertools.product(range(3), itertools.product(range(SCALES), repeat=2)):
        v, noise = var[list(scales)], r_var[::2]
        density = torch.distributions.Normal(0, (v + noise).sqrt()).log_prob(r[::2]).sum().exp()
        chance = estimates.shares[kind] * estimates.weights[kind, list(scales)].prod() * density
        mean = r[::2] * v / (v + noise)
        total, moments = (
            total + chance,
            moments + chance * torch.stack([mean, mean**2 + v * noise / (v + noise)]),
        )
    x, x_var = (part[::2] for part in prior.posterior(r, r_var, estimates))
    torch.testing.assert_close(torch.stack([x, x_var + x**2]), moments / total)


@every_method
@real_and_complex
@pytest.mark.slow
def test_blocks_are_worth_decibels(algorithm, field):
    c = measure(normal(200, 200, field=field), blocks(10, field, 200)[:3])
    assert gain(c, Groups(torch.arange(200) // 10), algorithm=algorithm) > 2
    assert gain(c, Clustered(200), algorithm=algorithm) > 1


@pytest.mark.parametrize("prior", [Groups(torch.arange(1000) // 10), Clustered(1000)])
def test_absent_structure_costs_little(prior):
    assert gain(measure(normal(1500, 1000), blocks(1, n=1000)), prior) > -0.5


@pytest.mark.parametrize(
    "prior",
    [Groups(torch.arange(24) // 4), Clustered(24), LowRankMixture.fit(normal(50, 24), 2, 3)],
)
@whole_graphs
@pytest.mark.slow
def test_a_network_is_differentiable_and_one_graph(prior):
    c, net = (
        measure(normal(40, 24).double(), normal(2, 24).double()),
        torchamp.UnrolledAMP(2, prior=prior),
    )
    assert torch.autograd.gradcheck(
        lambda A: net(c.y, A).x, c.A.clone().requires_grad_(), fast_mode=True
    )
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(c.y, c.A), net(c.y, c.A))


def test_per_entry_variances_serve_too():
    c = measure(normal(400, 400) * torch.logspace(0, 0.7, 400), blocks(10))
    assert gain(c, Groups(torch.arange(400) // 10)) > 2
    assert gain(c, Clustered(400)) > 1


def test_a_photograph_gains_from_its_pyramid():
    image = torch.tensor(pywt.data.ascent()[::8, ::8], dtype=torch.float32).flatten()
    basis = Wavelet((64, 64), "haar")
    x, A = basis.H(image - image.mean()), RandomTransform(8192, 4096) @ basis
    ours, plain = (
        snr_db(torchamp.recover(A(x) > 0, A, prior=p).x, x) for p in (Clustered(basis), None)
    )
    assert ours > plain + 0.5


def test_snapshots_beat_the_best_multi_task_lasso():
    x = normal(8, 120) * (torch.arange(120) % 12 == 0)
    y, A, *_ = measure(normal(30, 120), x, "linear", 0.01)
    got = torchamp.recover(y, A, channel=Gaussian(), snapshots=True).x
    lassos = (MultiTaskLasso(a, fit_intercept=False).fit(A, y.T) for a in np.geomspace(0.02, 1, 8))
    assert (got - x).norm() < min(np.linalg.norm(lasso.coef_ - x.numpy()) for lasso in lassos) / 2


@real_and_complex
def test_snapshots_come_in_batches_and_with_gaps(field):
    x = (
        normal(2, 6, 60, field=field)
        * torch.stack([torch.arange(60) % 5 == k for k in (0, 4)])[:, None]
    )
    c, taken = measure(normal(64, 60, field=field), x, "bins", 0.01), torch.arange(64) % 8 > 0
    options = {"channel": c.channel, "mask": taken}
    joint = torchamp.recover(c.y.where(taken, torch.nan), c.A, snapshots=True, **options)
    assert (joint.x_var.shape, joint.status.shape) == (x.shape, (2,))
    assert (joint.x - x).norm() < 0.9 * (torchamp.recover(c.y, c.A, **options).x - x).norm()
    with pytest.raises(ValueError, match="snapshots, M"):
        torchamp.recover(c.y[0, 0], c.A, snapshots=True, channel=c.channel)


@pytest.mark.parametrize("kind", ["sign", "linear"])
def test_many_snapshots_on_a_fine_grid_beat_each_alone(kind):
    A = torch.exp(2j * torch.pi * torch.arange(16)[:, None] * torch.arange(32) / 32)
    c = measure(A, normal(16, 32, field="complex") * (torch.arange(32) % 13 == 5), kind, 0.03)
    joint, alone = (torchamp.recover(c.y, A, channel=c.channel, snapshots=s) for s in (True, False))
    assert c.snr(joint).mean() > c.snr(alone).mean()


def test_signs_in_heavy_noise_get_their_scale_from_the_examples():
    x = normal(1032, 20) @ normal(20, 60)
    c = measure(normal(1500, 60), x[:32], "sign", noise=1)
    got = torchamp.recover(c.y, c.A, prior=LowRankMixture.fit(x[32:], components=1))
    assert got.iterations.max() < 30
    assert 0.9 < got.x.norm() / c.x.norm() < 1.1


def test_shifts_are_not_averaged_for_a_signal_that_is_sparse_in_the_basis():
    basis = Wavelet(1024)
    assert gain(measure(normal(1500, 1024), blocks(1, n=1024)), Clustered(basis)) > -0.6


def test_examples_of_high_rank_get_one_wide_gaussian():
    axes = normal(50, 128)
    wide, narrow = (LowRankMixture.fit(x) for x in (normal(600, 50) @ axes, subspaces(600).tile(4)))
    assert wide.sizes[:2] == (1, 64)
    assert narrow.sizes[0] > 2


@pytest.mark.parametrize(
    "layout",
    [grid((5,)), grid((3, 4)), pyramid((16,), 3), pyramid((8, 4), 2), pyramid((4, 4, 4), 1)],
)
def test_no_entry_is_its_own_neighbour(layout):
    assert not any((table == np.arange(table.shape[1])).any() for table in layout.neighbourhoods)


def test_a_parent_covers_its_children():
    basis = Wavelet((8, 8), "haar", 2)
    covers = basis(torch.eye(64)).abs() > 1e-6
    (parents,) = (table[0] for table in pyramid((8, 8), 2).neighbourhoods if len(table) == 1)
    children = np.flatnonzero(parents < 64)
    assert len(children) == 48
    assert (covers[parents[children]] >= covers[children]).all()


def subspaces(count, field="real", key=0):
    """Signals near one of three planes, each off the origin."""
    planes = normal(3, 3, 24, field=field)
    weights = normal(count, 3, field=field, key=key).index_fill(1, torch.tensor([0]), 1)
    near = (weights[:, None] @ planes[torch.arange(count) % 3])[:, 0]
    return near + 0.05 * normal(count, 24, field=field, key=key)


@real_and_complex
def test_the_fitted_posterior_matches_dense_algebra(field):
    examples = subspaces(90, field).to(torch.complex128 if field == "complex" else torch.float64)
    prior, r, eye = LowRankMixture.fit(examples, 4, 2), examples[0] / 3, torch.eye(24)
    logs, means, spreads = [], [], []
    for weight, mean, axes, var, floor in zip(*prior._gaussians(r), strict=True):
        covariance = axes.T @ ((var - floor)[:, None] * axes.conj()) + floor * eye
        inverse = (covariance + 4 * eye).inverse()
        misfit = ((r - mean).conj() @ inverse @ (r - mean)).real - inverse.logdet().real
        logs.append(weight.log() - misfit / (2 - r.is_complex()))
        means.append(mean + covariance @ inverse @ (r - mean))
        spreads.append(4 * (covariance @ inverse).diagonal().real)
    chances, means = torch.stack(logs).softmax(0), torch.stack(means)
    x = (chances * means).sum(0)
    x_var = (chances * (torch.stack(spreads) + (means - x).abs().square())).sum(0)
    torch.testing.assert_close(prior.posterior(r, 4 * ONE, ()), (x, x_var))


@real_and_complex
def test_examples_recover_what_is_not_sparse(field):
    prior = LowRankMixture.fit(subspaces(1500, field))
    c = measure(normal(16, 24, field=field), subspaces(30, field, key=1), "bins")
    assert c.snr(torchamp.recover(c.y, c.A, prior=prior, channel=c.channel)).median() > 13


@pytest.mark.parametrize(
    ("mistake", "remedy"),
    [
        (lambda: Groups([0.5, 1]), "whole numbers"),
        (lambda: Groups([0, 1]), "one label for each column"),
        (lambda: Clustered((3, 3)), "Make its product"),
        (lambda: LowRankMixture.fit(normal(24)), "two or more"),
        (lambda: LowRankMixture.fit(normal(9, 24) / 0), "Remove those"),
        (lambda: LowRankMixture.fit(normal(9, 24), rank=30), "from 1 to 24"),
        (lambda: LowRankMixture.fit(normal(9, 24, field="complex")), "24 complex entries"),
    ],
)
def test_mistakes_are_explained(mistake, remedy):
    with pytest.raises(ValueError, match=remedy):
        torchamp.recover(normal(30) > 0, normal(30, 24), prior=mistake())


def test_signs_give_each_snapshot_unit_norm_and_an_honest_variance():
    x = normal(4, 100) * (torch.arange(100) % 10 == 0) * torch.tensor([[1], [2], [0.5], [3]])
    c = measure(normal(400, 100), x, noise=0)
    got = torchamp.recover(c.y, c.A, snapshots=True)
    error = (got.x - x / x.norm(dim=-1, keepdim=True)).square().sum()
    assert error < 0.02
    assert 0.25 < error / got.x_var.sum() < 4


def test_thresholds_and_labels_hold_for_every_snapshot():
    labels = torch.arange(100) // 5
    c = measure(normal(400, 100), normal(4, 100) * (labels % 7 == 0), "dither")
    got = torchamp.recover(c.y, c.A, channel=c.channel, prior=Groups(labels), snapshots=True)
    assert c.snr(got).min() > 13


@pytest.mark.parametrize("field", ["real", "complex"])
def test_examples_serve_gamp_behind_a_mask(field):
    x = normal(508, 6, field=field) @ normal(6, 80, field=field)
    c = measure((normal(60, 80) > 0).float(), x[:8], "linear")
    prior = LowRankMixture.fit(x[8:], components=1)
    got = torchamp.recover(c.y, c.A, channel=c.channel, prior=prior, algorithm="gamp")
    assert c.snr(got).median() > 25
