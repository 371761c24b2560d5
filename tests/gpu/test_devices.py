"""What a GPU would object to, caught without one. The `meta` device stands in for it."""

from unittest import mock

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchamp
from problems import (
    DEVICES,
    case,
    every_channel,
    every_method,
    real_and_complex,
    whole_graphs,
)
from torchamp import Status, UnrolledAMP, operators, priors
from torchamp._kernels.library import switched_off
from torchamp._numerics import products
from torchamp.benchmarks.speed._census import Census
from torchamp.channels import OneBit, Quantized
from torchamp.operators import Matrix, Operator, Wavelet, _inspection, _memory
from torchamp.operators._balance import energies

BOTH = ("damping", "init")


def tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Device(TorchFunctionMode):
    """`meta` claims to hold values, so that reading one fails. So does a copy from the host."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func == torch.Tensor.is_meta.__get__:
            return False
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if any(tensor.device.type == "meta" for tensor in tensors(result)):
            assert name not in ("new_tensor", "tensor", "as_tensor"), name
            assert name != "to" or args[0].device.type == "meta", "a copy from the host"
        return result


class OneDevice(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert len({t.device for t in tensors(args, kwargs) if t.ndim}) <= 1, func
        return func(*args, **(kwargs or {}))


def captured(net, y, A, **options):
    """A pass as a CUDA graph would record it."""
    net, y, A = net.to("meta"), y.to("meta"), A.to("meta")
    with Device(), OneDevice():
        got = net(y, A, check=False, **options)
    assert all(tensor.is_meta for tensor in tensors(got))
    return got


def test_the_stand_in_objects():
    x = torch.ones(3, device="meta")
    for fault in lambda: x.new_tensor([1.0]), lambda: torch.ones(3).to(x):
        with Device(), pytest.raises(AssertionError):
            fault()
    with Device(), pytest.raises(RuntimeError, match="meta"):
        UnrolledAMP(1)(x, x.diag())  # whose checks read values


@every_method
@every_channel
@real_and_complex
@pytest.mark.parametrize("per_entry", [False, True])
@pytest.mark.slow
def test_a_pass_and_its_gradient_stay_on_the_device(algorithm, kind, field, per_entry):
    c = case(kind, m=30, n=10, field=field)
    net = UnrolledAMP(2, channel=c.channel, algorithm=algorithm, learn=BOTH, per_entry=per_entry)
    with mock.patch("torchamp._numerics.tensors.capturing", return_value=algorithm == "gvamp"):
        got = captured(net, c.y, A := c.A.to("meta").requires_grad_())  # an SVD reads otherwise
    with OneDevice():
        got.x.abs().sum().backward()
    assert A.grad.is_meta


PARTS = {
    "codes": lambda: {"channel": Quantized.uniform(2, 0.1, codes="odd", fault_rate=0.01)},
    "edges for each": lambda: {"channel": Quantized.uniform(2, torch.linspace(1, 2, 32))},
    "flaws": lambda: {"channel": OneBit(fault_rate=0.01, offset=0.1)},
    "mean removal": lambda: {"remove_mean": True},
    "grid": lambda: {"prior": priors.Clustered((16,))},
    "pyramid": lambda: {"prior": priors.Clustered(Wavelet((4, 4), "haar"))},
    "groups": lambda: {"prior": priors.Groups(torch.arange(16) // 4)},
    "fitted": lambda: {"prior": priors.LowRankMixture.fit(torch.eye(16))},
    "u-net": lambda: {"prior": priors.Denoiser(priors.UNet(), (1, 4, 4), rms=1)},
}


@pytest.mark.parametrize("name", PARTS)
def test_every_part_can_be_captured(name):
    y, A, *_ = case(m=32, n=16)
    got = captured(UnrolledAMP(2, **PARTS[name]()), y, A, mask=(y != 0).to("meta"))
    assert got.x.shape == (8, 16)


OPERATORS = {
    "two matrices": lambda: Matrix(torch.ones(8, 12)) @ Matrix(torch.ones(12, 16)),
    "a basis": lambda: torch.ones(8, 16) @ Wavelet(16, "haar"),
    "float16": lambda: Matrix(torch.ones(8, 16).half()),
    "Kronecker": lambda: operators.Kronecker(torch.ones(2, 4), torch.ones(4, 4)),
    "Hadamard": lambda: operators.Hadamard((4, 4), 8, binary=True),
    "cosine": lambda: operators.Cosine(16),
    "blur": lambda: operators.Convolution(torch.ones(3), 16),
    "transform": lambda: operators.RandomTransform(32, 16) @ Wavelet(16, "haar"),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_every_operator_can_be_captured(name):
    A = OPERATORS[name]()
    assert captured(UnrolledAMP(2), torch.ones(A.shape[0]), A).x.shape == (16,)


def test_a_capture_uses_the_svd_of_the_pass_before_it(monkeypatch):
    A = Matrix(case().A)
    svd = A.svd()
    monkeypatch.setattr(_memory, "capturing", lambda tensor: True)
    monkeypatch.setattr("torchamp._numerics.tensors.capturing", lambda tensor: True)
    with Census() as census:
        got = A.svd()
    assert census.waits == 0
    assert got.U is svd.U
    assert torch.equal(got.values, svd.values)


@whole_graphs
@pytest.mark.slow
def test_results_outlive_the_next_replay_of_a_cuda_graph():
    def replaying(graph, inputs, mode):
        memory = []

        def run(*arguments):
            results = [result.clone() for result in graph(*arguments)]
            memory.extend(() if memory else results)
            return [place.copy_(result) for place, result in zip(memory, results, strict=True)]

        return run

    torch.compiler.reset()
    (y, A, *_), net = case(count=1), UnrolledAMP(3, channel=OneBit(noise_var=0.1, fixed=True))
    with switched_off():
        expected = net.trajectory(y, A)
    net.compile(backend=replaying, mode="reduce-overhead")
    assert_close(net.trajectory(y, A), expected)


@pytest.mark.parametrize("error", ["TritonMissing", "GPUTooOldForTriton"])
def test_a_gpu_without_triton_runs_eagerly(error):
    from torch._inductor import exc

    if not hasattr(exc, error):
        pytest.skip("this torch reports it as any failure of the backend")
    failure = getattr(exc, error)(*[mock.Mock()] * (error != "TritonMissing"), None)
    (y, A, *_), net = case(), UnrolledAMP(2)
    with mock.patch.object(torch, "compile", return_value=mock.Mock(side_effect=failure)):
        net.compile(dynamic=True)
    with pytest.warns(RuntimeWarning, match="runs eagerly"):
        assert_close(net(y, A), UnrolledAMP(2)(y, A))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
def test_a_large_matrix_is_surveyed_in_few_kernels_and_without_a_copy(dtype):
    A = Matrix(torch.empty(24576, 196608, dtype=dtype, device="meta").mH)
    with Census() as census:
        energies(A)
    assert census.kernels < 500
    assert census.peak_bytes < A.entries.nbytes / 2


def test_float16_is_converted_once_in_a_call():
    class Conversions(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += any(t.dtype == torch.float16 and t.ndim == 2 for t in tensors(args))
            return func(*args, **(kwargs or {}))

    y, A, *_ = case(n=64)
    A = Matrix(A.half()) @ Wavelet(64)
    with Conversions() as conversions:
        UnrolledAMP(5)(y, A)
    assert conversions.count == 1
    A.outer.entries.neg_()  # which a copy that was kept would miss
    assert_close(UnrolledAMP(5)(y, A), UnrolledAMP(5)(y, A.outer.entries.float() @ Wavelet(64)))


class TF32(TorchFunctionMode):
    """Products of factors that are rounded to ten bits."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("matmul", "__matmul__"):
            args = [self.rounded(t) if t.dtype == torch.float32 else t for t in args]
        return func(*args, **(kwargs or {}))

    def rounded(self, tensor):
        return ((tensor.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


@pytest.fixture
def tf32(monkeypatch):
    def as_on_cuda(device, *kind):
        return products.reduced_precision(torch.device("cuda"), *kind)

    monkeypatch.setattr(products, "_PREFERS_ONEDNN", False)
    monkeypatch.setattr(_inspection, "reduced_precision", as_on_cuda)
    torch.set_float32_matmul_precision("high")
    yield TF32()
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("bits", [8, 12, None])
@pytest.mark.parametrize("algorithm", ["gamp", "gvamp"])
def test_fine_measurements_converge_with_tf32(tf32, bits, algorithm):
    c = case("linear", noise=0)
    channel = Quantized.uniform(bits, 8 * c.y.std() / 2**bits) if bits else c.channel
    with tf32:
        got = torchamp.recover(channel.measure(c.y), c.A, channel=channel, algorithm=algorithm)
    assert (got.status == Status.CONVERGED).all()
    assert got.iterations.max() < 40
    assert c.snr(got).min() > 45


class Metal(TorchFunctionMode):
    """`meta` claims to be MPS, and like it has no double precision and no SVD."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        there = any(tensor.device.type == "meta" for tensor in tensors(args))
        if func == torch.Tensor.is_mps.__get__:
            return there
        if func is torch.Tensor.cpu:
            return torch.ones_like(args[0], device="cpu")
        assert not (there and func is torch.linalg.svd)
        result = func(*args, **(kwargs or {}))
        for tensor in tensors(result):
            assert tensor.is_cpu or tensor.dtype not in (torch.float64, torch.complex128), func
        return result


@every_method
@every_channel
@pytest.mark.slow
def test_mps_is_asked_for_no_double_and_no_svd(algorithm, kind):
    c = case(kind, m=32, n=16, double=True)
    net = UnrolledAMP(2, channel=c.channel, algorithm=algorithm)
    with Metal():
        A = (c.A @ Wavelet(16, "haar")).to("meta")
        assert net.to("meta")(c.y.numpy(), A).x.dtype == torch.float32


def test_an_operator_takes_its_lists_and_modules_along():
    class Chain(Operator):
        def __init__(self):
            super().__init__((2, 2))
            self.stages = [torch.eye(2), {"turn": torch.eye(2) * 1j}, Matrix(torch.eye(2))]
            self.module = nn.Sequential(nn.Linear(2, 2, bias=False), nn.BatchNorm1d(2))

        forward = adjoint = None

    def held(A):
        return tensors(A.stages, A.stages[2].entries, A.module.state_dict())

    A = Chain()
    moved = A.to("meta", torch.float64)
    assert all(tensor.is_meta for tensor in held(moved))
    assert [t.dtype for t in held(moved)[:4]] == [torch.double, torch.cdouble, *[torch.double] * 2]
    assert all(tensor.is_cpu and tensor.dtype != torch.double for tensor in held(A))


def test_thresholds_move_with_the_network_and_keep_their_digits():
    thresholds = torch.tensor([1 / 3 + 1j], dtype=torch.complex128)
    net = UnrolledAMP(1, channel=OneBit(thresholds=thresholds)).half()
    assert torch.equal(net.channel.thresholds, thresholds)
    assert net.to("meta").channel.thresholds.is_meta


@pytest.mark.parametrize("device", DEVICES)
@every_channel
def test_a_device_agrees_with_the_cpu(device, kind):
    c = case(kind)
    net = UnrolledAMP(5, channel=c.channel, learn=BOTH)
    expected = net(c.y, c.A.double()).x.float()
    assert_close(net.to(device)(c.y, c.A.to(device)).x.cpu(), expected, atol=1e-3, rtol=0)
