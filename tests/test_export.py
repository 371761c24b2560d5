"""Compilation and export."""

import copy
import subprocess
import sys

import pytest
import torch
from torch._dynamo.testing import CompileCounter, CompileCounterWithBackend

import torchamp
from problems import case, every_channel, whole_graphs
from torchamp import UnrolledAMP
from torchamp.channels import Gaussian, OneBit, Quantized

pytestmark = pytest.mark.slow

BOTH = ("damping", "init")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize(
    ("kind", "field", "algorithm"),
    [
        ("sign", "real", "gamp"),
        ("bins", "complex", "gamp"),
        ("dither", "real", "gvamp"),
        ("bins", "real", "ep"),
    ],
)
@whole_graphs
def test_the_whole_network_is_one_graph(kind, field, algorithm):
    c = case(kind, field=field)
    net = UnrolledAMP(2, channel=c.channel, algorithm=algorithm, learn=BOTH)
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(c.y, c.A), net(c.y, c.A), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("field", "channel"),
    [
        ("complex", OneBit(fault_rate=0.02, offset=0)),
        ("real", Quantized.uniform(2, torch.linspace(0.1, 0.2, 400), codes="odd", fault_rate=0.02)),
        ("complex", Gaussian(fault_rate=0.02)),
    ],
)
@whole_graphs
def test_flaws_and_gaps_keep_it_one_graph(field, channel):
    c, net = case(field=field), UnrolledAMP(2, channel=channel)
    y = channel.measure(c.x @ c.A.T)
    options = {"mask": torch.arange(400) % 7 > 0, "real": isinstance(channel, Gaussian)}
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    torch.testing.assert_close(
        compiled(y, c.A, **options), net(y, c.A, **options), atol=1e-4, rtol=1e-3
    )


@pytest.mark.parametrize("channel", [OneBit(), Gaussian(offset=0)], ids=["signs", "offset"])
@whole_graphs
def test_covariates_keep_it_one_graph(channel):
    (y, A, *_), net = case(m=40, n=10, count=2), UnrolledAMP(2, channel=channel)
    options = {"covariates": torch.linspace(0, 1, 40)[:, None]}
    compiled = torch.compile(net, fullgraph=True, backend="eager")
    torch.testing.assert_close(
        compiled(y, A, **options), net(y, A, **options), atol=1e-4, rtol=1e-3
    )


@whole_graphs
def test_one_layer_is_compiled_for_any_depth_and_batch():
    y, A, *_ = case()
    counter = CompileCounter()
    for depth, batch in (3, 8), (12, 5), (4, 2):
        net = UnrolledAMP(depth, learn=BOTH)
        with torch.no_grad():
            expected = net(y[:batch], A)
            net.compile(backend=counter, fullgraph=True)
            torch.testing.assert_close(
                copy.deepcopy(net)(y[:batch], A), expected, atol=1e-4, rtol=1e-3
            )
            torch.testing.assert_close(net(y[:batch], A), expected, atol=1e-4, rtol=1e-3)
    assert counter.frame_count == 1


@whole_graphs
def test_a_compiled_network_has_the_same_gradients():
    c, net = case(), UnrolledAMP(3, damping=0.8, learn=BOTH)
    expected = torch.autograd.grad(c.snr(net(c.y, c.A)).mean(), list(net.parameters()))
    net.compile(backend=(counter := CompileCounterWithBackend("aot_eager")))
    got = torch.autograd.grad(c.snr(net(c.y, c.A)).mean(), list(net.parameters()))
    torch.testing.assert_close(got, expected, atol=1e-3, rtol=1e-3)
    assert counter.frame_count == 1


@pytest.mark.filterwarnings("error:Compilation failed")
@whole_graphs
def test_compiled_recovery_matches_and_compiles_once():
    c = case(m=800, n=200, noise=0.1)
    got = torchamp.recover(c.y, c.A, compile=True)
    torch.testing.assert_close(got.x, torchamp.recover(c.y, c.A).x, atol=2e-3, rtol=0)
    with torch.compiler.set_stance("fail_on_recompile"):
        for batch in 2, 3:  # whose last signal runs alone
            again = torchamp.recover(c.y[:batch], c.A, compile=True)
            torch.testing.assert_close(again.x, got.x[:batch], atol=2e-3, rtol=0)


def test_without_a_compiler_it_warns_and_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "absent"))
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    program = """
import torch, torchamp
torch.manual_seed(0)
A = torch.randn(60, 20)
y = A[:, :2].T.sign()
assert torch.allclose(torchamp.recover(y, A, compile=True).x, torchamp.recover(y, A).x)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("runs eagerly") == 1


@every_channel
@whole_graphs
def test_torch_export_with_any_batch_size(kind, tmp_path):
    c = case(kind)
    net = UnrolledAMP(2, channel=c.channel, learn=BOTH)
    shapes = {0: torch.export.Dim.DYNAMIC}, None
    torch.export.save(
        torch.export.export(net, (c.y, c.A), dynamic_shapes=shapes), tmp_path / "a.pt2"
    )
    got = torch.export.load(tmp_path / "a.pt2").module()(c.y[:3], c.A)
    torch.testing.assert_close(got.x, net(c.y[:3], c.A).x, atol=1e-4, rtol=0)


@whole_graphs
def test_onnx_runtime_matches_in_the_tails_too(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    y, A, x, *_ = case(noise=0, m=1000, n=50, count=4)
    y[0, (A @ x[0]).abs().argmax()] *= -1  # dozens of deviations from what the rest imply
    net = UnrolledAMP(4, learn=BOTH).eval()
    torch.onnx.export(net, (y, A), tmp_path / "net.onnx", optimize=False, input_names=["y", "A"])
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    x, x_var, *_ = session.run(None, {"y": y.numpy(), "A": A.numpy()})
    expected = net(y, A)
    torch.testing.assert_close(torch.from_numpy(x), expected.x, atol=1e-4, rtol=0)
    torch.testing.assert_close(torch.from_numpy(x_var), expected.x_var, atol=1e-7, rtol=1e-2)
