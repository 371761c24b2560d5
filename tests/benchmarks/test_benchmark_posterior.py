import csv

import pytest

from torchamp.benchmarks._harness import Options
from torchamp.benchmarks.posterior._calibration import calibration
from torchamp.benchmarks.posterior._choice import choice
from torchamp.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")]


def test_the_command_reports_every_part(tmp_path):
    assert main(f"benchmark posterior --quick --output {tmp_path}".split()) == 0
    rows = list(csv.DictReader((tmp_path / "posterior.csv").read_text("utf-8").splitlines()))
    assert [row["part"] for row in rows] == ["calibration"] * 6 + ["cost"] * 2 + ["choice"] * 2
    assert "| Comparator | sparse" in (tmp_path / "posterior.md").read_text("utf-8")


@pytest.mark.parametrize("matrix", ["random", "correlated", "blur"])
@pytest.mark.parametrize("channel", ["analogue", "signs"])
def test_the_intervals_cover_and_few_calls_are_false(matrix, channel, tmp_path):
    (row,) = calibration(Options(tmp_path, seed=5), matrix, channel, 0)
    assert row["all entries 0.95"] > 0.94
    assert row["non-zero entries 0.95"] > 0.8  # of 160, whose share scatters by 3%
    assert 0.85 < row["W·x 0.95"] < 0.99
    assert row["present 5"] >= 0.93 * row["entries 5"]


@pytest.mark.parametrize("name", ["ECG from signs", "Chord, gaps of 8"])
def test_the_score_picks_a_model_near_the_best(name, tmp_path):
    rows = list(choice(Options(tmp_path, seed=5), name, 0))
    chosen, snrs = max(rows, key=lambda row: row["score_db"]), [row["snr_db"] for row in rows]
    assert chosen["snr_db"] > max(snrs) - 1 > min(snrs) + 5
