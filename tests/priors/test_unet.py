"""The denoiser's architecture, and the two networks that are shipped with it."""

import numpy as np
import pytest
import pywt
import torch
from torch.testing import assert_close

import torchamp
from problems import measure
from solver.test_instruments import normal
from torchamp._checkpoint import locate
from torchamp._simulation import snr_db
from torchamp.channels import Gaussian
from torchamp.cli import main
from torchamp.layers._aligned import is_aligned
from torchamp.operators import Hadamard, Matrix, RandomTransform, Wavelet
from torchamp.priors import Clustered, UNet
from torchamp.priors._unet import _swap_colour_space
from torchamp.training import RecoveryData, _corpora


def picture(height, width):
    pixels = torch.tensor(pywt.data.camera(), dtype=torch.float32)[None, None]
    return torch.nn.functional.interpolate(pixels, (height, width), mode="area").flatten()


@pytest.mark.parametrize("shape", [(1, 13), (1, 1, 9), (3, 10, 7), (1, 5, 4, 3)])
def test_any_size_in_any_units(shape):
    module = UNet(len(shape) - 1, shape[0], (4, 6, 6), centred=True).double()
    r, sigma = normal(2, *shape).double(), torch.tensor([0.5, 2.0]).double()
    assert_close(module(1000 * r + 7, 1000 * sigma), 1000 * module(r, sigma) + 7)
    assert not torch.allclose(module(r, sigma), module(r, 2 * sigma))


def test_a_symmetric_one_treats_a_picture_and_its_opposite_alike():
    module, r, sigma = UNet(symmetric=True), normal(1, 1, 9, 12), torch.ones(1)
    for training in True, False:
        x, opposite = (module.train(training)(v, sigma) for v in (r, -r.flip(2, 3).mT))
        assert torch.allclose(opposite, -x.flip(2, 3).mT, atol=1e-5) != training


def test_the_colour_basis_is_orthonormal_and_starts_with_grey():
    basis = _swap_colour_space(torch.eye(3))
    assert_close(basis @ basis.T, torch.eye(3))
    assert_close(basis[:, 0], torch.full((3,), 3**-0.5))


@pytest.mark.parametrize("name", ["photographs", "digits"])
def test_shipped_files_are_small(name):
    assert locate(name, "checkpoints", ".safetensors").stat().st_size < 2e6


@pytest.mark.parametrize("kind", ["sign", "bins", "linear"])
@pytest.mark.parametrize("kept", [0, 1])
@torch.no_grad()
@pytest.mark.slow
def test_photographs_of_another_size_beat_wavelets(kind, kept):
    x, W = picture(40, 48), Wavelet((40, 48))
    A = RandomTransform(960, 1920)(torch.eye(1920)).T
    c = measure(A, x - (1 - kept) * x.mean(), kind)
    trained = torchamp.load("photographs", shape=(1, 40, 48), channel=c.channel)(c.y, A)
    plain = torchamp.recover(c.y, A @ W, channel=c.channel)
    assert c.snr(trained) > c.snr(plain._replace(x=W(plain.x))) + 2


@torch.no_grad()
def test_colour_gains_from_its_channels_together():
    grey = picture(32, 32) - 128
    x, A = torch.cat([grey, 0.8 * grey, 0.5 * grey + 20]), RandomTransform(1536, 3072)
    together, stacked = (
        snr_db(torchamp.load("photographs", shape=shape)(A(x) > 0, A).x, x)
        for shape in ((3, 32, 32), (1, 96, 32))
    )
    assert together > stacked + 2


@pytest.mark.skipif(not _corpora.are_installed(), reason="needs the extra `data`")
@torch.no_grad()
def test_ten_layers_match_recover_on_unseen_digits():
    c = measure(normal(200, 784), RecoveryData(signals="digits", held_out=64).test_signals(12))
    network = torchamp.load("digits")
    layers = c.snr(network(c.y, c.A)).mean()
    assert layers > 10
    assert layers > c.snr(torchamp.recover(c.y, c.A, prior=network.prior)).mean() - 0.2


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.slow
def test_a_camera_beats_its_zero_filled_inverse(binary):
    x, signed, W = picture(64, 64), Hadamard((64, 64), 1229), Wavelet((64, 64))
    A, channel = Hadamard((64, 64), 1229, binary=binary), Gaussian()
    y = A(x) + 30 * normal(1229)
    inverse = signed.H(2 * y - y[0] if binary else y) / 4096
    prior = torchamp.load("photographs").prior
    trained = torchamp.recover(y, A, prior=prior, channel=channel).x
    clustered = W(torchamp.recover(y, A @ W, prior=Clustered(W), channel=channel).x)
    assert max((trained - x).norm(), (clustered - x).norm()) < 0.89 * (inverse - x).norm()


def test_a_camera_finds_the_noise_in_the_patterns_that_its_denoiser_lets_through():
    x, A = picture(64, 64), Hadamard((64, 64), 1229)
    y = A(x) + 2000 * normal(1229)
    got = torchamp.recover(y, A, prior=torchamp.load("photographs").prior, channel=Gaussian())
    assert 0.7 < got.channel.noise_var / 2000**2 < 1.5
    assert (got.x - x).norm() < 0.8 * (A.H(y) / 4096 - x).norm()


def test_random_directions_are_not_aligned_with_a_denoiser():
    prior, x = torchamp.load("photographs").prior, picture(64, 64)
    dense = Matrix(normal(2, 300, 4096))
    for A in RandomTransform(1229, 4096), dense, Hadamard((64, 64), 1229):
        assert (is_aligned(prior, A, x, torch.ones(1)) == isinstance(A, Hadamard)).all()


def test_a_cameras_largest_values_are_not_taken_for_glitches(caplog):
    x, A = picture(32, 32), Hadamard((32, 32), 300)
    prior = torchamp.load("photographs", shape=(1, 32, 32)).prior
    with caplog.at_level("DEBUG", "torchamp"):
        torchamp.recover(A(x), A, prior=prior, channel=Gaussian())
    assert "Running" in caplog.text
    assert "Trying" not in caplog.text


def test_the_command_runs_a_shipped_network(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    c = measure(normal(300, 480), picture(20, 24), "linear")
    np.savez("lab.npz", A=c.A, y=c.y)
    command = "recover --matrix lab.npz:A --measurements lab.npz:y --output x.npy --unquantized"
    command = [*command.split(), "--checkpoint", "photographs"]
    assert main(command) == 1
    assert "--shape" in capsys.readouterr().err
    assert main([*command, "--shape", "20", "24"]) == 0
    assert snr_db(torch.tensor(np.load("x.npy")).flatten(), c.x, unit_norm=False) > 20
