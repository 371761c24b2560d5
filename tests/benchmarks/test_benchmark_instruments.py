import csv

from torchamp.cli import main


def test_the_command_puts_the_rivals_beside_recover(tmp_path):
    command = f"benchmark instruments --quick --kinds band camera --output {tmp_path}"
    assert main(command.split()) == 0
    rows = csv.DictReader((tmp_path / "instruments.csv").read_text().splitlines())
    cells = {(row["kind"], row["channel"]): row for row in rows}
    assert len(cells) == 6
    band, camera = cells["band", "analogue"], cells["camera", "analogue"]
    assert float(band["recover_db"]) > float(band["omp_db"]) - 3 > float(band["pinv_db"])
    assert camera["omp_db"] == ""
    assert "Of 12 signals" in (tmp_path / "instruments.md").read_text()


def test_an_unknown_kind_lists_the_others(tmp_path, capsys):
    assert main(f"benchmark instruments --kinds blur --output {tmp_path}".split()) == 1
    assert "echoes" in capsys.readouterr().err


def test_records_get_a_table_of_their_own(tmp_path):
    assert main(f"benchmark instruments --quick --kinds coloured --output {tmp_path}".split()) == 0
    (row,) = csv.DictReader((tmp_path / "instruments.csv").read_text().splitlines())
    assert float(row["recover_db"]) > float(row["omp_db"])
    page = (tmp_path / "instruments.md").read_text()
    assert "## Records with flaws" in page
    assert "## Matrices" not in page
