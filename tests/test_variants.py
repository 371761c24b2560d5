"""Networks of a user's own layers, and the learned estimator."""

import io
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchamp
from torchamp import EPLayer, GAMPLayer, GVAMPLayer, UnrolledAMP
from torchamp._simulation import add_noise, draw_matrix, draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, OneBit
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors import Denoiser

# The compiler imports the module that a layer comes from.
SPEC = spec_from_file_location("variants", Path(__file__).parents[1] / "examples" / "variants.py")
SPEC.loader.exec_module(sys.modules.setdefault("variants", module_from_spec(SPEC)))
VARIANTS = vars(sys.modules["variants"])
BUILDERS = [VARIANTS[name] for name in ("learned_matrix", "shrinkage", "predicted_damping")]
A, X = draw_matrix(seeded("A"), 192, 64), draw_signals(seeded("x"), 16, 64, 0.1)
Y = add_noise(seeded("w"), X @ A.T, 1e-3) > 0
SHARED = ["damping_weight", "update_prior", "denoise", "update_channel"]
STEPS = [(kind, step) for kind in (GAMPLayer, GVAMPLayer, EPLayer) for step in SHARED]
STEPS += [(GAMPLayer, step) for step in ("input_linear", "output_linear", "onsager")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "network.safetensors"


def nudged(network):
    generator = seeded("nudge")
    for weight in network.parameters():
        weight.data += 0.1 * torch.randn(weight.shape, generator=generator)
    return network


@pytest.mark.parametrize(("kind", "step"), STEPS)
def test_each_step_is_called_once_and_its_result_is_used(kind, step):
    calls = []

    def replaced(self, *arguments):
        calls.append(result := getattr(kind, step)(self, *arguments))
        if step == "update_prior":
            return arguments[-1]
        if step == "update_channel":
            return result._replace(noise_var=3 * result.noise_var)
        return (0.9 * result[0], result[1]) if step == "denoise" else 0.9 * result

    variant = type("Variant", (kind,), {step: replaced})
    ours, stock = (UnrolledAMP.from_layers([k() for _ in range(3)])(Y, A) for k in (variant, kind))
    assert len(calls) == 3
    assert (ours.x - stock.x).abs().max() > 1e-4


def test_stock_layers_with_priors_of_their_own_are_the_classical_algorithm():
    network = UnrolledAMP.from_layers([GAMPLayer(Mixture(2), damping=0.9) for _ in range(5)])
    stock = UnrolledAMP(5, prior=Mixture(2), damping=0.9)
    assert_close(network(Y, A)[:2], stock(Y, A)[:2], atol=1e-4, rtol=1e-3)


def test_each_layer_keeps_the_settings_of_its_prior():
    fractions = 0.4, 0.2, 0.1
    layers = [GAMPLayer(Mixture(nonzero_fraction=f, fixed=True)) for f in fractions]
    solutions = UnrolledAMP.from_layers(layers).trajectory(Y, A)
    assert [s.prior.nonzero_fraction[0].item() for s in solutions] == pytest.approx(fractions)


@pytest.mark.parametrize(
    "kinds", [(GVAMPLayer, GAMPLayer), (GAMPLayer, EPLayer), (EPLayer, GVAMPLayer)]
)
def test_methods_can_follow_each_other(kinds):
    layers = [kind() for kind in kinds for _ in range(4)]
    got, best = UnrolledAMP.from_layers(layers)(Y, A), torchamp.recover(Y, A)
    assert snr_db(got.x, X).mean() > snr_db(best.x, X).mean() - 0.5


@pytest.mark.parametrize(
    ("layers", "error", "message"),
    [
        ([], ValueError, "at least one"),
        ([GAMPLayer], TypeError, "instances"),
        ([GAMPLayer(), GAMPLayer(channel=Gaussian())], ValueError, "every layer"),
        ([GAMPLayer(), GAMPLayer(Mixture(variances=[1], fixed=True))], ValueError, "scale"),
    ],
)
def test_layers_that_cannot_follow_each_other_are_refused(layers, error, message):
    with pytest.raises(error, match=message):
        UnrolledAMP.from_layers(layers)


@pytest.mark.parametrize("build", BUILDERS)
def test_a_variant_gets_gradients_and_comes_back(build, path):
    network = nudged(build())
    (-snr_db((wanted := network(Y, A)).x, X).mean()).backward()
    own = [w for name, w in network.layers[2].named_parameters() if "update_damping" not in name]
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in own)
    torchamp.save(network, path)
    with pytest.raises(ValueError, match="into="):
        torchamp.load(path)
    fresh = build()
    assert torchamp.load(path, into=fresh) is fresh
    assert torch.equal(fresh(Y, A).x, wanted.x)


@pytest.mark.slow
@pytest.mark.parametrize("build", [*BUILDERS, lambda: torchamp.load("estimator")])
def test_a_variant_compiles_as_one_graph(build):
    torch._dynamo.reset()
    network = nudged(build())
    wanted = network(Y, A).x
    network.compile(backend="eager", fullgraph=True)
    assert_close(network(Y, A).x, wanted, atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_estimates_still_pass_between_like_priors_in_an_exported_variant():
    channel = OneBit()  # a module that is shared makes the exporter wrap all of them
    network = UnrolledAMP.from_layers([GAMPLayer(Mixture(1), channel) for _ in range(3)])
    program = torch.export.export(network, (Y, A))
    assert_close(program.module()(Y, A).x, network(Y, A).x, atol=1e-4, rtol=1e-3)


def changed_shrinkage(**attributes):
    network = VARIANTS["shrinkage"]()
    for name, value in attributes.items():
        setattr(network.layers[2], name, value)
    return network


def test_a_layer_may_be_lazy_and_keep_its_last_result(path):
    class Lazy(GAMPLayer):
        def __init__(self):
            super().__init__()
            self.linear = nn.LazyLinear(64)

        def input_linear(self, x, s, r_var, A):
            self.last = x + r_var * (A.H(s) + self.linear(s))
            return self.last

    wanted = (network := UnrolledAMP.from_layers([Lazy()]))(Y, A).x
    torchamp.save(network, path)
    for into in network, UnrolledAMP.from_layers([Lazy()]):
        assert torch.equal(torchamp.load(path, into=into)(Y, A).x, wanted)


@pytest.mark.parametrize("name", ["estimator", "gaussian"])
def test_borrowed_layers_leave_their_network_as_it_was(name, path):
    before = (lender := torchamp.load(name))(Y, A).x
    shorter = UnrolledAMP.from_layers(lender.layers[:5], learn="estimator")
    assert torch.equal(lender(Y, A).x, before)
    torchamp.save(shorter, path)
    assert torch.equal(torchamp.load(path)(Y, A).x, shorter(Y, A).x)


def changed(how):
    network = UnrolledAMP(3, learn=("damping", "init"))
    if how == "estimate":
        network.layers[1].estimate = False
    elif how == "shortened":
        del network.layers[2]
    elif how == "attached":
        network.gain, network.layers[1].count = (
            nn.Parameter(torch.ones(2)),
            nn.Buffer(torch.ones(1)),
        )
    elif how == "priors":
        network = UnrolledAMP.from_layers(
            [GVAMPLayer(Mixture(k), learn_damping=True) for k in (1, 2)]
        )
    elif how == "tied":
        network = UnrolledAMP.from_layers(
            [GAMPLayer(damping=0.7, learn_damping=True)] * 3, learn="init"
        )
    else:
        network = UnrolledAMP(3, learn="estimator", algorithm="gvamp")
    return network


@pytest.mark.parametrize(
    "how", ["estimate", "shortened", "attached", "priors", "tied", "estimator"]
)
def test_built_in_layers_come_back_as_they_were_with_or_without_into(how, path):
    torchamp.save(network := nudged(changed(how)), path)
    for loaded in torchamp.load(path), torchamp.load(path, into=changed(how)):
        assert_close(loaded.state_dict(), network.state_dict(), atol=0, rtol=0)
        assert torch.equal(loaded(Y, A).x, network(Y, A).x)


def test_a_denoiser_for_each_layer_comes_back(path):
    def build():
        return UnrolledAMP.from_layers([GAMPLayer(Denoiser(nn.Linear(64, 64))) for _ in range(2)])

    torchamp.save(network := build(), path)
    assert torch.equal(torchamp.load(path, into=build())(Y, A).x, network(Y, A).x)


def test_into_takes_the_saved_prior_and_channel():
    into = UnrolledAMP(10, damping=0.8, learn=("damping", "init"), channel=OneBit(fault_rate=0.1))
    wanted = torchamp.load("gaussian")(Y, A).x
    assert torch.equal(torchamp.load("gaussian", into=into)(Y, A).x, wanted)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: UnrolledAMP(5), "6 layers"),
        (VARIANTS["stock"], "Shrinkage"),
        (VARIANTS["learned_matrix"], "was a Shrinkage"),
        (lambda: changed_shrinkage(estimate=False), "estimate"),
        (lambda: changed_shrinkage(extra=nn.Parameter(torch.ones(1)), prior=Mixture(2)), "absent"),
    ],
)
def test_another_network_is_refused_and_left_as_it_was(other, message, path):
    torchamp.save(nudged(VARIANTS["shrinkage"]()), path)
    before = (into := other())(Y, A).x
    with pytest.raises(ValueError, match=message):
        torchamp.load(path, into=into)
    assert torch.equal(into(Y, A).x, before)


def test_a_state_dict_gives_the_same_damping_whatever_the_start():
    source, target = (UnrolledAMP(4, damping=d, learn="damping") for d in (0.5, 0.9))
    torch.save(nudged(source).state_dict(), file := io.BytesIO())
    target.load_state_dict(state := torch.load(io.BytesIO(file.getvalue())))
    assert_close(target(Y, A).x, source(Y, A).x, atol=1e-5, rtol=1e-4)
    target.load_state_dict({k: v for k, v in state.items() if "start" not in k})  # as 0.1 wrote it
    assert_close(list(target.parameters()), list(source.parameters()))


def test_a_noise_variance_from_infer_is_used():
    class Halving(Gaussian):
        def infer(self, observed, q, std, estimates):
            return self.score(observed, q, std), estimates._replace(
                noise_var=estimates.noise_var / 2
            )

    oracle = Mixture(nonzero_fraction=0.1, means=[0], variances=[1], fixed=True)
    got = UnrolledAMP(3, prior=oracle, channel=Halving(noise_var=0.8))(X @ A.T, A)
    assert_close(got.channel.noise_var, torch.full((16,), 0.1))


@pytest.mark.parametrize(("n", "ratio", "fraction"), [(64, 3, 0.1), (256, 2, 0.05), (256, 5, 0.3)])
@torch.no_grad()
def test_the_shipped_estimator_is_level_with_the_built_in_updates(n, ratio, fraction):
    generator = seeded("estimator")
    A, x = draw_matrix(generator, ratio * n, n), draw_signals(generator, 128, n, fraction)
    y = add_noise(generator, x @ A.T, 0.002) > 0
    learned, built_in = (net(y, A) for net in (torchamp.load("estimator"), UnrolledAMP(10)))
    assert snr_db(learned.x, x).mean() > snr_db(built_in.x, x).mean() - 0.2
    assert 0.6 < (learned.channel.noise_var * x.square().sum(-1) / 0.002).median() < 1.6


def test_the_estimator_takes_the_place_of_em(monkeypatch):
    monkeypatch.setattr(Mixture, "update", None)
    untrained = UnrolledAMP(3, learn="estimator")(Y, A)
    assert untrained.prior.nonzero_fraction.std() < 1e-6
    with pytest.raises(ValueError, match="estimate=False"):
        UnrolledAMP(3, learn="estimator", estimate=False)


@pytest.mark.parametrize(
    "options", [{"algorithm": "ep"}, {"remove_mean": True}, {"prior": Mixture()}]
)
@pytest.mark.parametrize("pool", [False, True])
def test_the_estimator_suits_other_layers_and_priors(options, pool):
    network = nudged(UnrolledAMP(3, learn="estimator", **options))
    snr = snr_db(network(Y, A, pool=pool).x, X).mean()
    snr.backward()
    assert snr > 5
    assert all(w.grad.isfinite().all() and w.grad.any() for w in network.parameters())


def expected_loss(thresholds, u, x, differentiable=False):
    channel = OneBit(thresholds=thresholds)
    y = channel.measure(u, differentiable=differentiable)
    estimate = UnrolledAMP(4, channel=channel, damping=0.9)(y, A[:96, :24]).x
    return ((estimate - x).square().sum(-1) / x.square().sum(-1)).log().mean()


@pytest.mark.parametrize(
    ("width", "moved"), [(0.15, "thresholds"), (4, "thresholds"), (1, "encoder")]
)
def test_the_gradient_through_signs_is_that_of_the_expected_loss(width, moved):
    generator = seeded("gradient")
    x = draw_signals(generator, 4096, 24, 0.2)
    u = add_noise(generator, x @ A[:96, :24].T, 5e-4)
    thresholds = width * u.std() * torch.randn(96, generator=generator)

    def loss(k, count, **options):
        gain, spread = (1, k.exp()) if moved == "thresholds" else (1.5 * k.exp(), 1)
        return expected_loss(thresholds * spread, gain * u[:count], x[:count], **options)

    with torch.no_grad():
        slope = (loss(torch.tensor(0.1), 4096) - loss(torch.tensor(-0.1), 4096)) / 0.2
    loss(k := torch.zeros((), requires_grad=True), 1024, differentiable=True).backward()
    assert 0.6 < k.grad / slope < 1.8


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_differentiable_signs_have_the_same_values_and_give_the_same_answer(dtype):
    matrix = torch.randn(192, 64, generator=seeded("B"), dtype=dtype, requires_grad=True)
    u, channel = X.to(dtype) @ matrix.T, OneBit()
    soft, hard = channel.measure(u, differentiable=True), channel.measure(u)
    assert torch.equal(soft, hard)
    got, wanted = (UnrolledAMP(3)(y, matrix.detach()).x for y in (soft, hard))
    assert_close(got, wanted, atol=1e-4, rtol=1e-3)
    got.real[:, 0].sum().backward()
    assert matrix.grad.isfinite().all()
    assert matrix.grad.any()
