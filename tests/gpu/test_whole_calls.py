"""Whole calls on each GPU that is present, and on an imitation of one that refuses what they do."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
import torch
from torch.nn.functional import conv1d, conv_transpose1d
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchamp
from accelerator import accelerator
from problems import DEVICES, case, every_channel, every_method, real_and_complex
from torchamp import Status, UnrolledAMP, baselines, priors
from torchamp._numerics import products
from torchamp._numerics.complex import median
from torchamp._simulation import draw_signals, seeded, snr_db
from torchamp.channels import Gaussian, Quantized
from torchamp.operators import Matrix, _inspection, _memory, from_functions
from torchamp.training import RecoveryData


@pytest.fixture(params=["imitation", *DEVICES[1:]])
def gpu(request):
    """A context that gives the device. Each test makes its problem on the CPU before it enters."""
    return accelerator() if request.param == "imitation" else nullcontext(request.param)


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.median(-1),
        lambda x: x.double(),
        lambda x: x + torch.ones(2),
        lambda x: torch.linalg.inv(x * 1j),
        lambda x: torch.randn(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_imitation_objects(fault):
    with accelerator() as device, pytest.raises(AssertionError):
        fault(torch.eye(2).to(device))


@every_method
@every_channel
@real_and_complex
@pytest.mark.slow
def test_a_recovery_is_as_good_as_on_the_cpu(gpu, algorithm, kind, field):
    c = case(kind, m=120, n=30, count=2, field=field)
    wanted = c.snr(torchamp.recover(c.y, c.A, channel=c.channel, algorithm=algorithm))
    with gpu as device:
        got = torchamp.recover(c.y, c.A.to(device), channel=c.channel, algorithm=algorithm)
        got = got._replace(x=got.x.cpu(), status=got.status.cpu())
    assert (got.status == Status.CONVERGED).all()
    assert_close(c.snr(got), wanted, atol=0.5, rtol=0)


@real_and_complex
@pytest.mark.slow
def test_an_offset_outliers_and_covariates_are_found(gpu, field):
    c = case("linear", m=160, n=40, count=2, field=field)
    trend = torch.linspace(-1, 1, 160)[:, None]
    y = c.y + c.y.std() * (2 + trend.T + 10 * (torch.arange(160) % 50 == 7))
    with gpu as device:
        x = torchamp.recover(y, c.A.to(device), channel=c.channel, covariates=trend).x.cpu()
    assert snr_db(x, c.x, unit_norm=False).min() > 30


def test_the_median_skips_what_is_not_a_number(gpu):
    values = torch.randn(9, 8, generator=seeded(0)).masked_fill(
        torch.ones(9, 8).tril(-1) > 0, np.nan
    )
    with gpu as device:
        got = median(values.to(device)).cpu()
    assert_close(got, values.nanmedian(-1, keepdim=True).values, equal_nan=True)


def test_doubles_reach_a_device_in_a_precision_that_it_has(gpu, tmp_path):
    np.save(tmp_path / "A.npy", case(m=48, n=16, double=True).A)
    data = RecoveryData(matrix=str(tmp_path / "A.npy"), batch_size=2)
    batch = data.draw("train", 0, torchamp.channels.OneBit())
    wanted = Quantized.uniform(2, torch.ones(3) / 3).edges.float()
    with gpu as device:
        moved = data.transfer_batch_to_device(batch, torch.device(device), 0)
        A, edges = moved.A.cpu(), Quantized.uniform(2, torch.ones(3).to(device) / 3).edges.cpu()
    assert_close(A.double(), batch.A, atol=1e-6, rtol=0)
    assert_close(edges.float(), wanted)


def test_the_default_device_may_be_a_gpu(gpu):
    c, channel = case("linear", m=60, n=30, count=2), Gaussian(fault_rate=0.1)
    examples = draw_signals(seeded(0), 200, 8, 0.5)

    def results(y, A, examples):
        batch = RecoveryData(size=16, batch_size=2).draw("train", 0, channel)
        prior = priors.LowRankMixture.fit(examples, components=1, rank=2)
        x = UnrolledAMP(2, prior=prior, channel=Gaussian())(y, A[:, :8]).x
        return [each.cpu() for each in (batch.y, baselines.l1(y, A, 0.1), x)]

    wanted = results(c.y, c.A, examples)
    with gpu as device, torch.device(device):
        got = results(c.y.to(device), c.A.to(device), examples.to(device))
    assert_close(got, wanted, atol=1e-3, rtol=1e-2)


PRIORS = {
    "groups": lambda: priors.Groups(torch.arange(16) // 4),
    "grid": lambda: priors.Clustered((16,)),
    "fitted": lambda: priors.LowRankMixture.fit(draw_signals(seeded(0), 64, 16, 0.5)),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("device", DEVICES)
def test_autocast_does_not_reach_a_layer_or_a_prior(name, device):
    c, prior = case(m=48, n=16), PRIORS[name]().to(device)
    layer, r = torchamp.GAMPLayer(prior), c.x.to(device) + 0.1

    def results():
        var = torch.ones_like(r[:, :1])
        estimates = prior.update(r, var, prior.start(r, var))
        return layer(*layer.start(c.y, c.A.to(device))).x, prior.posterior(r, var, estimates)

    with torch.autocast(device):
        got = results()
    assert_close(got, results())


class TF32Convolutions(TorchFunctionMode):
    """Convolutions of factors that are rounded to ten bits, as cuDNN's are by default."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (conv1d, conv_transpose1d):
            args = [
                ((t.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(t.dtype) for t in args
            ]
        return func(*args, **(kwargs or {}))


def test_an_operator_that_convolves_in_tf32_converges(monkeypatch):
    def as_on_cuda(device, *kind):
        return products.reduced_precision(torch.device("cuda"), *kind)

    monkeypatch.setattr(_inspection, "reduced_precision", as_on_cuda)
    filters, x = torch.randn(3, 1, 63, generator=seeded(0)), draw_signals(seeded(1), 4, 64, 0.1)

    def forward(x):
        return conv1d(x[:, None], filters, padding=31).flatten(1)

    def adjoint(z):
        return conv_transpose1d(z.unflatten(1, (3, 64)), filters, padding=31)[:, 0]

    y = forward(x)
    with TF32Convolutions():
        A = from_functions(forward, adjoint, (192, 64))
        got = torchamp.recover(y, A, channel=Gaussian(), algorithm="gamp")
    assert (got.status == Status.CONVERGED).all()
    assert snr_db(got.x, x, unit_norm=False).min() > 45


def test_a_captured_pass_refuses_the_svd_of_a_matrix_that_has_changed():
    c, net = case(), UnrolledAMP(5, algorithm="gvamp")
    A = Matrix(c.A.clone())
    wanted = net(c.y, A)
    with mock.patch.object(_memory, "capturing", return_value=True):
        assert_close(net(c.y, A, check=False), wanted)
        A.entries.copy_(c.A.flip(0))
        got = net(c.y, A, check=False)
    assert (got.status == Status.DIVERGED).all()
    assert not got.x.any()
