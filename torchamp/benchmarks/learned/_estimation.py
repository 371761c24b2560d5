"""A learned estimator against the EM and Newton updates: κ, the noise and the SNR at each layer."""

import statistics
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from torchamp import UnrolledAMP, load
from torchamp._numerics.statistics import Interval, interval
from torchamp.baselines._amp import oracle_model
from torchamp.benchmarks._harness import Options, Row, Run, Task, scored
from torchamp.benchmarks._networks import digest
from torchamp.benchmarks._report import group, markdown_table, write_report
from torchamp.channels import OneBit
from torchamp.training import RecoveryData, _cli

FAMILY = "estimator"
_USUAL = {"size": 256, "ratio": 3, "nonzero_fraction": 0.1, "noise_var": 0.001}
_INSIDE: dict[str, dict[str, float]] = {
    "Usual": {},
    "N = 64": {"size": 64},
    "N = 48, M/N = 1.2, 4%": {"size": 48, "ratio": 1.2, "nonzero_fraction": 0.04},
    "3% non-zero": {"nonzero_fraction": 0.03},
    "35% non-zero": {"nonzero_fraction": 0.35},
    "Noise 0.00002": {"noise_var": 2e-5},
    "Noise 0.015": {"noise_var": 0.015},
}
_OUTSIDE: dict[str, dict[str, Any]] = {
    "N = 2048": {"size": 2048},
    "M/N = 12": {"ratio": 12},
    "80% non-zero": {"nonzero_fraction": 0.8},
    "Noise 0.08": {"noise_var": 0.08},
    "±1 non-zeros": {"signals": "binary"},
}
_DRAWN = ("Usual", "N = 64", "80% non-zero", "Noise 0.08")
_SEEDS = 3  # of the training; the shipped network is the first
_STYLES = {
    "Built-in": {"color": "#888888"},
    "Built-in, one Gaussian": {"color": "#0072b2"},
    "Learned": {"color": "#c1272d"},
    "Oracle": {"color": "black", "ls": "--"},
}
_MEASURES = {
    "snr_db": "SNR (dB)",
    "fraction_error": "Error of κ (dB)",
    "noise_error": "Error of the noise (dB)",
}


def run_estimation(options: Options, matrices: int) -> list[Path]:
    """Train the other seeds, measure every method on every setting, and report the folder."""
    shipped = load(FAMILY)
    run = Run("estimation", options, {"matrices": matrices, FAMILY: digest(shipped)})
    settings = _INSIDE | _OUTSIDE

    @cache
    def learned(seed: int) -> UnrolledAMP:
        return _trained(seed, options) if seed else shipped

    def measure(name: str, method: str, seed: int) -> Iterator[Row]:
        setting, depth = _USUAL | settings[name], len(shipped.layers)
        if method == "Learned":
            network = learned(seed)
        elif method == "Oracle":
            prior, channel = oracle_model(setting["nonzero_fraction"], setting["noise_var"])
            network = UnrolledAMP(depth, prior=prior, channel=channel)
        else:
            network = UnrolledAMP(depth, prior=None if method == "Built-in" else shipped.prior)
        return _score(network.to(options.device), setting, matrices, options)

    run.complete(
        Task(
            {"setting": name, "method": method, "seed": seed}, partial(measure, name, method, seed)
        )
        for name in (_DRAWN[::2] if options.quick else settings)
        for method in _STYLES
        for seed in range(_SEEDS if method == "Learned" and not options.quick else 1)
    )
    return _report(run)


def _trained(seed: int, options: Options) -> UnrolledAMP:
    """The shipped config with another seed. Its run resumes too."""
    folder = options.output / "estimation-parts" / f"seed-{seed}"
    if not (folder / "network.safetensors").exists():
        settings = {
            "config": FAMILY,
            "seed_everything": seed,
            "data.seed": seed,
            "ckpt_path": "last",
            "trainer.default_root_dir": folder,
            "trainer.accelerator": torch.device(options.device).type,
        }
        _cli.run(["fit", *(f"--{key}={value}" for key, value in settings.items())])
    return load(folder)


def _score(network: UnrolledAMP, setting: Row, matrices: int, options: Options) -> Iterator[Row]:
    """A row for each layer: the mean SNR, also by matrix, and the estimates' median errors."""
    count = max(2**15 // setting["size"] // (8 if options.quick else 1), 8)
    data = RecoveryData(**setting, batch_size=count, held_out=count * matrices, seed=options.seed)
    drawn = zip(
        *(data.draw("test", number, OneBit())[:3] for number in range(matrices)), strict=True
    )
    y, A, x = (torch.stack(each).to(options.device) for each in drawn)
    with torch.no_grad():
        solutions = network.trajectory(y, A[:, None])
    for layer, solution in enumerate(solutions, 1):
        result = scored(
            lambda *_, s=solution: s, y, A[:, None], x, OneBit(), noise_var=setting["noise_var"]
        )
        values = result.snr_db, result.fraction_error_db, result.noise_error_db
        each = {"by_matrix": result.scores_db.mean(-1).tolist()}
        yield {"layers": layer} | dict(zip(_MEASURES, values, strict=True)) | each


def _report(run: Run) -> list[Path]:
    cells = group(run.rows(), "setting", "method", "layers")
    depth = max(layer for *_, layer in cells)

    def entry(rows: Sequence[Row], measure: str) -> str:
        values = [row[measure] for row in rows]
        spread = f" ± {(max(values) - min(values)) / 2:.2f}" * (len(values) > 1)
        return f"{statistics.fmean(values):.2f}{spread}"

    def gain(name: str, layer: int) -> Interval:
        ours, theirs = (
            torch.tensor([row["by_matrix"] for row in cells[name, method, layer]])
            for method in ("Learned", "Built-in")
        )
        return interval((ours.mean(0) - theirs[0]).tolist())

    sections = [
        "# A learned estimator against the built-in one",
        "Signs through Gaussian matrices. The usual setting is N = {size}, M/N = {ratio}, "
        "{nonzero_fraction:.0%} non-zero and a noise variance of {noise_var}. ".format(**_USUAL)
        + "The SNR is a mean, at unit norm. An error is the median of |10·log₁₀(estimate/truth)|. "
        "± is half of the range over the training seeds, and for a gain the 95% confidence "
        "interval across the matrices. The oracle is told κ and the noise, and "
        "takes the non-zeros to be Gaussian.",
    ]
    shown = [("snr_db", 2), ("snr_db", depth), ("fraction_error", depth), ("noise_error", depth)]
    for measure, layer in shown:
        table = [
            {"Setting": name, "Training ranges": "inside" if name in _INSIDE else "outside"}
            | {
                m: entry(cells[name, m, layer], measure)
                for m in _STYLES
                if (name, m, layer) in cells
            }
            | ({"Gain over built-in": f"{gain(name, layer):+.2f}"} if measure == "snr_db" else {})
            for name in _INSIDE | _OUTSIDE
            if (name, "Learned", layer) in cells
        ]
        sections += [f"## {_MEASURES[measure]} after layer {layer}", markdown_table(table)]
    rows = [{k: v for k, v in row.items() if k != "by_matrix"} for row in run.rows()]
    return write_report(run, rows, "\n\n".join(sections), _figure(run.rows()))


def _figure(rows: Sequence[Row]) -> Figure:
    curves = group(rows, "setting", "method", "seed")
    names = [name for name in _DRAWN if (name, "Learned", 0) in curves]
    figure = Figure((1 + 3 * len(names), 8), layout="constrained")
    grid = figure.subplots(len(_MEASURES), len(names), sharex=True, squeeze=False)
    for (name, method, seed), points in curves.items():
        for axes, measure in (
            zip(grid.T[names.index(name)], _MEASURES, strict=True) if name in names else ()
        ):
            values = [point[measure] for point in points]
            axes.plot(
                range(1, len(values) + 1), values, label=None if seed else method, **_STYLES[method]
            )
            axes.grid(alpha=0.25)
    for column, name in zip(grid.T, names, strict=True):
        column[0].set_title(f"{name} ({'inside' if name in _INSIDE else 'outside'})")
        column[-1].set_xlabel("Layer")
    for axes, label in zip(grid[:, 0], _MEASURES.values(), strict=True):
        axes.set_ylabel(label)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
