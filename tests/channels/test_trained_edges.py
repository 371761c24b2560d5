"""Gradients through a quantiser, in its edges and in the values that it measures."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchamp
from problems import draw
from torchamp import UnrolledAMP
from torchamp._simulation import seeded
from torchamp.channels import Quantized

EDGES = torch.tensor([-0.35, -0.1, 0.02, 0.3])


@pytest.mark.parametrize("codes", [None, [7, 1, 2, -4, 0]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_codes_keep_their_values_and_get_the_slope_of_their_mean(codes, dtype):
    u = 0.3 * torch.randn(1000, 1000, dtype=dtype, generator=seeded("u"))
    channel = Quantized(edges := nn.Parameter(EDGES.clone()), codes=codes)
    y = channel.measure(u.requires_grad_(), differentiable=True)
    assert torch.equal(y, channel.measure(u))
    y.real.mean().backward()
    density = torch.distributions.Normal(0, u.real.std().detach()).log_prob(EDGES).exp()
    assert_close(edges.grad, -density * torch.tensor(codes or range(5)).diff(), rtol=0.06, atol=0)
    assert_close(u.grad.real.sum(), -edges.grad.sum())


@pytest.mark.slow
def test_the_gradient_is_that_of_the_expected_loss():
    A, x = draw(96, 32, 30_000)
    u, poor = x @ A.T + 0.03 * torch.randn(len(x), 96, generator=seeded("w")), EDGES + 0.15

    def loss(edges, gain):
        channel = Quantized(edges)
        y = channel.measure(gain * u, differentiable=True)
        error = UnrolledAMP(5, channel=channel, damping=0.8)(y, gain * A).x - x
        return (error.square().sum(-1) / x.square().sum(-1)).clamp(max=1).log().mean()

    inputs = poor.clone().requires_grad_(), torch.ones(1, requires_grad=True)
    ours = torch.cat(torch.autograd.grad(loss(*inputs), inputs))
    with torch.no_grad():
        moves = 0.015 * torch.eye(5)
        theirs = (
            torch.stack(
                [loss(poor + m[:4], 1 + m[4]) - loss(poor - m[:4], 1 - m[4]) for m in moves]
            )
            / 0.03
        )
    assert torch.cosine_similarity(ours, theirs, 0) > 0.95
    assert 0.7 < ours.norm() / theirs.norm() < 1.4


@pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
def test_recorded_codes_give_the_edges_their_exact_gradient(algorithm):
    A, x = (each.double() for each in draw(24, 10, 2))
    y = Quantized(EDGES).measure(x @ A.T)

    edges = EDGES.double().requires_grad_()  # which the check changes in place
    network = UnrolledAMP(2, channel=Quantized(edges), algorithm=algorithm)
    assert torch.autograd.gradcheck(lambda _: network(y, A).x, edges)


@pytest.mark.parametrize(
    "edges", [EDGES, EDGES.expand(96, 4), torch.cat([EDGES[:1] / 0, EDGES, EDGES[-1:] / 0])]
)
def test_a_channel_follows_its_edges_through_training(edges, tmp_path):
    (A, x), edges = draw(96, 32), nn.Parameter(edges.clone())
    network = UnrolledAMP(3, channel=Quantized(edges))
    optimizer = torch.optim.Adam(network.parameters(), 0.2)
    for _ in range(3):  # whose steps are long enough for edges to cross
        y = network.channel.measure(x @ A.T, differentiable=True)
        (network(y, A).x - x).square().sum().backward()
        optimizer.step()
    fixed = Quantized(edges.detach().sort().values)
    y = fixed.measure(x @ A.T)
    assert torch.equal(y, network.channel.measure(x @ A.T))
    torchamp.save(network, tmp_path / "sensor.safetensors")
    assert_close(torchamp.load(tmp_path / "sensor.safetensors")(y, A).x, network(y, A).x)


def test_a_step_that_came_from_a_trained_matrix_serves_many_steps():
    A, x = draw(96, 32)
    channel = Quantized.uniform(2, (x @ A.requires_grad_().T).std())
    for _ in range(2):
        UnrolledAMP(2, channel=channel)(channel.measure(x @ A.T), A).x.square().sum().backward()
    assert A.grad.isfinite().all()


def test_an_edge_may_start_at_zero():
    (A, x), channel = draw(96, 32), Quantized(nn.Parameter(torch.zeros(1)))
    found = UnrolledAMP(5, channel=channel, damping=0.8)(channel.measure(x @ A.T), A).x
    assert torch.cosine_similarity(found, x).mean() > 0.9
