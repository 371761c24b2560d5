"""deepinv itself. `make test-newest` installs it; elsewhere these tests are skipped."""

import pytest
import pywt
import torch
from torch.testing import assert_close

import torchamp
from torchamp._simulation import snr_db
from torchamp.channels import Gaussian, OneBit
from torchamp.operators import Wavelet, as_operator
from torchamp.priors import Denoiser

deepinv = pytest.importorskip("deepinv")

SHAPE = 1, 16, 16
PHYSICS = {
    "Inpainting": lambda P: P(SHAPE, mask=0.6),
    "SinglePixelCamera": lambda P: P(150, SHAPE),
    "Downsampling": lambda P: P(SHAPE, filter="gaussian", factor=2),
    "BlurFFT": lambda P: P(SHAPE, filter=torch.rand(1, 1, 3, 3)),
    "MRI": lambda P: P(mask=torch.rand(16, 16).round(), img_size=(2, 16, 16)),
    "MultiCoilMRI": lambda P: P(
        mask=torch.rand(1, 1, 16, 16).round(),
        coil_maps=torch.randn(1, 3, 16, 16, dtype=torch.complex64),
        img_size=(2, 16, 16),
    ),
    "CompressedSensing": lambda P: P(40, (1, 4, 4), dtype=torch.complex64),
}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def physics(name):
    return PHYSICS[name](getattr(deepinv.physics, name))


@pytest.mark.parametrize("name", PHYSICS)
def test_the_products_are_deepinvs(name):
    A = as_operator(theirs := physics(name))
    assert A.dtype == (torch.complex64 if name == "CompressedSensing" else torch.float32)
    x = torch.randn(2, *(theirs.img_size or theirs.imsize), dtype=A.dtype)
    assert_close(A(x.flatten(1)), theirs.A(x).flatten(1))
    assert_close(A.H(theirs.A(x).flatten(1)), theirs.A_adjoint(theirs.A(x)).flatten(1))


@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.parametrize("name", ["Inpainting", "SinglePixelCamera", "MultiCoilMRI"])
@pytest.mark.parametrize("channel", [OneBit(), Gaussian()], ids=str)
def test_zeros_that_fill_an_array_are_no_measurements(name, channel):
    A = as_operator(physics(name))
    A = A @ Wavelet(A.shape[1])
    x = torch.randn(4, A.shape[1]) * (torch.rand(4, A.shape[1]) < 0.05)
    entries = A(torch.eye(A.shape[1])).T
    live, z = entries.any(-1), A(x)
    y = channel.measure(z + 0.02 * z.std() * torch.randn_like(z)) * live
    network = torchamp.UnrolledAMP(10, channel=channel, algorithm="gvamp", damping=0.7)
    for solve in network, lambda y, A: torchamp.recover(y, A, channel=channel):
        got, wanted = (
            snr_db(s.x, x).mean() for s in (solve(y, A), solve(y[:, live], entries[live]))
        )
        assert got > wanted - 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TVDenoiser", {"n_it_max": 50}),
        ("TGVDenoiser", {"n_it_max": 50}),
        ("WaveletDenoiser", {"wv": "haar", "level": 3}),
    ],
)
def test_denoisers_get_the_noise_level_and_keep_no_state(name, options):
    def build():
        return getattr(deepinv.models, name)(**options)

    prior, r, sigma = (
        Denoiser(build(), (1, 32, 32)),
        torch.randn(2, 1, 32, 32),
        torch.tensor([0.3, 2]),
    )
    prior.denoise(-r, sigma)
    assert_close(prior.denoise(r, sigma), build()(r, sigma))

    x = torch.tensor(pywt.data.camera()).float().view(32, 16, 32, 16).mean((1, 3)).flatten()
    x, A = x - x.mean(), torch.randn(2048, 1024)
    y = (A @ x).sign()
    assert snr_db(torchamp.recover(y, A, prior=prior).x, x) > snr_db(y @ A, x) + 4
