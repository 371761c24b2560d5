"""The tables and the figure of the paper's experiment."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from torchamp._numerics.statistics import Interval
from torchamp.benchmarks._harness import Row, Run
from torchamp.benchmarks._report import Panel, Report, csv_rows, gain_of, group, summarise
from torchamp.benchmarks.paper._problems import Cell, Experiment

METHODS = {
    "amp-pe": "AMP-PE",
    "amp-oracle": "AMP-Oracle",
    "state-evolution": "State evolution",
    "amp-awgn": "AMP-AWGN",
    "biht": "BIHT",
    "l1": "ℓ1",
    "iht": "IHT",
    "omp": "OMP",
    "cosamp": "CoSaMP",
    "back-projection": "Back-projection",
}
_LEADS = (
    "Leads are in dB, paired by problem. A cell is tied if the 95% confidence interval of its lead "
    "includes zero."
)


def write_report(run: Run, experiment: Experiment) -> list[Path]:
    """Write the CSV, the page and the figure of everything that `run` has saved."""
    rows = sorted(run.rows(), key=lambda row: [row[name] for name in Cell._fields])
    panels = summarise(rows, *Cell._fields, rival="amp-pe")
    text = _describe(experiment, run.options.seed)
    report = Report(run, "# Recovery from 1-bit measurements", text, labels=METHODS)
    warned = group((row for row in rows if row["warned"]), "method")
    if counts := [
        f"{report.label(m)} {len(group(r, *Cell._fields))}" for (m,), r in warned.items()
    ]:
        report.sections.append(
            f"Cells with a flagged answer, scored like the rest: {', '.join(counts)}."
        )
    if leads := _leads(panels):
        report.add("AMP-PE's lead", _LEADS, leads)
    fractions, noise_vars = (sorted(set(axis)) for axis in zip(*panels, strict=True))
    grid = report.grid(len(noise_vars), len(fractions))
    for (fraction, noise_var), panel in panels.items():
        title = f"{100 * fraction:g}% non-zero, noise variance {noise_var:g}"
        report.table(title, "M/N", panel)
        axes = grid[noise_vars.index(noise_var), fractions.index(fraction)]
        report.curves(axes, panel, title=title, xlabel="M/N")
    return report.write(
        csv_rows(
            panels,
            trials=lambda entry: len(entry.rows),
            seconds_per_trial=lambda entry: entry.mean("seconds"),
            warned=lambda entry: entry.mean("warned") > 0,
        )
    )


def _describe(experiment: Experiment, seed: int) -> str:
    kind = experiment.matrix.replace("gaussian", "Gaussian")
    level = f" of level {experiment.level:g}" if experiment.level else ""
    sharing = "Each trial has its own matrix."
    if (count := min(experiment.trials, experiment.trials_per_matrix)) > 1:
        sharing = (
            f"Up to {count} trials share a matrix; the intervals treat them as independent, "
            "so they leave out the variation between matrices."
        )
    return (
        f"N = {experiment.size}, {kind} matrices{level}, {experiment.trials} trials per cell, "
        f"seed {seed}. Entries are the mean SNR in dB, with signal and estimate at unit norm, ± "
        f"its 95% confidence interval. The CSV has each method's gain over AMP-PE. {sharing}\n\n"
        "Every method sees the same problems. AMP-PE and AMP-AWGN are told nothing. AMP-Oracle is "
        "told the prior and the noise variance, and state evolution predicts its SNR. ℓ1 is tuned "
        "for each cell on separate problems. BIHT, IHT, OMP, CoSaMP and back-projection are told "
        "the number of non-zero entries; when that is N, IHT, OMP and CoSaMP are least squares."
    )


def _leads(panels: dict[tuple, Panel]) -> list[Row]:
    """The table that tests the paper's claims, by AMP-PE's lead in SNR over each rival."""
    table = []
    for name, rivals, least_ratio in [
        ("AMP-Oracle, from M/N = 2", {"amp-oracle"}, 2),
        ("Best of IHT, OMP, CoSaMP and ℓ1", {"iht", "omp", "cosamp", "l1"}, 0),
        ("BIHT", {"biht"}, 0),
        ("AMP-AWGN", {"amp-awgn"}, 0),
    ]:
        leads: dict[float, list[Interval]] = {}
        for (_, noise_var), panel in panels.items():
            for ratio, each in panel.items():
                if ratio >= least_ratio and each.keys() >= {"amp-pe", *rivals}:
                    lead = min(gain_of(each["amp-pe"].rows, each[rival].rows) for rival in rivals)
                    leads.setdefault(noise_var, []).append(lead)
        table += [{"Against": name, "γw": f"{w:g}", **_tally(leads[w])} for w in sorted(leads)]
    return table


def _tally(leads: Sequence[Interval]) -> Row:
    means = [lead.mean for lead in leads]
    clear = [mean for mean, margin in leads if abs(mean) > (margin or 0)]
    return {
        "Cells ahead": sum(mean > 0 for mean in clear),
        "Tied": len(leads) - len(clear),
        "Behind": sum(mean < 0 for mean in clear),
        "Least lead": f"{min(means):+.2f}",
        "Median": f"{statistics.median(means):+.2f}",
        "Greatest": f"{max(means):+.2f}",
    }
