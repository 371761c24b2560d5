"""When the kernels run, when they make way for torch, and how they live with threads and forks."""

import ctypes
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import torchamp
from problems import case, every_channel, every_method, needs_kernels, real_and_complex
from torchamp._kernels import library, recipe
from torchamp._kernels.library import switched_off
from torchamp._numerics.trees import leaves
from torchamp.benchmarks.speed._census import Census
from torchamp.channels import Gaussian, OneBit
from torchamp.operators import Operator, RandomTransform, from_functions
from torchamp.priors import BernoulliGaussianMixture as Mixture
from torchamp.priors import Groups

pytestmark = needs_kernels
WHOLE = {"gamp_measure", "gamp_denoise", "gamp_predict"}
WHOLE_BACKWARD = {"gamp_denoise_backward", "gamp_measure_backward"}


@pytest.fixture
def ran(monkeypatch):
    """The names of the kernels that have run."""
    names, run = set(), library.Call.run

    def spy(call, kernel, length):
        names.add(kernel)
        run(call, kernel, length)

    monkeypatch.setattr(library.Call, "run", spy)
    return names


@every_channel
@real_and_complex
@pytest.mark.parametrize("double", [False, True])
def test_the_default_call_is_native(ran, kind, field, double):
    c = case(kind, field=field, double=double)
    torchamp.recover(c.y, c.A, channel=c.channel)
    assert ran >= WHOLE


@pytest.mark.parametrize("learn", [(), ("damping", "init")])
def test_a_network_is_native_with_or_without_a_gradient(ran, learn):
    c, net = case(double=True), torchamp.UnrolledAMP(5, learn=learn, damping=0.8)
    for mode in torch.no_grad, torch.enable_grad:
        ran.clear()
        with mode():
            got = net.trajectory(c.y, c.A)
        assert ran >= WHOLE
        with switched_off():
            torch.testing.assert_close(got, net.trajectory(c.y, c.A))


def test_layers_with_parts_that_are_alike_run_as_one_network(ran, caplog):
    net = torchamp.UnrolledAMP.from_layers(torchamp.GAMPLayer(learn_damping=True) for _ in "123")
    with caplog.at_level(logging.DEBUG, "torchamp"), torch.no_grad():
        net(*case()[:2])
    assert "GAMPLayer runs on the native kernels" in caplog.text
    net(*case()[:2]).x[:, 0].sum().backward()
    assert ran >= WHOLE | WHOLE_BACKWARD


class OwnDenoiser(torchamp.GAMPLayer):
    def denoise(self, r, r_var, estimates):
        return r.tanh(), r_var / r.cosh().square()


@pytest.mark.parametrize("kind", [OwnDenoiser, torchamp.GVAMPLayer, torchamp.EPLayer])
def test_a_variant_trains_on_the_kernels_of_its_other_steps(ran, kind):
    c = case(double=True, m=60, n=20)
    net = torchamp.UnrolledAMP.from_layers([kind(learn_damping=True, damping=0.8)] * 3)

    def gradient():
        return torch.autograd.grad(net(c.y, c.A).x[:, 0].sum(), net.layers[0].damping.offset)

    got = gradient()
    assert "channel_backward" in ran
    assert ("mixture_backward" in ran) == (kind is not OwnDenoiser)
    with switched_off():
        torch.testing.assert_close(got, gradient())


def derivatives(net, c, A):
    """Second derivatives, and a batch of first ones, of the answer in the first layer's damping."""
    weight, x = net.layers[0].damping.offset, net(c.y, A).x[:, :2]
    directions = torch.eye(2, dtype=x.dtype)[:, None].expand(2, *x.shape)
    batched = torch.autograd.grad(x, weight, directions, retain_graph=True, is_grads_batched=True)
    (first,) = torch.autograd.grad(x.square().sum(), weight, create_graph=True)
    return batched, torch.autograd.grad(first, list(net.parameters()), materialize_grads=True)


@every_channel
@pytest.mark.parametrize("trains_A", [False, True], ids=["whole", "by steps"])
def test_second_and_batched_derivatives_go_through_the_torch_code(kind, trains_A):
    c = case(kind, double=True, m=60, n=20, count=3)
    net = torchamp.UnrolledAMP(3, channel=c.channel, damping=0.8, learn=("damping", "init"))
    A = c.A.clone().requires_grad_(trains_A)
    got = derivatives(net, c, A)
    with switched_off():
        torch.testing.assert_close(got, derivatives(net, c, A), rtol=1e-5, atol=1e-7)


def test_a_backward_pass_under_autocast_keeps_its_precision():
    c, net = case(), torchamp.UnrolledAMP(3, damping=0.8, learn="damping")

    def gradient():
        return torch.autograd.grad(net(c.y, c.A).x[:, 0].sum(), net.layers[0].damping.offset)

    with torch.autocast("cpu"):
        got = gradient()
    torch.testing.assert_close(got, gradient())


def test_a_matrix_that_changes_before_the_backward_pass_is_noticed():
    c = case()
    A = c.A.clone()
    x = torchamp.UnrolledAMP(3, learn="damping")(c.y, A).x
    A.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


@pytest.mark.parametrize(("trains_A", "most"), [(False, 4), (True, 12)])
def test_a_layer_saves_a_few_arrays_for_its_gradient(trains_A, most):
    c, saved = case(count=64), {}
    net = torchamp.UnrolledAMP(10, damping=0.9, learn=("damping", "init"))

    def keep(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        net(c.y, c.A.clone().requires_grad_(trains_A))
    arrays = sum(each.nbytes() for each in saved.values()) / (10 * 4 * 64 * sum(c.A.shape))
    assert 1 < arrays < most


@every_method
def test_other_layers_and_priors_use_the_passes_that_apply(ran, algorithm):
    c = case(count=2)
    torchamp.UnrolledAMP(2, algorithm=algorithm, prior=Groups(torch.arange(100)))(c.y, c.A)
    assert ran & {*WHOLE, "channel_forward", "mixture_pass"} == {"channel_forward"}
    torchamp.UnrolledAMP(2, algorithm=algorithm, remove_mean=True)(c.y, c.A)
    assert "mixture_pass" in ran


@pytest.mark.parametrize("how", ["subclass", "instance", "class"])
@pytest.mark.parametrize(
    ("kind", "method"),
    [(OneBit, "score"), (OneBit, "infer"), (Mixture, "posterior"), (torchamp.GAMPLayer, "forward")],
)
def test_a_replaced_method_is_never_skipped(how, kind, method, monkeypatch):
    calls, original = [], getattr(kind, method)

    def counted(*arguments):
        calls.append(method)
        return original(*arguments)

    part = (type("Mine", (kind,), {method: counted}) if how == "subclass" else kind)()
    if how == "instance":
        setattr(part, method, counted.__get__(part))
    if how == "class":
        monkeypatch.setattr(kind, method, counted)
    role = {OneBit: "channel", Mixture: "prior"}.get(kind)
    net = torchamp.UnrolledAMP(3, **{role: part} if role else {})
    if not role:
        net.layers[1] = part
    net(*case()[:2])
    assert len(calls) == (3 if role or how == "class" else 1)


@pytest.mark.parametrize("register", ["register_forward_hook", "register_forward_pre_hook"])
@pytest.mark.parametrize("name", ["layers.1", "layers.0.channel", "layers.2.damping"])
def test_a_hook_is_never_skipped(register, name):
    net, hook = torchamp.UnrolledAMP(3), mock.Mock(return_value=None)
    getattr(net.get_submodule(name), register)(hook)
    net(*case()[:2])
    hook.assert_called()


def test_a_global_hook_is_never_skipped():
    seen = set()
    with torch.nn.modules.module.register_module_forward_hook(lambda m, *_: seen.add(type(m))):
        torchamp.recover(*case()[:2])
    assert {torchamp.GAMPLayer, OneBit} <= seen


def test_a_gradient_reaches_an_operator_whose_norm_does_not_show_it():
    class Trained(Operator):
        def forward(self, x):
            return x @ weights.T

        def adjoint(self, z):
            return z @ weights

        def norm(self):
            return weights.detach().norm()

    c = case(double=True)
    weights, net = c.A.clone().requires_grad_(), torchamp.UnrolledAMP(3)

    def gradient():
        x = net(c.y, Trained(c.A.shape, c.A.dtype)).x
        return torch.autograd.grad(x[:, 0].sum(), weights)

    got = gradient()
    with switched_off():
        torch.testing.assert_close(got, gradient())


def test_transforms_modes_and_other_devices_see_torch_alone(ran):
    c, net = case(count=2), torchamp.UnrolledAMP(2)

    def solve(y):
        return net(y, c.A, check=False).x

    mapped = torch.func.vmap(solve)(c.y)
    torch.func.jvp(lambda A: net(c.y, A, check=False).x, (c.A,), (torch.ones_like(c.A),))
    with FlopCounterMode(display=False):
        counted = solve(c.y)
    net(c.y.to("meta"), c.A.to("meta"))
    assert not ran
    torch.testing.assert_close((mapped, counted), (solve(c.y), solve(c.y)))


def test_the_user_can_find_out_which_path_runs(caplog):
    c = case()
    assert torchamp.kernel_info().startswith("native: ")
    with caplog.at_level(logging.DEBUG, "torchamp"):
        torchamp.recover(c.y, c.A)
        assert "GAMPLayer runs on the native kernels" in caplog.text
        torchamp.UnrolledAMP(2)(c.y, c.A.clone().requires_grad_())
        assert "runs a layer at a time, since a gradient is needed" in caplog.text
    with switched_off():
        assert (
            torchamp.kernel_info() == "torch: the kernels are switched off by TORCHAMP_KERNELS=0."
        )


def test_kernels_that_are_missing_stale_or_damaged_leave_the_work_to_torch(
    ran, tmp_path, monkeypatch
):
    for precision in recipe.PRECISIONS:
        (tmp_path / f"{recipe.library_name('generic', precision)}.so").write_text("no library")
    assert "do not load" in library.load(tmp_path, "generic").description
    monkeypatch.setattr(recipe, "checksum", lambda: 0)
    assert "other sources" in library.installed.__wrapped__().description
    monkeypatch.setattr(library, "load", lambda *_: None)
    monkeypatch.setattr(library, "installed", library.installed.__wrapped__)
    assert "no C compiler" in torchamp.kernel_info()
    c = case()
    assert c.snr(torchamp.recover(c.y, c.A)).mean() > 18
    assert not ran


def test_an_operator_may_return_its_argument():
    y, net = case("linear", m=100).y.double(), torchamp.UnrolledAMP(4, channel=Gaussian())

    class Same(Operator):
        forward = adjoint = staticmethod(lambda x: x)

    got = net(y, Same((100, 100), y.dtype))
    torch.testing.assert_close(got, net(y, torch.eye(100).double()))


def test_an_operator_that_returns_the_wrong_shape_is_refused():
    c = case()

    class Flattens(Operator):
        def forward(self, x):
            return (x @ c.A.T).flatten()[:400]

        def adjoint(self, z):
            return z @ c.A

        def norm(self):
            return c.A.norm()

    with pytest.raises(ValueError, match="keep the leading axes"):
        torchamp.UnrolledAMP(2)(c.y, Flattens(c.A.shape), check=False)


def rowwise(A):
    """A product that does not round otherwise with another number of threads."""
    return from_functions(
        lambda x: (x[:, None] * A).sum(-1), lambda z: (z[:, None] * A.T).sum(-1), A.shape
    )


def test_threads_change_no_bit(request):
    request.addfinalizer(lambda: torch.set_num_threads(1))
    c, net = case("bins", m=200, n=50, count=37), torchamp.UnrolledAMP(4)
    layer, A = torchamp.GAMPLayer(channel=c.channel), rowwise(c.A)
    net.layers = torch.nn.ModuleList([layer] * 4)
    alone = net(c.y, A)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda _: net(c.y, A), range(4)))
    torch.set_num_threads(3)
    for got in *together, net(c.y, A):
        assert all(map(torch.equal, leaves(got), leaves(alone)))


FORK = """
import os, signal, torch, torchamp
torch.set_num_threads(2)
prior, r, var = torchamp.priors.BernoulliGaussianMixture(), torch.randn(8, 1024), torch.ones(8, 1)
solve = lambda: prior.posterior(r, var, prior.start(r, var))[0]
before = solve()
if os.fork() == 0:
    signal.alarm(20)
    os._exit(0 if torch.equal(solve(), before) else 1)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_the_kernels_survive_a_fork_after_they_used_threads():
    subprocess.run([sys.executable, "-c", FORK], check=True, timeout=120)


def test_no_floating_point_mode_changes():
    torchamp.recover(*case()[:2])
    assert ctypes.c_float(1e-40).value > 0
    assert sys.float_info.min / 4 > 0
    assert (1 + 2.0**-53, 1 + 3 * 2.0**-53) == (1, 1 + 2.0**-51)  # rounding to the nearest


@pytest.mark.parametrize(
    "A", [torch.randn(600, 200), RandomTransform(600, 200)], ids=["dense", "fast"]
)
def test_the_kernels_need_less_memory_than_torch(A):
    y = torch.randn(64, 600) > 0
    with Census() as native:
        torchamp.recover(y, A, algorithm="gamp", max_iterations=3, tol=0)
    with switched_off(), Census() as plain:
        torchamp.recover(y, A, algorithm="gamp", max_iterations=3, tol=0)
    assert native.peak_bytes < plain.peak_bytes


def test_settings_may_be_any_kind_of_number():
    y, A, *_ = case()
    got = torchamp.recover(y, A, tol=torch.tensor(3e-4), max_iterations=10**30)
    torch.testing.assert_close(got, torchamp.recover(y, A))
    net = torchamp.UnrolledAMP(2, per_entry=np.True_, estimate=np.True_)
    torch.testing.assert_close(net(y, A), torchamp.UnrolledAMP(2, per_entry=True)(y, A))
