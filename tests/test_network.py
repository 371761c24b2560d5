"""`UnrolledAMP` as a torch module: gradients, devices, threads and copies."""

import copy
import io
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchamp
from problems import case, every_channel, every_method, real_and_complex
from torchamp import UnrolledAMP
from torchamp.operators import Matrix

BOTH = ("damping", "init")


def test_a_classical_network_has_no_weights():
    net = UnrolledAMP(10)
    assert not list(net.parameters())
    assert [type(layer) for layer in net.layers] == [torchamp.GAMPLayer] * 10


@every_method
@pytest.mark.parametrize("damping", [1.0, 0.6])
def test_an_untrained_network_is_the_classical_one(algorithm, damping):
    y, A, *_ = case(double=True)
    learned, classical = (
        UnrolledAMP(6, algorithm=algorithm, damping=damping, learn=learn) for learn in (BOTH, ())
    )
    torch.testing.assert_close(learned(y, A), classical(y, A))


@every_method
def test_every_weight_gets_a_gradient(algorithm):
    c = case()
    net = UnrolledAMP(4, algorithm=algorithm, learn=BOTH)
    c.snr(net(c.y, c.A)).mean().backward()
    assert [name for name, weight in net.named_parameters() if not weight.grad.any()] == []


@every_method
@every_channel
@real_and_complex
def test_gradcheck(algorithm, kind, field):
    c = case(kind, 0.1, True, m=24, n=10, count=2, field=field)
    net = UnrolledAMP(3, channel=c.channel, algorithm=algorithm, learn=BOTH).double()
    names = [name for name, _ in net.named_parameters()]
    weights = [(weight.detach() + 0.1).requires_grad_() for weight in net.parameters()]

    def solve(A, *weights):
        got = torch.func.functional_call(net, dict(zip(names, weights, strict=True)), (c.y, A))
        return got.x, got.x_var, got.channel.noise_var

    assert torch.autograd.gradcheck(solve, (c.A.requires_grad_(), *weights), fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [{"per_entry": True}, {"remove_mean": True}, {"per_entry": True, "algorithm": "gvamp"}],
)
def test_gradcheck_on_uneven_matrices(options):
    y, A, *_ = case(noise=0.1, double=True, m=24, n=10, count=2, matrix=("offset", 0.3))
    net = UnrolledAMP(3, damping=0.8, **options)
    assert torch.autograd.gradcheck(lambda A: net(y, A).x, A.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("shape", [(24, 10), (10, 24)])
@real_and_complex
def test_gvamp_has_a_gradient_where_singular_values_repeat(shape, field):
    c = case(noise=0.1, double=True, m=shape[0], n=shape[1], count=2, field=field)
    U, _, Vh = torch.linalg.svd(c.A, full_matrices=False)
    net = UnrolledAMP(3, algorithm="gvamp")
    assert torch.autograd.gradcheck(
        lambda A: net(c.y, A).x, (U @ Vh).requires_grad_(), fast_mode=True
    )


@every_method
@every_channel
@pytest.mark.parametrize("value", [-1e4, -8, 8, 1e4])
def test_extreme_weights_give_finite_gradients(algorithm, kind, value):
    c = case(kind, count=2)
    net = UnrolledAMP(5, channel=c.channel, algorithm=algorithm, learn=BOTH)
    for weight in net.parameters():
        weight.data.fill_(value)
    got = net(c.y, c.A.requires_grad_())
    (got.x - c.x).square().sum().backward()
    assert all(0 < layer.damping.value <= 1 for layer in net.layers)
    assert all(t.isfinite().all() for t in (got.x, c.A.grad, *(w.grad for w in net.parameters())))


def test_single_precision_gradients_hold_at_depth():
    c, gradients = case(noise=0, field="complex", seed=3), []
    for A in c.A, c.A.cdouble():
        net = UnrolledAMP(20, learn=BOTH)
        slopes = torch.autograd.grad(c.snr(net(c.y, A)).mean(), list(net.parameters()))
        gradients.append(torch.cat([slope.flatten() for slope in slopes]))
    assert torch.dist(*gradients) < 3e-3 * gradients[1].norm()


def test_recomputing_gives_the_same_gradients():
    c, net = case(), UnrolledAMP(5, damping=0.8, learn=BOTH)
    kept, recomputed = (
        torch.autograd.grad(c.snr(net(c.y, c.A, recompute=flag)).sum(), list(net.parameters()))
        for flag in (False, True)
    )
    torch.testing.assert_close(recomputed, kept)


@every_method
def test_copies_threads_and_inference_mode_change_nothing(algorithm):
    cases = [case("dither", field="complex", seed=seed) for seed in range(4)]
    net = UnrolledAMP(4, channel=cases[0].channel, algorithm=algorithm, learn=BOTH)
    operators = [Matrix(c.A) for c in cases]
    with torch.inference_mode():
        expected = [net(c.y, A).x for c, A in zip(cases, operators, strict=True)]
    with ThreadPoolExecutor(2) as pool:
        threaded = list(pool.map(lambda c, A: net(c.y, A).x, cases, operators))
    torch.testing.assert_close(threaded, expected)
    threaded[0].abs().sum().backward()  # an SVD kept from inference mode must serve autograd
    torch.save(net, file := io.BytesIO())
    file.seek(0)
    for other in copy.deepcopy(net).to(torch.float64), torch.load(file, weights_only=False):
        torch.testing.assert_close(other(cases[0].y, cases[0].A).x, expected[0])
