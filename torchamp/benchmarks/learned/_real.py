"""Built-in, structured, fitted and trained priors on real signals, and on signals unlike those."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchamp import load
from torchamp._simulation import seeded
from torchamp.benchmarks._harness import Options, Row, Run, Task, scored, signal_rows
from torchamp.benchmarks._networks import digest
from torchamp.benchmarks._report import Entry, Report, csv_rows, summarise
from torchamp.benchmarks.learned._imaging import Setting, measure, solver
from torchamp.priors import LowRankMixture, Prior
from torchamp.training import RecoveryData

_METHODS = "Built-in", "Structured", "Fitted", "Trained", "Trained, 10 layers"
_EXAMPLES = 4096


def _points(x: Tensor) -> Tensor:
    return x.amax() * (torch.rand(x.shape, generator=seeded("points")) < 0.02)


def _settings(family: str) -> dict[str, Setting]:
    usual = Setting(1) if family == "photographs" else Setting(0.25, keeps_mean=True)
    shifts: dict[str, dict[str, Any]] = {
        "No shift": {},
        "Points of light": {"change": _points},
        "4 × the signs": {"ratio": 4 * usual.ratio},
        "Half the signs": {"ratio": usual.ratio / 2},
        "3 bits": {"bits": 3},
        "Analogue, M/N = 0.25": {"bits": 0, "ratio": 0.25},
        "Noise at 5 dB": {"noise_db": 5},
    }
    if family == "photographs":
        shifts["Mean kept"] = {"keeps_mean": True}
    else:
        shifts["Correlated columns"] = {"correlated": True}
        shifts["Turned by 90°"] = {"change": lambda x: x.rot90(1, (1, 2))}
        shifts["Dark on light"] = {"change": lambda x: 1 - x}
    return {name: usual._replace(**changes) for name, changes in shifts.items()}


def run_real(options: Options, families: Sequence[str]) -> list[Path]:
    """Measure every method on unseen signals of each family, then report the whole folder."""
    run = Run("priors", options, {family: digest(load(family)) for family in families})
    count, examples = (2, _EXAMPLES // 16) if options.quick else (32, _EXAMPLES)

    @cache
    def data(family: str) -> RecoveryData:
        """The split is that of the shipped config, so no method has seen the test signals."""
        shape = (1, 32, 32) if options.quick and family == "photographs" else None
        return RecoveryData(
            signals=family, shape=shape, held_out=64, augment=family == "photographs"
        )

    @cache
    def fitted(family: str, keeps_mean: bool) -> Prior:
        x = data(family).training_signals(examples)
        return LowRankMixture.fit(_scaled(x, keeps_mean)[0].to(options.device))

    def score(family: str, setting: Setting, method: str) -> Iterator[Row]:
        shape = data(family).shape
        x = setting.change(data(family).test_signals(count).view(count, *shape[1:])).flatten(1)
        x, power = _scaled(x.to(options.device), setting.keeps_mean)
        y, A, channel = measure(x, setting, options.seed)
        prior = fitted(family, setting.keeps_mean) if method == "Fitted" else None
        result = scored(solver(method, family, shape, A, channel, prior), y, A, x, channel)
        for row, level in zip(signal_rows(result), (10 * power.log10()).tolist(), strict=True):
            yield row | {"psnr_db": row["snr_db"] - level}  # white is 1

    run.complete(
        Task(
            {"signals": family, "shift": shift, "method": method},
            partial(score, family, setting, method),
        )
        for family in families
        for shift, setting in list(_settings(family).items())[: 2 if options.quick else None]
        for method in _METHODS
    )
    return _report(run, count, examples)


def _scaled(x: Tensor, keeps_mean: bool) -> tuple[Tensor, Tensor]:
    """The images with a mean square of 1, and the mean square (count,) that each had."""
    x = x if keeps_mean else x - x.mean(-1, keepdim=True)
    power = x.square().mean(-1)
    return x / power.sqrt()[:, None], power


def _report(run: Run, count: int, examples: int) -> list[Path]:
    panels = summarise(run.rows(), "signals", "shift", rival="Built-in")
    report = Report(
        run,
        "# Priors on real signals",
        f"Each entry is the mean SNR in dB of {count} unseen signals, ± its 95% confidence "
        "interval, and then the mean PSNR with white as the peak. Where a mean or a norm is not "
        "measured, the PSNR takes it to be known. The gain is over built-in, paired by signal. "
        "Without a shift, the measurements are the signs of a `RandomTransform` at "
        "30 dB: one for each pixel of a photograph's patch less its mean, and one for every four "
        f"of a digit. The fitted prior has seen {examples} examples.",
    )

    def form(entry: Entry) -> str:
        return f"{entry.score:.1f} ({entry.mean('psnr_db'):.1f})"

    for axes, ((family,), panel) in zip(
        report.grid(1, len(panels), 4)[0], panels.items(), strict=True
    ):
        report.table(family.capitalize(), "Shift", panel, "Trained", form)
        report.dots(axes, panel, title=family)
    rows = csv_rows(
        panels, ms_per_signal=lambda e: 1e3 * e.seconds, psnr_db=lambda e: e.mean("psnr_db")
    )
    return report.write(rows)
