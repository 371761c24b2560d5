import csv
import math

import pytest
import torch

import torchamp
from torchamp.benchmarks._harness import Options
from torchamp.benchmarks._report import summarise
from torchamp.benchmarks.paper._problems import Cell, Experiment
from torchamp.benchmarks.paper._report import METHODS, _leads
from torchamp.benchmarks.paper._run import run_paper
from torchamp.cli import main


def small(**changes):
    grid = {"fractions": (0.1,), "noise_vars": (0.0,), "ratios": (4,)}
    return Experiment(**{"size": 100, "trials": 6, "trials_per_matrix": 4} | grid | changes)


def read(folder):
    return list(csv.DictReader((folder / "paper.csv").read_text().splitlines()))


def snrs(folder):
    return {row["method"]: float(row["snr_db"]) for row in read(folder)}


def test_back_projection_follows_its_theory(tmp_path):
    """For a dense signal, cos² = 1 / (1 + N / (ρM)) with ρ = (2/π)·var(z) / (var(z) + γw)."""
    experiment = small(size=200, trials=60, fractions=(1,), noise_vars=(0, 0.1), ratios=(2, 8))
    run_paper(Options(tmp_path), experiment, ["back-projection"])
    assert len(read(tmp_path)) == 4
    for row in read(tmp_path):
        ratio, noise_var = float(row["ratio"]), float(row["noise_var"])
        rho = 2 / math.pi / (1 + ratio * noise_var)
        cosine = (1 + 1 / (rho * ratio)) ** -0.5
        assert float(row["snr_db"]) == pytest.approx(-10 * math.log10(2 - 2 * cosine), abs=0.25)


def test_the_command_measures_every_method(tmp_path, capsys):
    arguments = "--size 200 --trials 6 --fractions 0.1 --noise-vars 0 --ratios 4"
    main(["benchmark", "paper", "--output", str(tmp_path), *arguments.split()])
    snr = snrs(tmp_path)
    assert list(snr) == list(METHODS)
    assert snr["amp-pe"] > snr["l1"] > snr["back-projection"]
    assert snr["state-evolution"] == pytest.approx(snr["amp-oracle"], abs=3)
    assert "6 trials share a matrix" in (tmp_path / "paper.md").read_text(encoding="utf-8")
    assert "paper.png" in capsys.readouterr().out


def test_methods_can_be_added_to_a_folder_later(tmp_path):
    run_paper(Options(tmp_path / "once"), small(), ["omp", "l1"])
    run_paper(Options(tmp_path / "twice"), small(), ["l1"])
    run_paper(Options(tmp_path / "twice"), small(), ["omp"])
    assert snrs(tmp_path / "once") == snrs(tmp_path / "twice")
    with pytest.raises(ValueError, match="size was 100 and is now 50"):
        run_paper(Options(tmp_path / "once"), small(size=50), ["omp"])


def test_a_checkpoint_is_measured_and_may_not_change(tmp_path):
    path = tmp_path / "mine.safetensors"
    torchamp.save(torchamp.UnrolledAMP(8), path)
    run_paper(Options(tmp_path), small(), ["back-projection"], [str(path)])
    assert snrs(tmp_path)["mine (checkpoint)"] > snrs(tmp_path)["back-projection"]
    torchamp.save(torchamp.UnrolledAMP(8, damping=0.5), path)
    with pytest.raises(ValueError, match=r"mine \(checkpoint\) was"):
        run_paper(Options(tmp_path), small(), ["back-projection"], [str(path)])


def test_tuning_sees_none_of_the_scored_problems(tmp_path):
    cell, options = Cell(0.1, 0.0, 4.0), Options(tmp_path)
    batches = [*small().scored(cell, options), small().tuning(cell, options)]
    assert [len(batch.x) for batch in batches] == [4, 2, 25]
    assert len(torch.cat([batch.x for batch in batches]).unique(dim=0)) == 31
    assert len(torch.stack([batch.A for batch in batches]).unique(dim=0)) == 3


def test_leads_are_paired_by_problem():
    leads = {1: (0.9, 1.0, 1.1), 2: (-1.0, 0.5, 2.0), 3: (-2.1, -2.0, -1.9)}
    rows = [
        Cell(0.1, 0, ratio)._asdict() | {"method": method, "snr_db": 10 * trial + share * lead}
        for ratio in leads
        for trial, lead in enumerate(leads[ratio])
        for method, share in [("amp-pe", 1), ("biht", 0)]
    ]
    (row,) = _leads(summarise(rows, *Cell._fields, rival="amp-pe"))
    assert list(row.values()) == ["BIHT", "0", 1, 1, 1, "-2.00", "+0.50", "+1.00"]


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"trials": 1}, "omp", "--trials must be 2 or more"),
        ({"fractions": (10,)}, "omp", "--fractions"),
        ({"noise_vars": (math.nan,)}, "omp", "--noise-vars"),
        ({"ratios": (0,)}, "omp", "--ratios"),
        ({"matrix": "ill-conditioned"}, "omp", "level of 1 or more"),
        ({"matrix": "zero-one"}, "state-evolution", "for zero-one matrices"),
        ({}, "lasso", "Choose from: amp-pe"),
    ],
)
def test_bad_settings_are_explained(tmp_path, changes, method, message):
    with pytest.raises(ValueError, match=message):
        run_paper(Options(tmp_path), small(**changes), [method])
