import csv

import pytest

import torchamp
from torchamp.benchmarks._harness import Options
from torchamp.benchmarks.learned import _run
from torchamp.benchmarks.learned._problems import UNSHIFTED, Experiment
from torchamp.benchmarks.learned._report import METHODS
from torchamp.cli import main


@pytest.mark.slow
def test_the_command_measures_every_method_and_resumes(tmp_path, monkeypatch):
    torchamp.save(torchamp.UnrolledAMP(4), mine := tmp_path / "mine.safetensors")
    options = "benchmark learned --quick --families ill-conditioned --size 64"
    command = [*options.split(), "--output", str(tmp_path), "--checkpoints", str(mine)]
    assert main(command) == 0
    table = (tmp_path / "learned.csv").read_text()
    rows = [row for row in csv.DictReader(table.splitlines()) if row["shift"] == UNSHIFTED]
    snr = {(row["method"], int(row["layers"])): float(row["snr_db"]) for row in rows}
    assert len(snr) == 10 * len(METHODS) + 4
    assert snr["gvamp", 10] > snr["learned", 10] > snr["tuned", 10] > snr["default", 10]
    assert snr["mine (checkpoint)", 4] == snr["default", 4]
    assert "| 30% non-zero |" in (tmp_path / "learned.md").read_text(encoding="utf-8")
    assert (tmp_path / "learned.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(_run, "_score", None)
    assert main(command) == 0
    assert (tmp_path / "learned.csv").read_text() == table
    assert main([*command, "--ratio", "2"]) == 1


def test_real_signals_show_the_gain_and_the_loss_of_examples(tmp_path):
    pytest.importorskip("mlxtend")
    assert main(f"benchmark learned --quick --families digits --output {tmp_path}".split()) == 0
    rows = csv.DictReader((tmp_path / "priors.csv").read_text(encoding="utf-8").splitlines())
    snr = {(row["shift"], row["method"]): float(row["snr_db"]) for row in rows}
    assert snr[UNSHIFTED, "Trained"] > snr[UNSHIFTED, "Fitted"] > snr[UNSHIFTED, "Built-in"]
    assert snr["Points of light", "Trained"] < snr["Points of light", "Built-in"]


def test_each_shift_changes_one_thing():
    base, *shifted = Experiment().shifts("correlated", quick=False).values()
    changed = [{name for name in base if s[name] != base[name]} - {"level"} for s in shifted]
    assert all(len(names) == 1 for names in changed)
    assert set.union(*changed) == base.keys() - {"level"}


def test_tuning_sees_none_of_the_scored_problems(tmp_path):
    setting = Experiment(size=16).setting("gaussian")
    problems = [_run._draw(setting, s, 2, Options(tmp_path)) for s in ("train", "test")]
    assert len({float(A[0, 0]) for split in problems for _, A, _ in split}) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--families sparse", "--families takes gaussian"),
        ("--matrices 1", "2 or more"),
        ("--matrix ill-conditioned", "level of 1 or more"),
        ("--checkpoints analogue.safetensors", "torchamp test"),
    ],
)
def test_bad_settings_are_explained(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    analogue = torchamp.UnrolledAMP(2, channel=torchamp.channels.Gaussian())
    torchamp.save(analogue, "analogue.safetensors")
    assert main(["benchmark", "learned", *options.split()]) == 1
    assert message in capsys.readouterr().err
