"""`recover` with the user's own layers, its limit on tries, its warnings, and its units."""

import logging
import re
import warnings
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

import torchamp
from problems import case, every_method, measure
from solver.test_instruments import bell, blur, normal, spikes, told_the_support
from torchamp import ConvergenceWarning, EPLayer, GAMPLayer, GVAMPLayer, Status, UnrolledAMP
from torchamp._kernels.library import switched_off
from torchamp._simulation import snr_db
from torchamp._solver import search
from torchamp.channels import Gaussian, OneBit, Quantized
from torchamp.operators import Convolution
from torchamp.operators._inspection import dense


def caught(*arguments, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        return torchamp.recover(*arguments, **options), [each.message for each in given]


class Counting(GAMPLayer):
    calls = 0

    def denoise(self, r, r_var, estimates):
        self.calls += 1
        return super().denoise(r, r_var, estimates)


@pytest.mark.parametrize(("name", "kind"), [("gamp", GAMPLayer), ("gvamp", GVAMPLayer)])
def test_a_stock_layer_is_the_method_of_that_name(name, kind):
    y, A, *_ = case(double=True)
    by_name = torchamp.recover(y, A, algorithm=name, tries=1)
    assert_close(torchamp.recover(y, A, algorithm=kind(damping=None)), by_name)


def test_a_network_runs_its_layers_in_order_and_then_its_last_until_it_converges():
    c, layers = case(), [Counting(damping=0.9) for _ in range(3)]
    got = torchamp.recover(c.y, c.A, algorithm=UnrolledAMP.from_layers(layers))
    assert [layer.calls for layer in layers] == [1, 1, got.iterations.max() - 2]
    assert (got.status == Status.CONVERGED).all()
    assert c.snr(got).mean() > c.snr(torchamp.recover(c.y, c.A)).mean() - 0.3


@pytest.mark.parametrize("path", [nullcontext, switched_off])
@pytest.mark.parametrize("depth", [4, 10, 13])
def test_without_a_stopping_test_a_trained_network_gives_its_own_answer(path, depth):
    (y, A, *_), net = case(double=True), torchamp.load("binary")
    layers = [net.layers[min(k, 9)] for k in range(depth)]
    longer = UnrolledAMP.from_layers(layers, learn=("init",))
    longer.offsets = net.offsets
    with path():
        got = torchamp.recover(y, A, algorithm=net, tol=0, max_iterations=depth)
    assert_close(got[:2], longer(y, A)[:2])


def test_a_batch_beyond_the_kernels_block_meets_every_layer():
    (y, A, *_), net = case(m=60, n=10, count=600, double=True), torchamp.load("gaussian")
    got = caught(y, A, algorithm=net, tol=0, max_iterations=10)[0]
    assert_close(got.x, net(y, A).x)


def test_layers_of_different_methods_are_checked_and_stay_fit_for_training():
    c = case("linear", 0.1)
    wrong = Gaussian(noise_var=c.noise_var / 1000, fixed=True, ideal=True)
    layers = [kind(channel=wrong, learn_damping=True) for kind in (EPLayer, GVAMPLayer)]
    with pytest.warns(ConvergenceWarning, match="do not fit"):
        got = torchamp.recover(c.y, c.A, algorithm=(net := UnrolledAMP.from_layers(layers)))
    assert (got.status == Status.DIVERGED).all()
    net(c.y, c.A).x.square().sum().backward()
    assert layers[0].damping.offset.grad != 0


@pytest.mark.parametrize(
    "options", [{"prior": torchamp.priors.NonNegative()}, {"channel": OneBit()}, {"damping": 0.5}]
)
def test_a_network_brings_its_own_parts(options):
    with pytest.raises(ValueError, match=f"brings its own {next(iter(options))}"):
        torchamp.recover(*case()[:2], algorithm=UnrolledAMP(2), **options)


@pytest.mark.parametrize("tries", [1, 2, 3])
@pytest.mark.slow
def test_tries_limits_the_runs_of_each_signal(tries, caplog):
    A, x = blur("real")
    c = measure(A, x[:1], "linear")
    with caplog.at_level(logging.DEBUG, "torchamp"):
        caught(c.y + 3, A, channel=c.channel, tries=tries)
    assert sum(message.startswith("Running") for message in caplog.messages) == tries


def test_no_wider_model_is_looked_for_without_a_try_left(monkeypatch):
    c, looks = case("linear"), []
    monkeypatch.setattr(search, "widenings", lambda *at: looks.append(at) or [])
    last, spare = (torchamp.recover(c.y, c.A, channel=c.channel, tries=k) for k in (1, 2))
    assert len(looks) == 1
    assert_close(last, spare)


@pytest.mark.parametrize("tries", [0, -1, 1.5, "all"])
def test_tries_is_a_whole_number(tries):
    with pytest.raises(ValueError, match="tries must be a whole number"):
        torchamp.recover(*case()[:2], tries=tries)


def test_signs_of_a_blur_get_few_tries_and_a_warning_whose_remedy_works(caplog):
    A, x = dense(Convolution(bell(6), 320))[:, ::4], spikes(80, 4)
    with caplog.at_level(logging.DEBUG, "torchamp"):
        _, messages = caught(measure(A, x).y, A)
    (warning,) = (each for each in messages if "as through a blur" in str(each))
    assert warning.signals.all()
    assert sum(message.startswith("Running") for message in caplog.messages) <= 2
    c = measure(A, x, "dither")
    assert c.snr(torchamp.recover(c.y, A, channel=c.channel)).median() > 3


def test_each_reason_has_a_warning_that_names_its_signals():
    y, A, *_ = case(m=600, n=150, count=6)
    y[1] = normal(600).sign()
    got, messages = caught(y.view(2, 3, -1), A, max_iterations=9, tries=1)
    unfinished, blind = messages
    assert "had not converged" in str(unfinished)
    assert torch.equal(unfinished.signals, got.status == Status.MAX_ITERATIONS)
    assert "next to nothing about 1 of 6" in str(blind)
    assert blind.signals.nonzero().tolist() == [[0, 1]]


@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
def test_no_matrix_affects_the_signal_of_another(kind):
    plain, x = normal(4, 120, 40).double(), spikes(40, 5)[:4].double()
    others = dense(Convolution(bell(2), 120))[:, ::3], plain[0] + 3, plain[1] * normal(40).exp()
    A, x = torch.cat([plain, torch.stack(others)]), torch.cat([x, x[:3]])
    u = (A @ x[..., None])[..., 0] + 0.1 * normal(7, 120)
    channel = {"sign": OneBit(), "bins": Quantized.uniform(3, 2.0), "linear": Gaussian()}[kind]
    together = caught(channel.measure(u), A, channel=channel)[0]
    for k in range(7):
        alone = caught(channel.measure(u[k]), A[k], channel=channel)[0]
        assert (together.x[k] - alone.x).square().sum() < 1e-3 * alone.x_var.sum()
        assert (together.x_var[k].sum() / alone.x_var.sum()).item() == pytest.approx(1, abs=0.01)


def test_signals_with_their_own_gaps_keep_their_own_thresholds():
    (_, A, x, *_), mask = case(count=3, double=True), normal(3, 400) > -1
    thresholds = 0.1 * normal(3, 400, key=1).double()
    y = x @ A.T > thresholds
    got = torchamp.recover(y, A, channel=OneBit(thresholds=thresholds), mask=mask)
    channel = OneBit(thresholds=thresholds[1, mask[1]])
    assert_close(got.x[1], torchamp.recover(y[1, mask[1]], A[mask[1]], channel=channel).x)


@pytest.mark.parametrize("sizes", [[1e4], [1e6, -2e6, 1e6], [1e9, 1e4]])
@pytest.mark.parametrize("is_constant", [True, False])
@pytest.mark.slow
def test_huge_entries_hide_no_others(sizes, is_constant):
    A, x, count = normal(100, 200).double(), spikes(200, 8).double(), len(sizes)
    x[:, :count], A[:, 0] = torch.tensor(sizes), 1 if is_constant else A[:, 0]
    y = x @ A.T + 0.1 * normal(5, 100)
    got, best = torchamp.recover(y, A, channel=Gaussian()), told_the_support(y, A, x)
    ours, theirs = ((each - x).square().sum(-1) for each in (got.x, best))
    assert (ours < 4 * theirs.mean()).all()
    assert (ours < 10 * got.x_var.sum(-1)).all()
    assert not got.channel.offset.any()


@pytest.mark.parametrize("bits", [8, 12, None])
def test_ordinary_entries_in_no_noise_are_not_set_apart(bits, caplog):
    c = case("linear", noise=0, count=32, double=bits is None)
    channel = Quantized.uniform(bits, 8 * c.y.std() / 2**bits) if bits else Gaussian()
    with caplog.at_level(logging.DEBUG, "torchamp"):
        torchamp.recover(channel.measure(c.y), c.A, channel=channel)
    assert "Running" in caplog.text
    assert not re.search("largest entries apart, [1-9]", caplog.text)


def test_a_huge_entry_hides_no_others_among_snapshots():
    A, x = normal(120, 60).double(), (normal(3, 60) * spikes(60, 5)[0]).double()
    x[:, 0] = 1e6
    got = torchamp.recover(x @ A.T + 0.1 * normal(3, 120), A, channel=Gaussian(), snapshots=True)
    assert snr_db(got.x[:, 1:], x[:, 1:], unit_norm=False).min() > 25


@every_method
@pytest.mark.parametrize("kind", ["dither", "bins", "linear"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_gradient_does_not_depend_on_the_units(algorithm, kind, unit):
    def gradient(unit):
        c = measure(normal(120, 40), unit * spikes(40, 4), kind, 0.03)
        options = {"algorithm": algorithm, "damping": 0.8, "learn": ("damping", "init")}
        net = UnrolledAMP(4, channel=c.channel, **options)
        got = net(c.y, c.A)
        ((got.x - c.x) / unit).square().sum().backward()
        fitted = got.prior.variances.amax(-1) / unit**2, got.channel.noise_var / unit**2
        return torch.cat([weight.grad.flatten() for weight in net.parameters()]), *fitted

    for got, wanted in zip(gradient(unit), gradient(1.0), strict=True):
        assert (got - wanted).norm() < 0.02 * wanted.norm()


def test_a_variant_and_a_hook_see_the_users_units_unless_it_is_unit_free():
    c, seen = measure(normal(120, 40), 1e-6 * spikes(40, 4), "linear"), []

    class Watching(GAMPLayer):
        def denoise(self, r, r_var, estimates):
            seen.append(r.abs().max())
            return super().denoise(r, r_var, estimates)

    class Free(Watching):
        unit_free = True

    hooked = GAMPLayer(channel=c.channel)
    hooked.register_forward_hook(lambda layer, given, state: seen.append(state.x.abs().max()))
    for layer in Watching(channel=c.channel), hooked, Free(channel=c.channel):
        UnrolledAMP.from_layers([layer])(c.y, c.A)
    assert [bool(size < 1e-4) for size in seen] == [True, True, False]


@pytest.mark.slow
def test_a_small_cycle_between_the_sites_and_the_prior_ends():
    """Three equal spikes of which one rounds differently leave and join a narrow component."""
    A, x = Convolution(bell(1)[8:-8], 64), 2 * (torch.arange(64) % 23 == 12).double()
    channel = Quantized.uniform(6, 0.1, centre=0.49)
    y = channel.measure(A.to(x.dtype)(x) + 0.03 * normal(200, 64))
    got = torchamp.recover(y, A.to(x.dtype), channel=channel, algorithm="ep", tries=1)
    assert (got.iterations > EPLayer.patience).any()
    assert snr_db(got.x, x, unit_norm=False).min() > 25


def test_a_named_algorithm_without_checks_does_not_probe_the_spectrum():
    """A Gaussian matrix gets GAMP in any case, but the choice costs four products."""
    c, products, answers = case(m=768, n=256, count=1), [], []
    for algorithm in "auto", "gamp":
        with FlopCounterMode(display=False) as counter:
            answers.append(torchamp.recover(c.y, c.A, algorithm=algorithm, tol=0, max_iterations=3))
        products.append(counter.get_total_flops() / (2 * c.A.numel()))
    assert_close(*answers)
    assert products[0] >= products[1] + 4
    assert products[1] < 10
