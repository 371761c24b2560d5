import csv
from dataclasses import replace

import pytest
import torch
from matplotlib.image import imread
from scipy import stats

from torchamp._numerics.statistics import interval
from torchamp.benchmarks._harness import Options, Run, Task
from torchamp.benchmarks._report import Report, csv_rows, summarise


@pytest.fixture
def options(tmp_path):
    return Options(tmp_path / "results")


def constant(name, value=1.0):
    return Task({"name": name}, lambda: [{"value": value}])


def test_an_interrupted_run_resumes_where_it_stopped(options):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Run("toy", options, {}).complete([constant("a", 1), Task({"name": "b"}, interrupt)])
    run = Run("toy", options, {})
    run.complete([constant("a", 2), constant("b", 2)])
    assert run.rows() == [{"name": "a", "value": 1}, {"name": "b", "value": 2}]


def test_results_of_other_settings_are_refused(options):
    Run("toy", options, {"sizes": (1, 2)}).complete([constant("a")])
    Run("toy", options, {"sizes": (1, 2), "digest": "abc"})
    with pytest.raises(ValueError, match=r"seed was 0 and is now 1.*another --output"):
        Run("toy", replace(options, seed=1), {"sizes": (1, 2)})
    Run("toy", options, {"sizes": (1, 2)})
    with pytest.raises(ValueError, match="digest was 'abc'"):
        Run("toy", options, {"digest": "xyz"})


def test_settings_may_change_until_something_is_saved(options):
    Run("toy", options, {"size": 1})
    Run("toy", options, {"size": 2})


def test_a_key_may_hold_a_path(options):
    run = Run("toy", options, {})
    run.complete([constant("../a/b")])
    assert run.rows() == [{"name": "../a/b", "value": 1}]


def test_a_nan_is_not_saved(options):
    run = Run("toy", options, {})
    with pytest.raises(ValueError, match="name=a holds a NaN"):
        run.complete([constant("a", float("nan"))])
    assert run.rows() == []


def test_a_damaged_part_is_named(options):
    Run("toy", options, {}).complete([constant("a")])
    (options.output / "toy-parts" / "name=a.json").write_text("{")
    with pytest.raises(ValueError, match=r"name=a\.json is damaged"):
        Run("toy", options, {})


@pytest.mark.parametrize("device", ["abacus", "cuda:99", "meta"])
def test_an_unusable_device_is_refused_before_anything_is_written(options, device):
    with pytest.raises(ValueError, match="Use cpu"):
        Run("toy", replace(options, device=device), {})
    assert not options.output.exists()


def test_interval_is_students():
    samples = [1.0, 2.5, 2.0, 7.0]
    mean, margin = interval(samples)
    expected = stats.ttest_1samp(samples, 0).confidence_interval()
    assert (mean - margin, mean + margin) == pytest.approx(expected)
    assert f"{interval(samples):+.1f}" == "+3.1 ± 4.2"
    assert f"{interval([2.0]):.1f}" == "2.0"


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@a", "\ta"])
def test_a_users_name_is_neither_a_formula_nor_mathematics(options, name):
    name += " $\\nonsense$"
    report, rows = Report(Run("toy", options, {})), [{"x": 1, "method": name.strip(), "snr_db": 1}]
    axes = report.grid(1, 1)[0, 0]
    report.curves(axes, summarise(rows, "x", rival="")[()], xscale="log")
    table, *_ = report.write([{"name": name, "snr": -1.5}])
    assert list(csv.reader(table.read_text().splitlines()))[1] == [f"'{name}", "-1.5"]
    assert axes.get_xticklabels()[0].get_parse_math()


def test_report_has_a_table_a_page_and_a_picture(options):
    run = Run("toy", options, {})
    run.complete([constant("a"), Task({"name": "b"}, lambda: [{"other": 2}])])
    report = Report(run)
    report.add("Rows", "", run.rows())
    panel = summarise([{"x": "a", "method": "b", "snr_db": 1}], "x", rival="b")[()]
    report.dots(report.grid(1, 1)[0, 0], panel)
    table, page, picture = report.write(run.rows())

    rows = list(csv.reader(table.read_text().splitlines()))
    assert rows == [["name", "value", "other"], ["a", "1.0", ""], ["b", "", "2"]]
    text = page.read_text(encoding="utf-8")
    assert "| a | 1.0 | – |" in text
    assert torch.__version__ in text
    assert imread(picture).std() > 0


def test_gains_are_paired_by_problem_within_a_setting():
    scores = {"ours": [1.0, 12.0, 23.0], "theirs": [0.0, 10.0, 20.0], "theory": [5.0]}
    rows = [
        {"noise": noise, "method": method, "snr_db": noise * snr}
        for noise in (1, 2)
        for method, snrs in scores.items()
        for snr in snrs
    ]
    ours, theirs, theory = csv_rows(summarise(rows, "noise", rival="theirs"))[3:]
    low, high = stats.ttest_rel([2, 24, 46], [0, 20, 40]).confidence_interval()
    assert float(ours["gain_db"]) == pytest.approx((low + high) / 2)
    assert float(ours["gain_margin_db"]) == pytest.approx((high - low) / 2, rel=1e-3)
    assert (float(theirs["gain_db"]), theory["gain_db"]) == (0, None)


def test_rows_come_in_the_order_of_the_tasks(options):
    Run("toy", options, {}).complete([constant("a")])
    (run := Run("toy", options, {})).complete([constant("c"), constant("b")])
    assert [row["name"] for row in run.rows()] == ["c", "b", "a"]
