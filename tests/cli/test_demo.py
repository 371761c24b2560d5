import re

import numpy as np
import pytest
import pywt.data
import torch
from matplotlib.image import imread

from torchamp.cli import main
from torchamp.cli._demo_trial import run_trial


def test_demo_beats_its_baselines_and_draws(tmp_path, capsys, monkeypatch):
    small = pywt.data.camera()[::4, ::4]
    monkeypatch.setattr(pywt.data, "camera", lambda: small)
    assert main(["demo", "--output", str(tmp_path / "new" / "folder")]) == 0
    printed = capsys.readouterr().out
    assert "128 x 128 samples from 65,536 bits" in printed
    assert "128 x 128 samples from 4,096 bits" in printed
    snrs = np.array(re.findall(r"SNR +(\S+) dB", printed), dtype=float).reshape(3, 3)
    assert (np.diff(snrs) > 1).all()
    assert imread(tmp_path / "new" / "folder" / "demo.png").std() > 0.1


def test_printed_snr_is_that_of_the_drawn_signal():
    ecg = pywt.data.ecg()
    for signal, snr_db, _ in run_trial("ECG", ecg).estimates.values():
        assert snr_db == pytest.approx(
            10 * np.log10(ecg.var() / np.mean((signal.numpy() - ecg) ** 2)), abs=0.01
        )


def test_back_projection_follows_bussgang():
    # Signs are √(2/π) times the measurement plus distortion, of which the projection keeps N/M.
    share = 2 / np.pi / 1.01
    cosine = (1 + (1 - share) / share / 4) ** -0.5
    trial = run_trial("Photograph", pywt.data.camera()[::4, ::4])
    expected = -10 * np.log10(2 - 2 * cosine)
    assert trial.estimates["back-projection"].snr_db == pytest.approx(expected, abs=0.2)


def test_seed_decides_the_trial():
    a, b, c = (run_trial("ECG", pywt.data.ecg(), seed=s).estimates["torchamp"] for s in (1, 1, 2))
    assert torch.equal(a.signal, b.signal)
    assert a.snr_db != c.snr_db


def test_output_must_be_a_directory(tmp_path, capsys):
    (file := tmp_path / "taken").touch()
    assert main(["demo", "--output", str(file)]) == 1
    assert "Give --output a directory" in capsys.readouterr().err
