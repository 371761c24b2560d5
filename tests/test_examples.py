import os
import re
import runpy
import subprocess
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


def drawn(name, folder, **options):
    """What a short example returns, once it has drawn its picture."""
    with torch.random.fork_rng():
        result = example(name).main(folder / "picture.png", **options)
    assert imread(folder / "picture.png").std() > 0.05
    return result


@pytest.mark.slow
def test_camera(tmp_path):
    snrs = drawn("camera", tmp_path, side=32)
    for (sensor, method), snr in snrs.items():
        assert snr > snrs[sensor, "zero-filled"] + (0.5 if method == "trained" else -1.5) > 8


def test_comparator(tmp_path):
    snrs = drawn("comparator", tmp_path)
    assert snrs["default"] > snrs["ideal=True"] + 6


def test_deconvolution(tmp_path):
    assert drawn("deconvolution", tmp_path) > 20


def test_declipping(tmp_path):
    snrs = drawn("declipping", tmp_path)
    assert snrs["saturated codes"] > max(snrs["masked"] + 40, snrs["consistent IHT"] - 3)


def test_sigma_delta(tmp_path):
    snrs = drawn("sigma_delta", tmp_path)
    assert snrs["running sums"] > snrs["low-pass filter"] + 8 > snrs["bits as signs"] + 16


def test_symbols(tmp_path):
    rates = drawn("symbols", tmp_path, snrs=(12,), blocks=150)
    for bits in 1, 2:
        assert rates[bits][0]["torchamp"] < 0.6 * rates[bits][0]["Bussgang LMMSE"]
    assert rates[3][0]["torchamp"] < 0.005


@pytest.mark.slow
def test_variants(tmp_path):
    with torch.random.fork_rng():
        scores = example("variants").main(50, tmp_path)
    assert all(after > before + 1.5 for before, after in scores.values())


@pytest.mark.slow
def test_learn_thresholds():
    with torch.random.fork_rng():
        before, after = example("learn_thresholds").main(120)
    assert after < before - 6


@pytest.mark.slow
def test_learn_edges():
    with torch.random.fork_rng():
        uniform, learned = example("learn_edges").main(200)
    assert learned > uniform + 0.3


@pytest.mark.slow
def test_learned_vamp(tmp_path):
    with torch.random.fork_rng():
        table = example("learned_vamp").main(300, tmp_path / "net.safetensors")
    assert table["learned VAMP"].snr_db > table["untrained"].snr_db + 1


@pytest.mark.slow
def test_oamp_net(tmp_path):
    with torch.random.fork_rng():
        rates = example("oamp_net").main(300, tmp_path / "net.safetensors")
    assert rates["OAMP-Net2"] < 0.92 * rates["GVAMP"]


@pytest.mark.slow
def test_coded_link():
    pytest.importorskip("sionna")
    with torch.random.fork_rng():
        first, *_, last = example("coded_link").main(50, 3)
    assert last < first / 2


@pytest.mark.slow
def test_block_sampling():
    with torch.random.fork_rng():
        psnrs = example("block_sampling").main(40)
    assert psnrs["learned"] > psnrs["random"] + 2


@pytest.mark.slow
def test_directions(tmp_path):
    found, true = drawn("directions", tmp_path)
    assert found == true


@pytest.mark.slow
def test_own_signals(tmp_path):
    snrs = drawn("own_signals", tmp_path, steps=150)
    assert min(snrs["fitted"], snrs["trained"]) > snrs["built-in"] + 2


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_sharded():
    launch = "-m torch.distributed.run --nproc-per-node 2 --rdzv-backend c10d"
    sizes = "--rows 2000 --columns 500"
    printed = subprocess.check_output(
        [
            sys.executable,
            *launch.split(),
            "--rdzv-endpoint",
            "127.0.0.1:0",
            "--local-addr",
            "127.0.0.1",
            EXAMPLES / "sharded.py",
            *sizes.split(),
        ],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""},
        text=True,
    )
    assert printed.count("exchanges 10,000 bytes") == 2
    assert min(map(float, re.findall(r"(\S+) dB", printed))) > 25


@pytest.mark.slow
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
