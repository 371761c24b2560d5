"""`recover(differentiable=True)`, against finite differences of `recover` itself."""

import copy
import logging
import warnings

import pytest
import torch
from torch import nn

import torchamp
from problems import case
from torchamp import ConvergenceWarning, GVAMPLayer, Status, recover
from torchamp._simulation import seeded
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture, Denoiser, Symbols

slow = pytest.mark.slow


def normal(like, *seed):
    return torch.randn(like.shape, dtype=like.dtype, generator=seeded(*seed))


def check(solve, *inputs, directions=6, steps=(1e-5, 1e-5)):
    """The gradient of a random linear loss, projected on random directions in each input."""
    leaves = [each.clone().requires_grad_() for each in inputs]
    found = solve(*leaves)
    weights = normal(found, "loss")
    gradients = torch.autograd.grad((found * weights).real.sum(), leaves)
    with torch.no_grad():
        torch.testing.assert_close(found, solve(*inputs), atol=1e-12, rtol=0)
        for k, gradient in enumerate(gradients):
            ours, theirs = torch.zeros(2, directions, dtype=torch.float64)
            for d in range(directions):
                move = steps[k] * normal(inputs[k], k, d)
                up, down = (
                    solve(*inputs[:k], inputs[k] + m, *inputs[k + 1 :]) for m in (move, -move)
                )
                ours[d], theirs[d] = (
                    (gradient.conj() * move).real.sum(),
                    ((up - down) * weights).real.sum() / 2,
                )
            assert torch.cosine_similarity(ours, theirs, 0, eps=1e-30) > 0.99
            assert float(ours.norm() / theirs.norm()) == pytest.approx(1, abs=0.1)


def solver(**options):
    options = {"channel": Gaussian(), "tol": 1e-7, "differentiable": True} | options
    return lambda y, A: recover(y, A, **options).x


def analogue(**options):
    return case("linear", double=True, **{"m": 90, "n": 120, "count": 2} | options)[:3]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tol": 3e-4},
        {"tol": 0, "max_iterations": 60},
        pytest.param({"pool": True}, marks=slow),
        pytest.param({"algorithm": "gvamp"}, marks=slow),
        pytest.param({"algorithm": "ep", "tries": 1}, marks=slow),
        pytest.param({"mask": torch.rand(2, 90, generator=seeded("m")) < 0.9}, marks=slow),
        pytest.param({"covariates": torch.linspace(0, 1, 90)}, marks=slow),
        {"channel": Gaussian(noise_var=1e-3, fixed=True)},
    ],
    ids=lambda options: " ".join(options),
)
def test_the_gradient_in_y_and_a(options):
    check(solver(**options), *analogue()[:2])


@slow
@pytest.mark.parametrize(
    ("kind", "field"), [("sign", "real"), ("bins", "real"), ("dither", "complex")]
)
def test_the_gradient_behind_a_quantiser(kind, field):
    y, A, _, channel, _ = case(kind, 1e-2, double=True, m=200, n=50, count=2, field=field)
    tol = 1e-11 if kind == "bins" else 1e-7  # behind so few signs, the estimates never quite rest
    check(lambda A: solver(channel=channel, tol=tol, tries=1)(y, A), A)


def uneven(y, A, x):
    return y + 0.2 * y.abs() * normal(y, "w"), A


def dwarfed(y, A, x):
    return y + A[:, :2] @ torch.tensor([1e5, -2e5]).double(), A


@slow
@pytest.mark.parametrize(
    ("spoil", "sizes", "remark"),
    [
        (lambda y, A, x: (y + 0.3, A), {}, "offset"),
        (lambda y, A, x: (y + 3 * (torch.arange(90) % 30 == 0), A), {}, "fault_rate"),
        (lambda y, A, x: (y, A * torch.logspace(-2, 2, 60)), {"n": 60}, "equal norm"),
        (lambda y, A, x: (y + 0.02 * normal(y, "w").cumsum(-1), A), {"n": 60}, "correlated noise"),
        (uneven, {"m": 300, "n": 60}, "uneven noise"),
        (dwarfed, {"m": 100, "n": 200}, "largest entries"),
    ],
)
def test_a_signal_that_took_another_try(spoil, sizes, remark, caplog):
    y, A = spoil(*analogue(count=1, **sizes))
    with caplog.at_level(logging.DEBUG, "torchamp"):
        solver(tol=1e-9)(y, A)
    assert any(remark in line and "1 of 1 signals score" in line for line in caplog.messages)
    check(solver(tol=1e-9), y, A, steps=(1e-4, 1e-4 / y.abs().max()))


def test_the_gradient_in_thresholds_and_in_known_noise():
    y, A, _, channel, _ = case("dither", 1e-2, double=True, m=200, n=50, count=2)

    def solve(thresholds, noise_var):
        return solver(channel=OneBit(thresholds=thresholds, noise_var=noise_var, fixed=True))(y, A)

    check(solve, channel.thresholds, torch.tensor([1e-3, 3e-3]).double(), steps=(1e-7, 1e-7))


class Garrote(nn.Module):
    def __init__(self, threshold):
        super().__init__()
        self.threshold = threshold

    def forward(self, r, sigma):
        return r**5 / (r**4 + (self.threshold * sigma[:, None]) ** 4)


class Tempered(GVAMPLayer):
    def __init__(self, factor):
        super().__init__(channel=Gaussian(), damping=0.8)
        self.factor = factor

    def denoise(self, r, r_var, estimates):
        return super().denoise(r, self.factor * r_var, estimates)


@pytest.mark.parametrize(
    "part",
    [
        lambda w: {"prior": Denoiser(Garrote(w))},
        lambda w: {"algorithm": Tempered(w), "channel": None},
    ],
)
@pytest.mark.slow
def test_the_gradient_in_the_weights_of_a_part(part):
    y, A, _ = analogue()
    check(lambda w: solver(**part(w))(y, A), torch.tensor(1.5).double(), directions=1)


def test_the_gradient_of_probabilities_in_the_points():
    A, points = analogue(m=40, n=8)[1], torch.tensor([-1.0, 0.2, 1.0]).double()
    y = points[torch.arange(8) % 3] @ A.T + 0.3 * normal(A[:, 0], "w")
    options = {"channel": Gaussian(), "algorithm": "gvamp", "tol": 1e-9, "differentiable": True}
    check(lambda p: recover(y, A, prior=Symbols(p), **options).prior.probabilities, points)


def test_held_estimates_pass_a_gradient_to_their_starting_values():
    y, A, _ = analogue()
    options = {"channel": Gaussian(noise_var=1e-3), "estimate": False, "damping": 0.8}
    prior = BernoulliGaussianMixture(nonzero_fraction=0.1, variances=[1.0])
    network = torchamp.UnrolledAMP(2, prior=prior, learn="init", **options).double()

    def solve(offset):
        twin = copy.deepcopy(network)
        twin.offsets._parameters["noise_var"] = offset
        return solver(algorithm=twin, channel=None)(y, A)

    check(solve, torch.zeros(()).double(), directions=1)


def test_memory_does_not_grow_with_the_iterations():
    (y, A, _), saved = analogue(), {10: [], 100: []}
    for count, sizes in saved.items():
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t, s=sizes: s.append(t.numel()) or t, lambda t: t
        ):
            solver(tol=0, max_iterations=3 * count)(y.clone().requires_grad_(), A)
    assert sum(saved[10]) == sum(saved[100]) > 0


def test_an_unfinished_signal_has_a_finite_gradient_and_a_warning():
    y, A, _ = analogue()
    for tol in 0, 1e-4:
        with warnings.catch_warnings(record=True, action="always") as caught:
            (gradient,) = torch.autograd.grad(
                solver(tol=tol, max_iterations=2)(y.requires_grad_(), A).sum(), y
            )
        assert gradient.isfinite().all()
        assert next(w.message for w in caught if "fixed point" in str(w.message)).signals.all()


def test_a_diverged_signal_gets_no_gradient_and_spoils_no_other():
    y, A, x = analogue()
    A = torch.stack([A, A + 1]).requires_grad_()  # plain GAMP diverges on a matrix with a mean
    y, layer = (
        (A.detach() @ x[..., None])[..., 0] + 0.01 * normal(y, "w"),
        torchamp.GAMPLayer(channel=Gaussian()),
    )
    with pytest.warns(ConvergenceWarning) as caught:
        solution = recover(y, A, algorithm=layer, differentiable=True)
    solution.x.sum().backward()
    assert solution.status.tolist() == [Status.CONVERGED, Status.DIVERGED]
    assert A.grad[0].any() and A.grad[0].isfinite().all() and not A.grad[1].any()  # noqa: PT018
    assert "fixed point" in str(caught[-1].message)


@pytest.mark.slow
def test_snapshots_and_batch_axes_keep_their_shapes():
    y, A, *_ = case("sign", m=120, n=30, count=6)
    for options in {}, {"snapshots": True, "algorithm": "gamp"}:
        solution = recover(y.view(2, 3, -1), A.requires_grad_(), differentiable=True, **options)
        assert solution.x.shape == (2, 3, 30)
        assert torch.autograd.grad(solution.x[0, 0, :9].sum(), A)[0].isfinite().all()


def test_torch_func_is_refused_with_a_remedy():
    y, A, _ = analogue()
    with pytest.raises(ValueError, match="Use `backward`"):
        torch.func.grad(lambda y: solver()(y, A).sum())(y)


def test_a_batch_without_any_gradient_still_has_a_graph():
    y, A, _ = analogue()
    solver()(y[:0], A.requires_grad_()).sum().backward()
    assert not A.grad.any()


def test_the_noise_of_a_batch_of_one_has_its_gradient():
    y, A, _ = analogue(count=1)
    check(
        lambda v: solver(channel=Gaussian(noise_var=v, fixed=True))(y, A),
        torch.tensor([1e-3]).double(),
        directions=1,
    )
