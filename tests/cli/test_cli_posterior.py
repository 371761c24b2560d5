"""What `torchamp recover` writes of the posterior, and a diffusion model as its prior."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import torchamp
from diffusion import saved
from torchamp import cli
from torchamp.channels import Gaussian
from torchamp.operators import Wavelet
from torchamp.priors import Diffusion

RANDOM = np.random.default_rng(0)
A, X = RANDOM.normal(size=(120, 64)), RANDOM.normal(size=(2, 64)) * (np.arange(64) % 13 == 0)
NOISE = 0.05 * RANDOM.normal(size=(2, 120))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A", A)
    np.save("y", (X @ A.T + NOISE).T)


def run(options):
    files = "--matrix A.npy --measurements y.npy --output x.npy --unquantized"
    return cli.main(["recover", *files.split(), *options.split()])


def test_the_inclusion_is_laid_out_as_the_signals_are():
    assert run("--inclusion p.csv") == 0
    assert np.array_equal(np.loadtxt("p.csv", delimiter=",").T > 0.9, X != 0)


def test_the_error_map_is_in_the_pictures_own_pixels():
    basis = Wavelet((8, 8), "haar").to(torch.float64)
    pictures = basis(torch.tensor(X)).numpy()
    np.save("y", pictures @ A.T + NOISE)
    assert run("--shape 8 8 --basis haar --error-map e.tif") == 0
    deviations, errors = tifffile.imread("e.tif"), np.load("x.npy") - pictures.reshape(2, 8, 8)
    assert deviations.shape == errors.shape
    assert deviations.max() > 1.5 * deviations.min()
    assert 0.3 < np.mean((errors / deviations) ** 2) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--inclusion x.npy", "--inclusion and --output name the same file"),
        ("--error-map y.npy", "would overwrite the input"),
        ("--error-map e.png", "needs a picture's sides"),
        ("--inclusion p.npy --checkpoint gaussian", "has no posterior"),
        ("--inclusion p.npy --prior smooth", "Use --error-map instead"),
        ("--prior owner/model", "Give its sides"),
    ],
)
def test_what_cannot_be_written_is_explained(options, message, capsys):
    assert run(options) == 1
    assert message in capsys.readouterr().err
    assert not Path("x.npy").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_the_prior_may_be_a_diffusion_model():
    prior = Diffusion.from_pretrained(saved("model"), (8, 8), white=4)
    assert run("--prior model --shape 8 8 --white 4 --max-iterations 3 --tries 1") in (0, 3)
    y = np.load("y.npy").T
    wanted = torchamp.recover(y, A, prior=prior, channel=Gaussian(), max_iterations=3, tries=1)
    assert np.allclose(np.load("x.npy").reshape(64, 2).T, wanted.x, atol=1e-4)
