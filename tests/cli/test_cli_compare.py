"""`torchamp compare` gives the table of `torchamp.compare`."""

import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import torchamp
from problems import case
from torchamp import UnrolledAMP, baselines
from torchamp.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The rows of the table that the command writes, or its complaint."""
    monkeypatch.chdir(tmp_path)

    def run(options, code=0, **arrays):
        for name, array in arrays.items():
            np.save(f"{name}.npy", array)
        words = f"compare --matrix A.npy --measurements y.npy --output t.csv {options}".split()
        result, printed = main(words), capsys.readouterr()
        assert result == code, printed.err
        if code:
            return printed.err
        assert "Method" in printed.out
        return list(csv.DictReader(Path("t.csv").read_text().splitlines()))

    return run


@pytest.mark.parametrize("turn", [lambda v: v, lambda v: v.T], ids=["rows", "columns"])
@pytest.mark.parametrize("count", [5, 24])  # as many signals as entries, so that both layouts fit
def test_with_the_true_signals(run, turn, count):
    c = case(m=96, n=24, count=count)
    options = "--signals x.npy --methods built-in gaussian biht recover --plot t.png"
    rows = run(options, A=c.A, y=turn(c.y), x=turn(c.x))
    methods = {
        "built-in": UnrolledAMP(10, damping=0.8, prior=(net := torchamp.load("gaussian")).prior),
        "gaussian": net,
        "biht": partial(baselines.biht, sparsity=2),
        "recover": torchamp.recover,
    }
    for row, wanted in zip(rows, torchamp.compare(methods, c.y, c.A, c.x).values(), strict=True):
        assert float(row["snr_db"]) == pytest.approx(wanted.snr_db, abs=0.01)
    assert Path("t.png").stat().st_size > 1000


def test_a_network_brings_its_channel_and_needs_no_signals(run):
    c = case("bins", m=96, n=24)
    torchamp.save(net := UnrolledAMP(3, channel=c.channel), "net.safetensors")
    rows = run("--methods recover net.safetensors --hidden 0.2 --seed 3", A=c.A, y=c.y)
    wanted = torchamp.compare({0: torchamp.recover, 1: net}, c.y, c.A, hidden=0.2, seed=3)[1]
    assert float(rows[1]["gain_db"]) == pytest.approx(wanted.gain_db, abs=1e-3)
    assert rows[1]["snr_db"] == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods recover omp", "Add --sparsity"),
        ("--methods built-in recover", "use recover instead"),
        ("--methods gaussian --unquantized", "Leave them out"),
        ("--methods recover --signals A.npy", "for each of the 8"),
        ("--methods recover --plot t.txt", ".png"),
        ("--methods nowhere:nothing", "Cannot import"),
    ],
)
def test_bad_options(run, options, message):
    c = case(m=96, n=24)
    assert message in run(options, code=1, A=c.A, y=c.y)
