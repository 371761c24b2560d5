"""Every kernel gives the numbers of the torch code that defines it.

KERNELS_UNDER_TEST names a folder of other builds to test, as test_kernel_builds.py makes them.
"""

import itertools
import math
import os
import random
from pathlib import Path

import pytest
import torch

import torchamp
from problems import draw
from torchamp._kernels import library, passes, recipe
from torchamp._kernels.gamp import NativeGAMP
from torchamp._kernels.library import switched_off
from torchamp._numerics.trees import leaves, map_tensors
from torchamp._solution import Status
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.layers._state import cap_damping
from torchamp.priors import BernoulliGaussianMixture as Mixture

FOLDER = Path(os.environ.get("KERNELS_UNDER_TEST", Path(library.__file__).parent))
NAMES = list(recipe.INSTRUCTION_SETS)
CAPABILITY = torch.backends.cpu.get_cpu_capability().lower()
RUNNABLE = NAMES[NAMES.index(CAPABILITY) :] if CAPABILITY in NAMES else ["generic"]
BUILDS = [name for name in RUNNABLE if library.load(FOLDER, name)]
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-9}

PRIORS = {
    "default": Mixture,
    "sceptical": lambda: Mixture().expecting(0.05),
    "one": lambda: Mixture(1),
    "five": lambda: Mixture(5),
    "held fraction": lambda: Mixture(nonzero_fraction=0.2, fixed=True),
    "held weights": lambda: Mixture(weights=[1, 3], fixed=True),
    "held widths": lambda: Mixture(means=[0, 0], variances=[0.5, 2], fixed=True),
    "symbols": lambda: Mixture(means=[-1, 1], variances=[0, 0], fixed=["means", "variances"]),
    "oracle": lambda: Mixture(nonzero_fraction=0.1, means=[0], variances=[1], fixed=True),
}
# Each takes the deviation of A·x, and one random level for each measurement.
CHANNELS = {
    "signs": lambda std, levels: OneBit(),
    "signs, held noise": lambda std, levels: OneBit(noise_var=0.01 * std**2, fixed=True),
    "flips": lambda std, levels: OneBit(fault_rate=0.02),
    "held flips": lambda std, levels: OneBit(fault_rate=0.05, fixed=True),
    "offset": lambda std, levels: OneBit(offset=0.0),
    "flips and offset": lambda std, levels: OneBit(fault_rate=0.02, offset=0.0),
    "dither": lambda std, levels: OneBit(thresholds=levels),
    "held offset": lambda std, levels: OneBit(thresholds=levels, offset=std / 3, fixed=True),
    "3 bits": lambda std, levels: Quantized.uniform(3, std / 2),
    "12 bits": lambda std, levels: Quantized.uniform(12, std / 512),
    "faulty bins": lambda std, levels: Quantized.uniform(4, std / 4, fault_rate=0.02),
    "own edges": lambda std, levels: Quantized.uniform(2, std, centre=levels),
    "analogue": lambda std, levels: Gaussian(),
    "glitches": lambda std, levels: Gaussian(fault_rate=0.02),
}
SHAPES = [(67, 23), (301, 65), (96, 32), (531, 259), (9, 5), (33, 1)]


@pytest.fixture(
    autouse=True,
    params=[*BUILDS[:1], *(pytest.param(b, marks=pytest.mark.slow) for b in BUILDS[1:])],
)
def build(request, monkeypatch):
    kernels = library.load(FOLDER, request.param)
    assert kernels.libraries, kernels.description
    monkeypatch.setattr(library, "installed", lambda: kernels)
    monkeypatch.delenv(library.SWITCH, raising=False)


both_precisions = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)


def assert_same(got, wanted, tolerance, floor=0.0):
    """Each signal's values in each tensor agree, relative to their size."""
    for place, (ours, theirs) in enumerate(zip(leaves(got), leaves(wanted), strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        ours, theirs = (t.reshape(len(t), -1).to(torch.complex128) for t in (ours, theirs))
        error, size = (ours - theirs).abs().amax(-1), theirs.abs().amax(-1)
        assert (error <= tolerance * (size + floor) + 1e-30).all(), (place, error / size)


def posed(prior, channel, dtype, seed, is_plain=False, **options):
    """A layer and its start. The seed picks the shape and the options that are not named."""
    pick = random.Random(f"{prior}{channel}{seed}").choice
    (m, n), field = pick(SHAPES), pick(["real", "complex"])
    A, x = draw(m, n, 3, field, seed=seed)
    A = A.to(torch.promote_types(A.dtype, dtype))
    x = x.to(A.dtype) + (torch.arange(n) == 0)
    generator = torch.Generator().manual_seed(seed)
    z = x @ A.T
    std = z.abs().square().mean().sqrt().item()
    noise, levels = (torch.randn(s, generator=generator, dtype=z.dtype) for s in (z.shape, m))
    channel = CHANNELS[channel](std, std * levels)
    y = channel.measure(z + 0.1 * std * noise)
    y[:, 1] = y[:, 0]  # wrong, more likely than not
    options = {
        "damping": pick([None, None, 1.0, 0.7, 0.3]),
        "estimate": pick([True, True, True, False]),
        "per_entry": pick([False, False, True]),
    } | options
    layer = torchamp.GAMPLayer(PRIORS[prior](), channel, learn_damping=True, **options)
    for weight in layer.parameters():
        weight.data += 0.2
    mask = pick([None, None, torch.rand(3, m, generator=generator) < 0.9])
    if is_plain:
        return layer, *layer.start(y, A)
    return layer, *layer.start(y, pick([A, A, A.expand(3, m, n)]), mask=mask)


def comparable(state):
    """The parts of a state in which rounding is not magnified, each in units of its own size."""
    (mass, means, variances), belief = state.prior
    widths = torch.cat([means, variances.sqrt().to(means)], -1)
    noise = state.q_var.mean(-1) + state.channel.noise_var
    offset = torch.stack([state.channel.offset, noise.sqrt().to(state.q)], -1)
    change = torch.cat([state.progress.change, state.x], -1)
    # The pace is a ratio of changes, which is infinite at first and mere rounding in the end.
    moved = state.progress.change.norm(dim=-1, keepdim=True) / change.norm(dim=-1, keepdim=True)
    pace = 1 + state.progress.pace.clamp(max=2) * moved
    rest = state.memory, pace, state.progress[2:], noise, state.channel.fault_rate
    return (*state[:4], mass, widths, belief, offset, change, rest)


@both_precisions
@pytest.mark.parametrize(("prior", "channel"), list(itertools.product(PRIORS, CHANNELS)))
@torch.no_grad()
def test_an_iteration(prior, channel, dtype):
    with switched_off():
        layer, state, problem = posed(prior, channel, dtype, seed=dtype.itemsize)
    for count in 1, 2, 3, 30, 31:
        native = NativeGAMP.of([layer], state, problem, until=(0.01, 31))
        native.iterations += count - 1
        native.advance(layer)
        with switched_off():
            state = layer(cap_damping(state, count) if layer.damping is None else state, problem)
        assert_same(comparable(native.state), comparable(state), TOLERANCE[dtype])
        assert torch.equal(
            native.status, layer.status(native.state, problem, 0.01, final=count == 31)
        )


@both_precisions
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_a_channel_far_in_its_tails_and_with_extreme_variances(channel, dtype, seed):
    layer, state, problem = posed("default", channel, dtype, seed)
    generator = torch.Generator().manual_seed(seed)
    q = torch.randn(state.q.shape, generator=generator, dtype=state.q.dtype) * problem.power.sqrt()
    spread = 10 ** (4 * torch.rand(state.q_var.shape, generator=generator, dtype=dtype) - 2)
    for var in 1e-8, 1e-3, 1, 1e8:
        estimates = state.channel._replace(noise_var=var * state.channel.noise_var)
        arguments = problem.observed, q, var * spread * problem.power, estimates
        before = map_tensors(torch.clone, arguments)
        got = passes.channel_pass(layer.channel, *arguments)
        with switched_off():
            wanted = layer.channel(*arguments)
        # Where the curvature is all but zero, it is judged beside the most that it can be.
        most = 1e-3 / arguments[2].amin(-1)
        assert_same(got[0], wanted[0], TOLERANCE[dtype], most.sqrt())
        assert_same(got[1], wanted[1], TOLERANCE[dtype], most)
        assert_same(got[2].noise_var, wanted[2].noise_var, TOLERANCE[dtype], arguments[2].amin(-1))
        assert_same(got[2].fault_rate, wanted[2].fault_rate, 10 * TOLERANCE[dtype])
        assert_same(got[2].offset, wanted[2].offset, TOLERANCE[dtype], arguments[2].amax(-1).sqrt())
        assert_same(arguments, before, 0)


@both_precisions
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_in_extreme_units_and_noise(prior, dtype, seed):
    prior, n = PRIORS[prior](), (1, 37, 1029)[seed]
    generator = torch.Generator().manual_seed(seed)
    kinds = dtype, torch.promote_types(dtype, torch.complex64)
    for kind, unit, var, width in itertools.product(
        kinds, (1e-9, 1, 1e9), (1e-9, 0.1, 1e3), {1, n}
    ):
        x, noise = torch.randn(2, 2, n, generator=generator, dtype=kind)
        r_var = var * 10 ** torch.rand(2, width, generator=generator, dtype=dtype)
        r, r_var = unit * (x * (x.abs() > 1) + r_var.sqrt() * noise), unit**2 * r_var
        old = prior.start(r, torch.full_like(r_var[:, :1], unit**2))
        new = passes.mixture_update(prior, r, r_var, old)
        posterior = passes.mixture_posterior(prior, r, r_var, new)
        with switched_off():
            (mass, means, variances), belief = prior.update(r, r_var, old)
            x, x_var = prior.posterior(r, r_var, new)
        assert_same(posterior[0], x, TOLERANCE[dtype], 1e-6 * unit)
        assert_same(posterior[1], x_var, TOLERANCE[dtype])
        assert_same((new.components.mass, new.belief), (mass, belief), TOLERANCE[dtype])
        size = r.abs().amax(-1) + unit
        assert_same(new.components.means, means, TOLERANCE[dtype], size)
        assert_same(new.components.variances, variances, TOLERANCE[dtype], size**2 / 10)


@both_precisions
@pytest.mark.parametrize("channel", ["signs", "faulty bins", "analogue"])
@pytest.mark.parametrize("poison", [math.nan, math.inf, 1e30])
@torch.no_grad()
def test_a_signal_that_diverges_is_flagged_alike_and_spares_the_others(channel, dtype, poison):
    layer, state, problem = posed("default", channel, dtype, 1, damping=None, estimate=True)
    state = layer(state, problem)
    state.memory.s[1, 2] = state.memory.x[1, 0] = poison
    state.progress.damping[1] = 0.4  # so that the memory counts
    native = NativeGAMP.of([layer], state, problem, until=(0, 1))
    native.advance(layer)
    with switched_off():
        state = layer(state, problem)
    assert torch.equal(native.status, layer.status(state, problem, 0, final=True))
    assert native.status[1] == Status.DIVERGED
    assert layer.solution(native.state, problem, native.status, 2).x.isfinite().all()
    ours, theirs = (map_tensors(lambda t: t[::2], comparable(s)) for s in (native.state, state))
    assert_same(ours, theirs, TOLERANCE[dtype])


@both_precisions
@pytest.mark.parametrize("shape", [(1, 1), (3, 700), (515, 37), (64, 64)])
def test_the_sums_of_a_matrix(shape, dtype):
    for kind in dtype, torch.promote_types(dtype, torch.complex64):
        A = 1 + torch.randn(shape, dtype=kind, generator=torch.Generator().manual_seed(0))
        for entries in A, A.T:
            squares = entries.abs().square()
            wanted = squares.sum(1), squares.sum(0), entries.sum(1), entries.sum(0)
            assert_same(passes.matrix_sums(entries), wanted, TOLERANCE[dtype] / 10, floor=1)


def test_a_million_equal_terms_are_summed_without_drift():
    q, var = torch.zeros(1, 10**6), torch.full((1, 1), 0.7)
    channel, observed = Gaussian(), (torch.ones_like(q),)
    arguments = observed, q, var, channel.start(var, torch.ones_like(var), q.dtype)
    got = passes.channel_pass(channel, *arguments)[2].noise_var
    with switched_off():
        assert got == pytest.approx(channel(*arguments)[2].noise_var, rel=2e-5)


@pytest.mark.parametrize("channel", ["signs", "3 bits", "analogue"])
@pytest.mark.parametrize("algorithm", ["gamp", "gvamp", "ep"])
def test_whole_recoveries_stop_alike(channel, algorithm):
    A, x = (part.double() for part in draw(240, 60, 300 if algorithm == "gamp" else 4))
    z = x @ A.T
    channel = CHANNELS[channel](z.std().item(), None)
    y = channel.measure(z + 0.05 * z.roll(1, -1))
    got = torchamp.recover(y, A, channel=channel, algorithm=algorithm)
    with switched_off():
        wanted = torchamp.recover(y, A, channel=channel, algorithm=algorithm)
    assert_same(got[:4], wanted[:4], 1e-5)


def gradients(function, arguments, weights=()):
    """The gradients of a random linear function of the result, in the arguments and the weights."""
    arguments = map_tensors(lambda t: t.detach().clone().requires_grad_(), arguments)
    generator, loss = torch.Generator().manual_seed(0), 0
    for part in leaves(function(arguments)):
        direction = torch.randn(part.shape, generator=generator, dtype=torch.float64).to(part)
        size = part.detach().abs().reshape(len(part), -1).amax(-1) + 1e-3
        loss += ((1 + 2j) * direction * part).real.reshape(len(part), -1).sum(-1) @ (1 / size)
    wanted = [*leaves(arguments), *weights]
    found = torch.autograd.grad(loss, wanted, allow_unused=True, materialize_grads=True)
    return tuple(each.reshape(1, -1) for each in found)


@pytest.mark.parametrize("detach", [False, True], ids=["exact", "detached"])
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "by steps"])
@pytest.mark.parametrize(
    ("prior", "channel"),
    [
        *itertools.product(PRIORS, ["signs", "3 bits", "analogue"]),
        *(
            ("default", name)
            for name in ["signs, held noise", "dither", "held offset", "12 bits", "own edges"]
        ),
    ],
)
def test_the_gradient_of_an_iteration(prior, channel, whole, detach):
    usual = {"damping": 0.8, "per_entry": False, "is_plain": True} if whole else {}
    layer, state, problem = posed(
        prior, channel, torch.float64, int(detach), detach_estimates=detach, **usual
    )
    layer.double()

    def iteration(state):
        new = layer(state, problem)
        return *new[:5], new.channel.noise_var, new.memory, new.progress[:4]

    for _ in range(3):
        got = gradients(iteration, state, layer.parameters())
        with switched_off():
            wanted = gradients(iteration, state, layer.parameters())
        assert_same(got, wanted, 1e-6, floor=1e-3)
        with torch.no_grad():
            state = layer(state, problem)


@pytest.mark.parametrize("channel", ["signs", "3 bits", "12 bits", "analogue"])
@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_of_a_channel_in_its_measurements_too(channel, seed):
    layer, state, problem = posed("default", channel, torch.float64, seed)
    with torch.no_grad():
        state = layer(state, problem)

    def measure(arguments):
        s, s_var, estimates = layer.channel(*arguments)
        return s, s_var, estimates.noise_var

    arguments = problem.observed, state.q, state.q_var, state.channel
    got = gradients(measure, arguments)
    with switched_off():
        assert_same(got, gradients(measure, arguments), 1e-6, floor=1e-3)


@pytest.mark.parametrize("channel", ["signs", "3 bits", "12 bits", "analogue"])
@pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
def test_a_gradient_in_single_precision_is_near_that_in_double(channel, algorithm):
    A, x = draw(300, 100, 37)
    z = x @ A.T
    channel = CHANNELS[channel](z.std().item(), None)
    y = channel.measure(z + 0.05 * z.roll(1, -1))
    options = {"channel": channel, "algorithm": algorithm, "learn": ("damping", "init")}
    net = torchamp.UnrolledAMP(5, damping=0.8, **options)

    def gradient(A):
        loss = (net(y, A).x - x).square().sum()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(net.parameters()))])

    got = gradient(A)
    with switched_off():
        wanted = gradient(A.double())
    assert (got - wanted).norm() < 0.01 * wanted.norm()
