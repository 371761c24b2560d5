"""`recover` beside OMP and the pseudo-inverse, and how often its status misleads."""

import copy
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchamp
from torchamp import baselines
from torchamp._compare import MISLEADING
from torchamp._numerics.complex import abs2
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest, load_networks, takes_signs
from torchamp.benchmarks._report import Report, group, summarise
from torchamp.benchmarks.instruments._problems import CHANNELS, KINDS, Trial, draw
from torchamp.channels import Channel

_METHODS = {"recover": "recover_db", "OMP": "omp_db", "pseudo-inverse": "pinv_db"}


def run_instruments(
    options: Options,
    kinds: Sequence[str] | None,
    matrices: int | None,
    checkpoints: Sequence[str] = (),
) -> list[Path]:
    """Measure `matrices` trials of each kind with each channel, then report the whole folder."""
    if unknown := set(kinds or ()) - KINDS.keys():
        raise ValueError(f"There is no kind {min(unknown)!r}. Choose from: {' '.join(KINDS)}.")
    if matrices is not None and matrices < 1:
        raise ValueError(f"--matrices must be 1 or more, not {matrices}.")
    networks = load_networks(checkpoints, options.device)
    # A row holds every method's result, so the networks cannot be added to an earlier run.
    run = Run("instruments", options, {"networks": {k: digest(v) for k, v in networks.items()}})

    def measure(kind: str, channel: str, number: int) -> Iterator[Row]:
        trial = draw(options.seed, kind, channel, number, 2 if options.quick else 10)
        return score(trial, options.device, networks)

    run.complete(
        Task(
            {"kind": kind, "channel": channel, "matrix": number},
            partial(measure, kind, channel, number),
        )
        for number in range(matrices or (1 if options.quick else 23))
        for kind in kinds or KINDS
        for channel in CHANNELS
    )
    return _report(run, _METHODS | {name: name for name in networks})


def score(
    trial: Trial, device: str = "cpu", networks: Mapping[str, Any] | None = None
) -> Iterator[Row]:
    """A row for each signal. OMP needs the sparsity, so it is left out for compressible signals."""
    found: list[torchamp.Solution] = []
    dense, levels = trial.A.to(trial.x.dtype), trial.levels()

    def recover(y: Tensor, A: Tensor) -> torchamp.Solution:
        found.append(torchamp.recover(y, A, channel=trial.channel))
        return found[0]

    methods: dict[str, Any] = {
        "recover_db": recover,
        "pinv_db": lambda *_: levels @ torch.linalg.pinv(dense, rtol=1e-5).mT,
    }
    if sparsity := trial.sparsity:
        methods["omp_db"] = lambda *_: baselines.omp(levels, dense, sparsity)
    for name, network in (networks or {}).items():
        if type(network.channel) is type(trial.channel):
            methods[name] = _with_channel(network, trial.channel)
    table = torchamp.compare(methods, trial.y, trial.A.to(device), trial.x, channel=trial.channel)
    x, x_var, status = (each.cpu() for each in found[0][:3])
    columns = {name: result.scores_db for name, result in table.items()}
    columns["error_ratio"] = abs2(x - trial.truth()).sum(-1) / x_var.sum(-1)
    columns["converged"] = status == torchamp.Status.CONVERGED.value
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        yield dict(zip(columns, values, strict=True)) | {"seconds": table["recover_db"].seconds}


def _with_channel(network: Any, channel: Channel) -> Any:
    """The network for a trial's own edges, which suit the size of that trial's measurements."""
    if takes_signs(network.channel):
        return network
    for layer in (network := copy.deepcopy(network)).layers:
        layer.use(layer.prior, channel)
    return network


def is_misleading(row: Row) -> bool:
    return row["converged"] and row["error_ratio"] > MISLEADING


def _summary(rows: Sequence[Row], columns: Iterable[str] = ()) -> Row:
    names = [name for name in (*columns, "error_ratio", "seconds") if name in rows[0]]
    medians = {name: round(statistics.median(row[name] for row in rows), 3) for name in names}
    flagged, misleading = sum(not row["converged"] for row in rows), sum(map(is_misleading, rows))
    return {"signals": len(rows), **medians, "flagged": flagged, "misleading": misleading}


def _report(run: Run, methods: Mapping[str, str]) -> list[Path]:
    rows = run.rows()
    cells = {k: _summary(v, methods.values()) for k, v in group(rows, "kind", "channel").items()}
    total, kinds = _summary(rows), group(rows, "kind")
    report = Report(
        run,
        "# Instruments",
        f"Of {total['signals']} signals, {total['flagged']} were flagged, and "
        f"{total['misleading']} were misleading: `CONVERGED` with over {MISLEADING} times the "
        f"predicted error. The median error was {total['error_ratio']:.2f} times that.",
    )

    def snrs(cell: Row) -> str:
        return " / ".join(f"{cell[name]:.1f}" if name in cell else "–" for name in methods.values())

    table = [
        {"Kind": kind}
        | {c.capitalize(): snrs(cells[kind, c]) for c in CHANNELS if (kind, c) in cells}
        | {"Misleading": sum(map(is_misleading, own))}
        for (kind,), own in kinds.items()
    ]
    report.add("Median SNR", f"In dB, capped at 60: {' / '.join(methods)}.", table)
    scores = [r | {"method": m, "snr_db": r[c]} for r in rows for m, c in methods.items() if c in r]
    panels, grid = summarise(scores, "channel", "kind", rival="recover"), report.grid(1, 3, 4.5)
    for axes, ((channel,), panel) in zip(grid[0], panels.items(), strict=False):
        report.dots(axes, panel, title=channel.capitalize(), xlabel="Mean SNR (dB)", xlim=(-10, 62))
    return report.write([{"kind": k, "channel": c, **cell} for (k, c), cell in cells.items()])
