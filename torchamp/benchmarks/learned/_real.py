"""Built-in, structured, fitted and trained priors on real signals, and on signals unlike those."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchamp import ConvergenceWarning, load, recover
from torchamp._simulation import add_noise, draw_matrix, seeded, snr_db
from torchamp.benchmarks._harness import Options, Row, Run, Task, timed
from torchamp.benchmarks._networks import digest
from torchamp.benchmarks._report import group, interval, markdown_table, write_report
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.operators import Matrix, Operator, RandomTransform, Wavelet
from torchamp.priors import Clustered, LowRankMixture, Prior
from torchamp.training import RecoveryData

_METHODS = "Built-in", "Structured", "Fitted", "Trained", "Trained, 10 layers"
_EXAMPLES = 4096


class Setting(NamedTuple):
    """`change` makes other signals of the images (count, side, side). `bits` is 0 for analogue."""

    ratio: float
    bits: int = 1
    noise_db: float = 30
    change: Callable[[Tensor], Tensor] = lambda x: x
    keeps_mean: bool = False
    correlated: bool = False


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
        return LowRankMixture.fit(_scaled(x, keeps_mean).to(options.device))

    def measure(family: str, setting: Setting, method: str) -> Iterator[Row]:
        shape = data(family).shape
        x = setting.change(data(family).test_signals(count).view(count, *shape[1:])).flatten(1)
        x = _scaled(x, setting.keeps_mean).to(options.device)
        y, A, channel = _measure(x, setting, options.seed)
        prior = fitted(family, setting.keeps_mean) if method == "Fitted" else None
        solve = _solver(method, family, shape, prior, channel, A)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            estimate, seconds = timed(partial(solve, y), options.device)
        for snr in snr_db(estimate, x, unit_norm=not channel.carries_scale).tolist():
            yield {"snr_db": snr, "seconds": seconds / count}

    run.complete(
        Task(
            {"signals": family, "shift": shift, "method": method},
            partial(measure, family, setting, method),
        )
        for family in families
        for shift, setting in list(_settings(family).items())[: 2 if options.quick else None]
        for method in _METHODS
    )
    return _report(run, count, examples)


def _scaled(x: Tensor, keeps_mean: bool) -> Tensor:
    x = x if keeps_mean else x - x.mean(-1, keepdim=True)
    return x / x.square().mean(-1, keepdim=True).sqrt()


def _measure(x: Tensor, setting: Setting, seed: int) -> tuple[Tensor, Operator, Channel]:
    n = x.shape[-1]
    A: Operator = RandomTransform(round(setting.ratio * n), n, seed=seed, device=x.device)
    if setting.correlated:
        A = Matrix(draw_matrix(seeded(seed), A.shape[0], n, "correlated", 0.9).to(x.device))
    z = A(x).cpu()
    power = float(z.square().mean())
    u = add_noise(seeded(seed, "noise"), z, power * 10 ** (-setting.noise_db / 10))
    channel: Channel = OneBit() if setting.bits else Gaussian()
    if setting.bits > 1:
        channel = Quantized.uniform(setting.bits, 4.7 * power**0.5 / 2**setting.bits)
    return channel.measure(u).to(x.device), A, channel


def _solver(
    method: str,
    family: str,
    shape: tuple[int, ...],
    prior: Prior | None,
    channel: Channel,
    A: Operator,
) -> Callable[[Tensor], Tensor]:
    """A function from y to the image. Without examples, photographs are found as wavelets."""
    if method.startswith("Trained"):
        network = load(family, shape=shape, channel=channel).to(A.device)
        if method != "Trained":
            return lambda y: network(y, A).x
        prior = network.prior
    elif method != "Fitted" and family == "photographs":
        W = Wavelet(shape[1:], device=A.device)
        prior = Clustered(W) if method == "Structured" else None
        return lambda y: W(recover(y, A @ W, prior=prior, channel=channel).x)
    elif method == "Structured":
        prior = Clustered(shape[1:])
    return lambda y: recover(y, A, prior=prior, channel=channel).x


def _report(run: Run, count: int, examples: int) -> list[Path]:
    cells = group(run.rows(), "signals", "shift", "method")
    families = sorted({family for family, _, _ in cells}, reverse=True)
    figure = Figure((1 + 5.5 * len(families), 6), layout="constrained")
    rows: list[Row] = []
    sections = [
        "# Priors on real signals",
        f"Each entry is the mean SNR in dB of {count} unseen signals, ± its 95% confidence "
        "interval. Without a shift, the measurements are the signs of a `RandomTransform` at "
        "30 dB: one for each pixel of a photograph's patch less its mean, and one for every four "
        f"of a digit. The fitted prior has seen {examples} examples.",
    ]
    for family, axes in zip(
        families, figure.subplots(1, len(families), squeeze=False)[0], strict=True
    ):
        shifts = [s for s in _settings(family) if all((family, s, m) in cells for m in _METHODS)]
        table: dict[str, Row] = {shift: {"Shift": shift} for shift in [*shifts, "ms per signal"]}
        for place, method in enumerate(_METHODS):
            trials = [cells[family, shift, method] for shift in shifts]
            snrs = [interval([row["snr_db"] for row in cell]) for cell in trials]
            for shift, cell, snr in zip(shifts, trials, snrs, strict=True):
                table[shift][method], ms = f"{snr:.1f}", round(1e3 * cell[0]["seconds"], 1)
                table["ms per signal"].setdefault(method, f"{ms:.0f}")
                figures = {"snr_db": round(snr.mean, 2), "margin_db": round(snr.margin or 0, 2)}
                rows.append(
                    {"signals": family, "shift": shift, "method": method}
                    | figures
                    | {"ms_per_signal": ms}
                )
            places = [row + (place - 2) / 6 for row in range(len(shifts))]
            axes.barh(places, [snr.mean for snr in snrs], 1 / 6, label=method)
        axes.set_yticks(range(len(shifts)), shifts)
        axes.set(title=family, xlabel="SNR (dB)", ylim=(len(shifts) - 0.5, -0.5))
        sections += [f"## {family.capitalize()}", markdown_table(list(table.values()))]
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return write_report(run, rows, "\n\n".join(sections), figure)
