import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from matplotlib.image import imread
from torch.testing import assert_close

from torchamp._simulation import seeded

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


@pytest.fixture(scope="module")
def mimo():
    return example("mimo")


def test_photograph(tmp_path, capsys):
    options = ["--side", "64", "--ratio", "8", "--output", str(tmp_path / "picture.png")]
    example("photograph").main(options + ["--memory"] * (sys.platform != "win32"))
    printed = capsys.readouterr().out
    plain, thresholded, amp = (float(part.split()[0]) for part in printed.split("SNR")[1:])
    assert amp > thresholded + 2 > plain + 2
    assert imread(tmp_path / "picture.png").std() > 0.1


def test_camera_and_scanner(capsys):
    with torch.random.fork_rng():
        example("camera_and_scanner").main(["--side", "32"])
    lines = capsys.readouterr().out.splitlines()
    snrs = [[float(part.split()[-1]) for part in line.split(" dB")[:2]] for line in lines]
    assert [ours > zero_filled - 1.5 > 8 for ours, zero_filled in snrs] == [True] * 3


def test_mimo(mimo, tmp_path):
    with torch.random.fork_rng():  # Sionna seeds torch
        pytest.importorskip("sionna.phy")
        options = ["--antennas", "16", "--snrs", "0", "--trials", "2", "--training", "300"]
        errors = mimo.main([*options, "--output", str(tmp_path / "picture.png")])
    for error in errors.values():
        assert error["torchamp"][0] < error["LMMSE, known power"][0] - 2
        assert error["torchamp, fitted"][0] < error["torchamp"][0] - 1
        assert error["LMMSE, known covariance"] < error["LMMSE, known power"]
        assert error["LMMSE, known power"] < error["least squares"]
    assert errors[3]["torchamp"] < errors[2]["torchamp"] < errors[1]["torchamp"]
    assert imread(tmp_path / "picture.png").std() > 0.1


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_mimo_baseline_is_the_textbook_bussgang_lmmse(mimo, bits):
    generator, antennas, noise_var = seeded("mimo"), 2, 0.5
    size = antennas * mimo.TAPS
    roots = torch.randn(mimo.USERS, size, size, dtype=torch.complex64, generator=generator)
    white = torch.randn(2000, mimo.USERS, size, 1, dtype=torch.complex64, generator=generator)
    H = (roots @ white).reshape(-1, mimo.USERS, antennas, mimo.TAPS).transpose(1, 2)
    H = H / (H.abs().square().mean() * mimo.USERS * mimo.TAPS).sqrt()
    receiver = mimo.Receiver(bits, noise_var)
    Y = receiver.measure(H, generator)

    # The gain and the distortion are measured, and the whole covariance of y is inverted.
    A = torch.kron(torch.eye(antennas), receiver.S.T.contiguous())
    h, y = H.flatten(1), receiver.step * (Y - Y.mean()).flatten(1)
    z = h @ A.T
    gain = (y * z.conj()).mean().real / z.abs().square().mean()
    rest = (y - gain * z).abs().square().mean()
    user = torch.arange(h.shape[1]) // mimo.TAPS % mimo.USERS
    C = h.T @ h.conj() / len(h) * (user[:, None] == user)
    expected = (
        gain * C @ A.mH @ torch.linalg.solve(gain**2 * A @ C @ A.mH + rest * torch.eye(len(A)), y.T)
    )

    estimate = receiver.lmmse(Y, *mimo.covariance(H)).flatten(1)
    assert_close(
        (estimate - expected.T).norm() / expected.norm(), torch.tensor(0.0), atol=0.02, rtol=0
    )
