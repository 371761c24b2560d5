"""The speed benchmark's counters and report. No test here depends on a time."""

import csv

import pytest
import torch

import torchamp
from problems import case
from torchamp.benchmarks.speed._census import Census
from torchamp.cli import main


def test_the_census_counts_what_was_asked():
    given = torch.ones(1000)
    with Census() as census:
        first = given + 1
        second = first.view(10, 100) * 2
        del first, second
        (given * 3).sum().item()
    assert (census.kernels, census.waits, census.peak_bytes) == (5, 1, 8000)


@pytest.mark.parametrize(
    "wait",
    [
        torch.Tensor.tolist,
        torch.Tensor.numpy,
        torch.Tensor.cpu,
        torch.Tensor.unique,
        lambda x: x[x > 0],
        lambda x: x.index_put_((x > 0,), x + 1),
        lambda x: x.masked_select(x > 0),
        lambda x: bool(x.any()),
    ],
)
def test_the_census_counts_every_kind_of_wait(wait):
    with Census() as census:
        wait(torch.ones(3)[torch.arange(3)])
    assert census.waits == 1


def test_more_layers_wait_no_more_often():
    y, A, *_ = case()
    waits = []
    for depth in 1, 6:
        with Census() as census:
            torchamp.UnrolledAMP(depth)(y, A)
        waits.append(census.waits)
    assert waits[0] == waits[1]


@pytest.mark.slow
def test_the_report(tmp_path):
    sizes = ["--size", "40", "--batch-size", "8"]
    assert main(["benchmark", "speed", "--quick", "--output", str(tmp_path), *sizes]) == 0
    with (tmp_path / "speed.csv").open() as file:
        rows = {(row["part"], row["name"]): row for row in csv.DictReader(file)}
    assert rows["iteration", "eager"]["waits"] == "1"
    assert next(iter(rows)) == ("calls", "default call, batch")
    snr = {name: float(row["snr_db"]) for (part, name), row in rows.items() if part == "peers"}
    assert snr["signs, one signal: torchamp"] > snr["signs, one signal: scikit-learn"]
    assert min(snr["analogue, batch: torchamp"], snr["analogue, batch: celer"]) > 8
    step = rows["training", "exact gradient, small"]
    assert 0 < float(step["arrays"]) < float(step["torch_arrays"])
    stream = rows["streams", "analogue at 20 dB"]
    assert float(stream["warm"]) < float(stream["cold"])
    assert "many small signals | 128 | 64 × 16 | 20 |" in (tmp_path / "speed.md").read_text()
    assert "| eager, one signal | 1 |" in (tmp_path / "speed.md").read_text()
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_sizes_beyond_all_memory_get_a_message(tmp_path, capsys):
    assert main(["benchmark", "speed", "--output", str(tmp_path), "--size", "100000000"]) == 1
    assert "out of memory" in capsys.readouterr().err
