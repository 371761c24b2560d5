"""Run the three parts of the posterior's benchmark, and report them."""

import statistics
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchamp import ConvergenceWarning
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._report import Report, group
from torchamp.benchmarks.posterior._calibration import (
    CHANCES,
    CHANNELS,
    LEVELS,
    MATRICES,
    PARTS,
    calibration,
    cost,
)
from torchamp.benchmarks.posterior._choice import CASES, choice

_SIZES = (1, 768, 256), (1, 2000, 1000), (32, 768, 256), (32, 2000, 1000)  # batch, M and N
_NEAR_DB = 1.0  # from the best model, within which a choice is as good


def run_posterior(options: Options) -> list[Path]:
    """Measure the calibration, the cost and the score's choices, then report the whole folder."""
    run, is_quick = Run("posterior", options, {}), options.quick
    tasks = [
        Task(
            {"part": "calibration", "problem": f"{matrix}, {channel}", "number": number},
            partial(calibration, options, matrix, channel, number),
        )
        for number in range(1 if is_quick else 4)
        for matrix in MATRICES
        for channel in CHANNELS
    ]
    tasks += [
        Task(
            {"part": "cost", "problem": f"{count} of {m} × {n}, {channel}"},
            partial(cost, options, count, m, n, channel),
        )
        for count, m, n in _SIZES[: 1 if is_quick else None]
        for channel in CHANNELS
    ]
    tasks += [
        Task(
            {"part": "choice", "problem": name, "number": number},
            partial(choice, options, name, number),
        )
        for number in range(1 if is_quick else 2)
        for name in (["Comparator"] if is_quick else CASES)
    ]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        run.complete(tasks)
    parts, report = group(run.rows(), "part"), Report(run, "# The posterior")
    rows = _report_calibration(report, parts["calibration",])
    times = [
        {
            "Signals": row["problem"],
            "Recovery (ms)": round(1e3 * row["seconds"]),
            "100 draws, over that": round(row["draws_seconds"] / row["seconds"], 1),
        }
        for row in parts["cost",]
    ]
    report.add("Cost", "The matrices are random.", times)
    return report.write([*rows, *parts["cost",], *_report_choice(report, parts["choice",])])


def _report_calibration(report: Report, rows: Sequence[Row]) -> list[Row]:
    table, means, panels = [], [], report.grid(2, 2).ravel()
    for (problem,), own in group(rows, "problem").items():
        names = [name for name, value in own[0].items() if isinstance(value, float)]
        mean = {name: round(statistics.fmean(row[name] for row in own), 4) for name in names}
        bins = [k for k in range(len(CHANCES) - 1) if mean[f"entries {k}"]]
        said, found = (
            [mean[f"{name} {k}"] / mean[f"entries {k}"] for k in bins]
            for name in ("expected", "present")
        )
        curves: list[Any] = [(LEVELS, [mean[f"{p} {level}"] for level in LEVELS]) for p in PARTS]
        for axes, curve in zip(panels, [*curves, (said, found)], strict=True):
            report.line(axes, problem, *curve)
        absent = f"{1 - found[-1]:.1%}" if bins[-1] == len(CHANCES) - 2 else "–"
        table.append(
            {"Problem": problem}
            | {part[0].upper() + part[1:]: f"{mean[f'{part} 0.95']:.1%}" for part in PARTS}
            | {"Absent, if called present": absent}
        )
        means.append({"part": "calibration", "problem": problem} | mean)
    for axes, part in zip(panels, PARTS, strict=False):
        axes.set(title=part[0].upper() + part[1:], xlabel="Level", ylabel="Share covered")
        axes.plot([LEVELS[0], 1], [LEVELS[0], 1], "k:")
    panels[-1].set(title="Inclusion", xlabel="Stated probability", ylabel="Share present")
    panels[-1].plot([0, 1], [0, 1], "k:")
    text = (
        "The share that the 95% intervals cover, and the share that is zero among the entries "
        "whose inclusion is at least 0.95. W·x holds those sums of eight neighbours that are not "
        "zero."
    )
    report.add("Calibration", text, table)
    return means


def _report_choice(report: Report, rows: Sequence[Row]) -> Sequence[Row]:
    table, losses = [], []
    for (problem, _), own in group(rows, "problem", "number").items():
        chosen, best = (max(own, key=lambda row: row[name]) for name in ("score_db", "snr_db"))
        shown = {"Chosen": chosen, "Best": best, "Worst": min(own, key=lambda row: row["snr_db"])}
        cells = {name: f"{row['model']}: {row['snr_db']:.1f}" for name, row in shown.items()}
        table.append({"Problem": problem} | cells)
        losses.append(best["snr_db"] - chosen["snr_db"])
    near = sum(loss <= _NEAR_DB for loss in losses)
    text = (
        f"The SNR in dB under the model with the highest score. It is within {_NEAR_DB:g} dB of "
        f"the best in {near} of {len(losses)} trials, and loses {max(losses):.1f} dB at most."
    )
    report.add("Choosing a prior and a basis", text, table)
    return [{k: round(v, 2) if isinstance(v, float) else v for k, v in r.items()} for r in rows]
