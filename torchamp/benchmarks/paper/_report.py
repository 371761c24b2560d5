"""The tables and the figure of the paper's experiment."""

import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchamp._numerics.statistics import Interval
from torchamp.benchmarks._harness import Row, Run
from torchamp.benchmarks._report import (
    gain_of,
    group,
    markdown_table,
    mean_of,
    plot_intervals,
    write_report,
)
from torchamp.benchmarks.paper._problems import Cell, Experiment

# Several curves coincide, so each has a marker or a dash that shows through the others.
METHODS: dict[str, dict[str, Any]] = {
    "amp-pe": {"label": "AMP-PE", "color": "#d55e00", "marker": "o", "lw": 2, "zorder": 4},
    "amp-oracle": {"label": "AMP-Oracle", "color": "black", "marker": "o", "ms": 9, "ls": ""},
    "state-evolution": {"label": "State evolution", "color": "black", "ls": "--", "zorder": 5},
    "amp-awgn": {"label": "AMP-AWGN", "color": "#e69f00", "marker": "D"},
    "biht": {"label": "BIHT", "color": "#009e73", "marker": "^"},
    "l1": {"label": "ℓ1", "color": "#cc79a7", "marker": "v"},
    "iht": {"label": "IHT", "color": "#56b4e9", "marker": "s", "ms": 7},
    "omp": {"label": "OMP", "color": "#0072b2", "marker": "x"},
    "cosamp": {"label": "CoSaMP", "color": "#332288", "marker": "+"},
    "back-projection": {"label": "Back-projection", "color": "#888888", "ls": ":", "lw": 1.6},
}

Results = dict[Cell, dict[str, list[Row]]]


def report(run: Run, experiment: Experiment) -> list[Path]:
    """Write the CSV, the page and the figure of everything that `run` has saved."""
    results: Results = {}
    for cell, rows in sorted(group(run.rows(), *Cell._fields).items()):
        trials = {method: part for (method,), part in group(rows, "method").items()}
        results[Cell(*cell)] = {m: trials[m] for m in [*METHODS, *trials] if m in trials}
    summary = list(_summarise(results))
    sections = [
        "# Recovery from 1-bit measurements",
        _describe(experiment, run.options.seed),
        *_warnings(summary),
        *_comparisons(results),
        *_tables(results),
    ]
    return write_report(run, summary, "\n\n".join(sections), _figure(results, experiment))


def _style(method: str) -> dict[str, Any]:
    style = METHODS.get(method, {"label": method, "marker": "*", "ms": 7, "ls": "-."})
    return {"lw": 1.1, "ms": 4.5, "mfc": "none" if "ms" in style else None} | style


def _label(method: str) -> str:
    return _style(method)["label"]


def _summarise(results: Results) -> Iterator[Row]:
    for cell, methods in results.items():
        for method, trials in methods.items():
            mean, margin = mean_of(trials)
            row = {**cell._asdict(), "method": method, "snr_db": round(mean, 3)}
            if margin is not None:
                row |= {
                    "margin_db": round(margin, 3),
                    "trials": len(trials),
                    "seconds_per_trial": f"{statistics.fmean(t['seconds'] for t in trials):.3g}",
                    "warned": any(trial["warned"] for trial in trials),
                }
            yield row


def _setting(experiment: Experiment) -> str:
    kind = experiment.matrix.replace("gaussian", "Gaussian")
    level = f" of level {experiment.level:g}" if experiment.level else ""
    return f"N = {experiment.size}, {kind} matrices{level}, {experiment.trials} trials"


def _describe(experiment: Experiment, seed: int) -> str:
    sharing = "Each trial has its own matrix."
    if (count := min(experiment.trials, experiment.trials_per_matrix)) > 1:
        sharing = (
            f"Up to {count} trials share a matrix; the intervals treat them as independent, "
            "so they leave out the variation between matrices."
        )
    return (
        f"{_setting(experiment)} per cell, seed {seed}. Entries are the mean SNR in dB, with "
        f"signal and estimate at unit norm, ± its 95% confidence interval. {sharing}\n\n"
        "Every method sees the same problems. AMP-PE and AMP-AWGN are told nothing. AMP-Oracle is "
        "told the prior and the noise variance, and state evolution predicts its SNR. ℓ1 is tuned "
        "for each cell on separate problems. BIHT, IHT, OMP, CoSaMP and back-projection are told "
        "the number of non-zero entries; when that is N, IHT, OMP and CoSaMP are least squares."
    )


def _warnings(summary: Sequence[Row]) -> Iterator[str]:
    warned = group((row for row in summary if row.get("warned")), "method")
    if counts := ", ".join(f"{_label(method)} {len(rows)}" for (method,), rows in warned.items()):
        yield f"Cells with a flagged answer, which are scored like the rest: {counts}."


def _comparisons(results: Results) -> Iterator[str]:
    """The section that tests the paper's claims, by AMP-PE's lead in SNR over each rival."""
    table = []
    for name, rivals, least_ratio in [
        ("AMP-Oracle, from M/N = 2", {"amp-oracle"}, 2),
        ("Best of IHT, OMP, CoSaMP and ℓ1", {"iht", "omp", "cosamp", "l1"}, 0),
        ("BIHT", {"biht"}, 0),
        ("AMP-AWGN", {"amp-awgn"}, 0),
    ]:
        leads: dict[float, list[Interval]] = {}
        for cell, methods in results.items():
            if cell.ratio >= least_ratio and methods.keys() >= {"amp-pe", *rivals}:
                lead = min(gain_of(methods["amp-pe"], methods[rival]) for rival in rivals)
                leads.setdefault(cell.noise_var, []).append(lead)
        table += [{"Against": name, "γw": f"{w:g}", **_tally(leads[w])} for w in sorted(leads)]
    if table:
        yield "## AMP-PE's lead"
        yield (
            "Leads are in dB, paired by problem. A cell is tied if the 95% confidence interval of "
            "its lead includes zero."
        )
        yield markdown_table(table)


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


def _panels(results: Results) -> dict[tuple[float, float], dict[float, dict[str, Interval]]]:
    """The SNRs by (fraction, noise variance), then by ratio, then by method."""
    panels: dict[tuple[float, float], dict[float, dict[str, Interval]]] = {}
    for cell, methods in results.items():
        snrs = {method: mean_of(trials) for method, trials in methods.items()}
        panels.setdefault((cell.fraction, cell.noise_var), {})[cell.ratio] = snrs
    return panels


def _title(fraction: float, noise_var: float) -> str:
    return f"{100 * fraction:g}% non-zero, noise variance {noise_var:g}"


def _tables(results: Results) -> Iterator[str]:
    for where, panel in _panels(results).items():
        yield f"## {_title(*where)}"
        yield markdown_table(
            [
                {"M/N": f"{ratio:g}"} | {_label(m): f"{snr:.2f}" for m, snr in snrs.items()}
                for ratio, snrs in panel.items()
            ]
        )


def _figure(results: Results, experiment: Experiment) -> Figure:
    panels = _panels(results)
    fractions, noise_vars = (sorted(set(axis)) for axis in zip(*panels, strict=True))
    found = [method for methods in results.values() for method in methods]
    methods = [method for method in dict.fromkeys([*METHODS, *found]) if method in found]

    size = max(8, 4 * len(fractions)), 1.2 + 3.2 * len(noise_vars)
    figure = Figure(size, layout="constrained")
    grid = figure.add_gridspec(len(noise_vars), len(fractions))
    lines = {}
    for (fraction, noise_var), panel in panels.items():
        axes = figure.add_subplot(grid[noise_vars.index(noise_var), fractions.index(fraction)])
        for index, method in enumerate(methods):
            if points := {ratio: snrs[method] for ratio, snrs in panel.items() if method in snrs}:
                plot_intervals(axes, points, **{"color": f"C{index}"} | _style(method))
                lines[method] = axes.lines[-1]
        axes.set(title=_title(fraction, noise_var), xlabel="M/N", ylabel="SNR (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.25)
    handles = [lines[method] for method in methods]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"Mean SNR and its 95% interval: {_setting(experiment)}")
    return figure
