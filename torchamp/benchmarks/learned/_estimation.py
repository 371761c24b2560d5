"""A learned estimator against the EM and Newton updates: κ, the noise and the SNR at each layer."""

from collections.abc import Iterator
from functools import cache, partial
from operator import itemgetter, methodcaller
from pathlib import Path
from typing import Any

import torch

from torchamp import UnrolledAMP, load
from torchamp._numerics.statistics import Interval
from torchamp.baselines._amp import oracle_model
from torchamp.benchmarks._harness import Options, Row, Run, Task, scored
from torchamp.benchmarks._networks import digest
from torchamp.benchmarks._report import Entry, Report, csv_rows, last_layers, summarise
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
_UNTRAINED = "Built-in", "Built-in, one Gaussian", "Oracle"
_SEEDS = {"Learned": 0, "Learned, seed 1": 1, "Learned, seed 2": 2}  # 0 is the shipped network
_ERRORS = {"fraction_error": "Error of κ (dB)", "noise_error": "Error of the noise (dB)"}


def run_estimation(options: Options, matrices: int) -> list[Path]:
    """Train the other seeds, measure every method on every setting, and report the folder."""
    shipped = load(FAMILY)
    run = Run("estimation", options, {"matrices": matrices, FAMILY: digest(shipped)})
    settings = _INSIDE | _OUTSIDE

    @cache
    def learned(seed: int) -> UnrolledAMP:
        return _trained(seed, options) if seed else shipped

    def measure(name: str, method: str) -> Iterator[Row]:
        setting, depth = _USUAL | settings[name], len(shipped.layers)
        if method in _SEEDS:
            network = learned(_SEEDS[method])
        elif method == "Oracle":
            prior, channel = oracle_model(setting["nonzero_fraction"], setting["noise_var"])
            network = UnrolledAMP(depth, prior=prior, channel=channel)
        else:
            network = UnrolledAMP(depth, prior=None if method == "Built-in" else shipped.prior)
        return _score(network.to(options.device), setting, matrices, options)

    run.complete(
        Task({"setting": name, "method": method}, partial(measure, name, method))
        for name in (_DRAWN[::2] if options.quick else settings)
        for method in [*_UNTRAINED, *_SEEDS][: 4 if options.quick else None]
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
    """A row for each layer and matrix: the mean SNR, and the estimates' median errors over all."""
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
        errors = {"fraction_error": result.fraction_error_db, "noise_error": result.noise_error_db}
        for snr in result.scores_db.mean(-1).tolist():
            yield {"layers": layer, "snr_db": snr} | errors


def _report(run: Run) -> list[Path]:
    panels = summarise(run.rows(), "setting", "layers", rival="Built-in")
    report = Report(
        run,
        "# A learned estimator against the built-in one",
        "Signs through Gaussian matrices. The usual setting is N = {size}, M/N = {ratio}, "
        "{nonzero_fraction:.0%} non-zero and a noise variance of {noise_var}. ".format(**_USUAL)
        + f"These lie outside the training ranges: {'; '.join(_OUTSIDE)}. The SNR is a mean at "
        "unit norm, ± its 95% confidence interval across the matrices, and the gain is over "
        "built-in. An error is the median of |10·log₁₀(estimate/truth)|. The oracle is told κ "
        "and the noise, and takes the non-zeros to be Gaussian.",
    )
    early, last = (
        {name: of(p) for (name,), p in panels.items()} for of in (itemgetter(2), last_layers)
    )
    report.table("SNR (dB) after layer 2", "Setting", early, "Learned")
    report.table("SNR (dB) after the last layer", "Setting", last, "Learned")
    for error, title in _ERRORS.items():
        report.table(title, "Setting", last, form=lambda e, c=error: f"{e.mean(c):.2f}")  # type: ignore[misc]
    names = [name for name in _DRAWN if name in last]
    for name, (top, *others) in zip(names, report.grid(3, len(names), 2.5).T, strict=True):
        report.curves(top, panels[name,], title=name)
        for axes, (error, title) in zip(others, _ERRORS.items(), strict=True):
            report.curves(axes, panels[name,], partial(_error, error), xlabel="Layer", ylabel=title)
    return report.write(csv_rows(panels, **{e: methodcaller("mean", e) for e in _ERRORS}))


def _error(column: str, entry: Entry) -> Interval:
    return Interval(entry.mean(column), None)
