"""The options of `torchamp recover` that say what is known of the signal and the noise."""

import numpy as np
import pytest
import torch

import torchamp
from torchamp import cli
from torchamp.channels import Gaussian
from torchamp.priors import NonNegative, Smooth, Symbols


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    A, sigma = rng.normal(size=(80, 12)), 10 ** rng.uniform(-2, 0, (3, 80))
    y = (rng.random((3, 12)) < 0.4) @ A.T + sigma * rng.normal(size=(3, 80))
    for name, array in {"A": A, "y": y.T, "sigma": sigma.T, "short": A[:9]}.items():
        np.save(name, array)
    return y, A, sigma


def run(options):
    files = "--matrix A.npy --measurements y.npy --output x.npz --unquantized"
    return cli.main(["recover", *files.split(), *options.split()])


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("--prior non-negative", {"prior": NonNegative()}),
        ("--prior smooth --shape 3 4", {"prior": Smooth((3, 4))}),
        ("--symbols -1 0 1", {"prior": Symbols([-1, 0, 1])}),
        ("--offset 0.5 --fixed offset", {"channel": Gaussian(offset=0.5, fixed=True)}),
        ("--pool", {"pool": True}),
    ],
)
def test_an_option_means_what_the_argument_does(data, options, arguments):
    y, A, sigma = data
    assert run(f"{options} --sigma sigma.npy") == 0
    wanted = torchamp.recover(y, A, sigma=sigma, **{"channel": Gaussian()} | arguments)
    with np.load("x.npz") as written:
        torch.testing.assert_close(torch.tensor(written["x"].reshape(12, 3).T), wanted.x)
        assert ("probabilities" in written) == ("symbols" in options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--sigma y.npy", "positive and finite"),
        ("--sigma A.npy", "shape of the measurements"),
        ("--covariates short.npy", "each of the 80 measurements"),
        ("--tries 0", "--tries must be"),
        ("--prior smooth --basis cosine", "Leave out --basis"),
    ],
)
def test_mistakes_are_named(data, options, message, capsys):
    assert run(options) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("columns", [slice(1), slice(3)])
@pytest.mark.parametrize("header", ["", "time,square,hum"])
@pytest.mark.slow
def test_covariates_come_from_a_table_whose_first_column_is_a_trend(data, columns, header):
    (y, A, _), time = data, np.arange(80.0)
    C = np.c_[time, time**2 / 80, np.sin(time)][:, columns]
    np.savetxt("C.csv", C, delimiter=",", header=",".join(header.split(",")[columns]), comments="")
    assert run("--covariates C.csv --tries 3") == 0
    wanted = torchamp.recover(y, A, channel=Gaussian(), covariates=C, tries=3)
    with np.load("x.npz") as written:
        np.testing.assert_allclose(written["x"].T, wanted.x)
        np.testing.assert_allclose(written["coefficients"].T, wanted.channel.coefficients)
