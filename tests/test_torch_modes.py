"""The modes and tools of torch that a pipeline may have around a call."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from problems import case, every_channel, every_method
from torchamp import UnrolledAMP, recover
from torchamp.channels import Gaussian
from torchamp.operators import Matrix, Operator
from torchamp.priors import Denoiser


class GradientStep(nn.Module):
    """A denoiser that calls autograd, and keeps a tensor that it made in its first call."""

    window = None

    def __init__(self):
        super().__init__()
        self.width = nn.Parameter(torch.tensor(1.2))

    def forward(self, r, sigma):
        self.window = torch.ones(r.shape[-1]) if self.window is None else self.window
        with torch.enable_grad():
            width = self.width * self.window * sigma[:, None]
            r = r if r.requires_grad else r.detach().requires_grad_()
            potential = torch.where(r.abs() < width, r**2 / 2, width * r.abs()).sum()
            step = torch.autograd.grad(potential, r, create_graph=True)[0]
        return r - step


def test_a_denoiser_may_call_autograd_and_still_trains_after_recover():
    problem, prior = case(), Denoiser(GradientStep())
    assert problem.snr(recover(*problem[:2], prior=prior)).mean() > 10
    UnrolledAMP(2, prior=prior)(*problem[:2]).x[:, 0].sum().backward()
    assert prior.module.width.grad.abs() > 0


def test_an_adjoint_may_call_autograd():
    problem = case()

    class ByAutograd(Operator):
        def forward(self, x):
            return x @ problem.A.T

        @torch.enable_grad()
        def adjoint(self, z):
            x = z.new_zeros(*z.shape[:-1], 100).requires_grad_()
            return torch.autograd.grad(self.forward(x), x, z)[0]

    assert problem.snr(recover(problem.y, ByAutograd(problem.A.shape))).mean() > 15


@every_channel
@pytest.mark.parametrize(
    "matrix", [("gaussian", 0), pytest.param(("correlated", 0.95), marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_the_default_dtype_changes_nothing(kind, matrix):
    y, A, _, channel, _ = case(kind, m=40, n=30, count=2, matrix=matrix)
    y = y + (kind == "linear")
    usual = recover(y, A, channel=channel)
    torch.set_default_dtype(torch.float64)
    try:
        found = recover(y, A, channel=channel)
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(tree_leaves(found), tree_leaves(usual))


@pytest.mark.slow
@every_method
def test_a_network_runs_on_fake_tensors_and_under_make_fx(algorithm):
    (y, A, *_), network = case(m=40, n=20), UnrolledAMP(2, algorithm=algorithm)
    with FakeTensorMode() as mode:
        assert network(mode.from_tensor(y), mode.from_tensor(A)).x.shape == (8, 20)
    graph = make_fx(lambda y, A: network(y, A).x)(y, A)
    assert_close(graph(-y, A.flip(1)), network(-y, A.flip(1)).x, atol=1e-4, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_trace_gives_the_same_answer():
    (y, A, *_), network = case(), UnrolledAMP(2)
    traced = torch.jit.trace(lambda y, A: network(y, A, check=False).x, (y, A), check_trace=False)
    assert_close(traced(-y, A), network(-y, A).x, atol=1e-4, rtol=1e-3)


def test_recover_is_a_constant_under_func_grad():
    y, A, *_ = case()
    gradient = torch.func.grad(lambda w: (w * recover(y, A).x).sum())(torch.ones(100))
    assert_close(gradient, recover(y, A).x.sum(0), atol=0.02, rtol=0)


def test_one_svd_serves_real_signals_through_a_complex_matrix(monkeypatch):
    y, A, *_ = case("linear", m=30, n=20, field="complex")
    network, matrix = UnrolledAMP(2, algorithm="gvamp", channel=Gaussian()), Matrix(A)
    first = network(y, matrix, real=True).x
    with monkeypatch.context() as patch:
        patch.setattr(torch.linalg, "svd", None)
        assert torch.equal(network(y, matrix, real=True).x, first)
    A.copy_(A.flip(1))
    assert_close(network(y, matrix, real=True).x, first.flip(1), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("start", [1.0, 0.9, 0.5])
def test_a_plain_dict_loads_the_same_damping(start):
    source, target = (UnrolledAMP(2, damping=d, learn="damping") for d in (start, 0.9))
    source.layers[0].damping.offset.data += 0.2
    target.load_state_dict(dict(source.state_dict()))
    assert_close(target(*case()[:2]).x, source(*case()[:2]).x)


def test_a_released_state_dict_has_its_start_in_the_metadata():
    source, target = (UnrolledAMP(1, damping=d, learn="damping") for d in (0.5, 0.9))
    state = source.state_dict()
    for key in [key for key in state if key.endswith("starting_damping")]:
        state._metadata[key.rpartition(".")[0]]["start"] = float(state.pop(key))
    target.load_state_dict(state)
    assert target.layers[0].damping.value == pytest.approx(0.5)


FORKING = """
import multiprocessing, torch, torchamp
torch.set_num_threads(2)
A = torch.randn(1500, 500)
y = A[:, :64].T > 0
def solve(_):
    return torchamp.recover(y, A).x.argmax(-1).tolist()
solve(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(solve, [0]).get(60) == [list(range(64))]
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_recovers_after_its_parent_has():
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=300)
