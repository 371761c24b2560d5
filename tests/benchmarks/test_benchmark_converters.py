import csv

import pytest

from torchamp.cli import main


def test_the_command_puts_the_rivals_beside_recover(tmp_path):
    assert main(f"benchmark converters --quick --rates 0.05 --output {tmp_path}".split()) == 0
    rows = csv.DictReader((tmp_path / "converters.csv").read_text().splitlines())
    cells = {row["method"]: row for row in rows if row["fraction"] == "0.02"}
    snr = {method: float(row["snr_db"]) for method, row in cells.items()}
    assert snr["recover"] > snr["AOP"] > snr["BIHT"]
    assert snr["recover"] > snr["ideal"] + 5
    assert float(cells["recover"]["fault_rate"]) == pytest.approx(0.05, abs=0.015)
    assert "state evolution" in (tmp_path / "converters.md").read_text()
