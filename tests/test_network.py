"""`UnrolledAMP` as a torch module: gradients, devices, threads and copies."""

import copy
import io
from concurrent.futures import ThreadPoolExecutor
from functools import partial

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


@pytest.mark.parametrize(
    "algorithm", ["gamp", *(pytest.param(name, marks=pytest.mark.slow) for name in ("gvamp", "ep"))]
)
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
@pytest.mark.slow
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


class Gentle(torchamp.GAMPLayer):
    """A layer whose noise falls so slowly that the limit on that fall never acts."""

    def update_channel(self, s, s_var, q_var, estimates, proposal):
        return proposal._replace(noise_var=proposal.noise_var.maximum(estimates.noise_var / 2))


class Replayed(Gentle):
    """A layer whose EM and Newton updates always give what they gave in its first pass."""

    def update_prior(self, *arguments):
        return vars(self).setdefault("em", super().update_prior(*arguments))

    def update_channel(self, *arguments):
        return vars(self).setdefault("newton", super().update_channel(*arguments))


def test_detached_estimates_are_constants_of_the_gradient():
    c = case(m=90, n=30, double=True)
    options = {"damping": 0.8, "learn_damping": True}
    net, replayed = (
        UnrolledAMP.from_layers([kind(**options) for _ in range(4)], learn="init").double()
        for kind in (partial(Gentle, detach_estimates=True), Replayed)
    )
    for weight in *net.parameters(), *replayed.parameters():
        weight.data += 0.1

    def loss(network):
        return (network(c.y, c.A).x - c.x).square().sum()

    loss(net).backward()
    with torch.no_grad():
        torch.testing.assert_close(loss(replayed), loss(net))
        for ours, weight in zip(net.parameters(), replayed.parameters(), strict=True):
            weight += 1e-6
            above = loss(replayed)
            weight -= 2e-6
            slope = (above - loss(replayed)) / 2e-6
            weight += 1e-6
            assert ours.grad.sum().item() == pytest.approx(slope.item(), rel=1e-4, abs=1e-5)


@every_method
@pytest.mark.parametrize("learn", [("init",), ("init", "estimator")])
def test_ddp_finds_a_gradient_for_a_start_that_the_first_layer_discards(algorithm, learn):
    net = UnrolledAMP(3, algorithm=algorithm, learn=learn, detach_estimates=True)
    net(*case(m=60, n=20)[:2]).x[:, 0].sum().backward()
    assert all(weight.grad is not None for weight in net.parameters())


@pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
def test_detaching_leaves_the_gradient_of_a_known_model_whole(algorithm):
    c = case("linear", m=60, n=20, double=True)
    known = {"nonzero_fraction": 0.1, "means": [0], "variances": [1], "fixed": True}
    prior = torchamp.priors.BernoulliGaussianMixture(**known)
    channel = torchamp.channels.Gaussian(noise_var=c.noise_var, fixed=True)

    def gradient(**options):
        net = UnrolledAMP(3, prior=prior, channel=channel, algorithm=algorithm, **options)
        return torch.autograd.grad(net(c.y, A := c.A.clone().requires_grad_()).x.sum(), A)

    torch.testing.assert_close(gradient(detach_estimates=True), gradient())
