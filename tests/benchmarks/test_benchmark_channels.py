"""A network of any channel enters the benchmarks, beside built-in estimation."""

import csv

import pytest

import torchamp
from torchamp.channels import Gaussian, Quantized
from torchamp.cli import main

MINE = "mine (checkpoint)"


def rows_of(command, channel, folder):
    torchamp.save(
        torchamp.UnrolledAMP(10, channel=channel, damping=0.9), folder / "mine.safetensors"
    )
    files = ["--output", str(folder), "--checkpoints", str(folder / "mine.safetensors")]
    assert main(["benchmark", *command.split(), "--quick", *files]) == 0
    return list(csv.DictReader((folder / f"{command.split()[0]}.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    ("command", "signs", "reference"),
    [
        ("paper --fractions 0.1 --noise-vars 0 --ratios 2 --methods amp-pe", "amp-pe", "recover"),
        pytest.param("converters --rates 0", "recover", "recover", marks=pytest.mark.slow),
        pytest.param(
            "learned --families gaussian --size 64", "default", "built-in", marks=pytest.mark.slow
        ),
    ],
)
def test_three_bits_beat_signs(command, signs, reference, tmp_path):
    rows = rows_of(command, Quantized.uniform(3, 0.12), tmp_path)
    snr = {row["method"]: float(row["snr_db"]) for row in rows}  # of the last setting
    assert snr[MINE] == pytest.approx(snr[f"{reference}, with the channel of {MINE}"], abs=1)
    assert snr[MINE] > snr[signs] + 2


@pytest.mark.parametrize(
    ("channel", "trials"), [(Quantized.uniform(3, 100), "few bits"), (Gaussian(), "analogue")]
)
def test_a_network_meets_the_instruments_of_its_kind(channel, trials, tmp_path):
    rows = rows_of("instruments --kinds gaussian", channel, tmp_path)
    (row,) = [row for row in rows if row[MINE]]
    assert row["channel"] == trials
    assert float(row[MINE]) > float(row["pinv_db"])
