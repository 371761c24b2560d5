"""`recover` beside OMP and the pseudo-inverse, and how often its status misleads."""

import copy
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchamp
from torchamp import baselines
from torchamp._compare import MISLEADING
from torchamp._numerics.complex import abs2
from torchamp._numerics.tensors import widest_dtype
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest, load_networks, takes_signs
from torchamp.benchmarks._report import Report, group, summarise
from torchamp.benchmarks.instruments._problems import CHANNELS, KINDS, Trial, draw
from torchamp.benchmarks.instruments._records import RECORDS, draw_record
from torchamp.channels import Channel

_METHODS = {"recover": "recover_db", "OMP": "omp_db", "pseudo-inverse": "pinv_db"}
_OWN = "own"  # in place of a channel, since each kind of record brings one
_OVERSTATED = 100  # the predicted error over the true one, from which it is of no use
_GOOD_DB = 15  # the SNR from which an answer that knows its error needs no warning


def run_instruments(
    options: Options,
    kinds: Sequence[str] | None,
    matrices: int | None,
    checkpoints: Sequence[str] = (),
) -> list[Path]:
    """Measure `matrices` trials of each kind with each channel, then report the whole folder."""
    known = dict.fromkeys(KINDS, CHANNELS) | dict.fromkeys(RECORDS, (_OWN,))
    if unknown := set(kinds or ()) - known.keys():
        raise ValueError(f"There is no kind {min(unknown)!r}. Choose from: {' '.join(known)}.")
    if matrices is not None and matrices < 1:
        raise ValueError(f"--matrices must be 1 or more, not {matrices}.")
    networks = load_networks(checkpoints, options.device)
    # A row holds every method's result, so the networks cannot be added to an earlier run.
    run = Run("instruments", options, {"networks": {k: digest(v) for k, v in networks.items()}})

    def measure(kind: str, channel: str, number: int) -> Iterator[Row]:
        seed, count = options.seed, 2 if options.quick else 10
        if channel == _OWN:
            return score(draw_record(seed, kind, number, count), options.device, networks)
        trial = draw(seed, kind, channel, number, count)
        return score(trial, options.device, networks)

    run.complete(
        Task(
            {"kind": kind, "channel": channel, "matrix": number},
            partial(measure, kind, channel, number),
        )
        for number in range(matrices or (1 if options.quick else 23))
        for kind in kinds or known
        for channel in known[kind]
    )
    return _report(run, _METHODS | {name: name for name in networks})


def score(
    trial: Trial, device: str = "cpu", networks: Mapping[str, Any] | None = None
) -> Iterator[Row]:
    """A row for each signal. OMP needs the sparsity, so it is left out for compressible signals."""
    found: list[torchamp.Solution] = []
    warned = torch.zeros(len(trial.y), dtype=torch.bool)
    dense, levels = trial.A.to(trial.x.dtype), trial.levels()
    wide = widest_dtype(dense)  # in float32, the SVD of a square transform can fail

    def recover(y: Tensor, A: Tensor) -> torchamp.Solution:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found.append(torchamp.recover(y, A, channel=trial.channel))
        for each in caught:
            if isinstance(each.message, torchamp.ConvergenceWarning):
                warned.logical_or_(each.message.signals.cpu())
        return found[0]

    methods: dict[str, Any] = {
        "recover_db": recover,
        "pinv_db": lambda *_: levels @ torch.linalg.pinv(dense.to(wide), rtol=1e-5).mT.to(dense),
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
    columns["warned"] = warned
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


_COUNTS: dict[str, Callable[[Row], bool]] = {
    "flagged": lambda row: not row["converged"],
    "misleading": is_misleading,
    "silent": lambda row: is_misleading(row) and not row.get("warned"),
    "false_alarms": lambda row: (
        row.get("warned", False)
        and row["recover_db"] > _GOOD_DB
        and row["error_ratio"] < MISLEADING
    ),
    "overstated": lambda row: row["error_ratio"] * _OVERSTATED < 1,
}


def _summary(rows: Sequence[Row], columns: Iterable[str] = ()) -> Row:
    names = [name for name in (*columns, "error_ratio", "seconds") if name in rows[0]]
    medians = {name: round(statistics.median(row[name] for row in rows), 3) for name in names}
    counts = {name: sum(map(holds, rows)) for name, holds in _COUNTS.items()}
    return {"signals": len(rows), **medians, **counts}


def _honesty(rows: Sequence[Row]) -> str:
    return (
        "Of {signals} signals, {flagged} were flagged, {misleading} were misleading, and {silent} "
        "of those got no warning. The median error was {error_ratio:.2f} times the predicted one. "
        "There were {false_alarms} false alarms, and {overstated} errors were overstated."
    ).format_map(_summary(rows))


def _report(run: Run, methods: Mapping[str, str]) -> list[Path]:
    rows = run.rows()
    cells = {k: _summary(v, methods.values()) for k, v in group(rows, "kind", "channel").items()}
    report = Report(
        run,
        "# Instruments",
        f"The tables give the median SNR in dB, capped at 60: {' / '.join(methods)}. An answer is "
        f"misleading if it is `CONVERGED` with over {MISLEADING} times its predicted error. A "
        f"false alarm is a warning on an answer of over {_GOOD_DB} dB that is within that factor. "
        f"An error is overstated if its prediction is {_OVERSTATED} times as large.",
    )

    def snrs(cell: Row) -> str:
        return " / ".join(f"{cell[name]:.1f}" if name in cell else "–" for name in methods.values())

    matrices, records = ([r for r in rows if r["kind"] in kinds] for kinds in (KINDS, RECORDS))
    for title, some, names in [
        ("Matrices", matrices, {channel: channel.capitalize() for channel in CHANNELS}),
        ("Records with flaws", records, {_OWN: "SNR"}),
    ]:
        table = [
            {"Kind": kind}
            | {name: snrs(cells[kind, c]) for c, name in names.items() if (kind, c) in cells}
            | {"Misleading": sum(map(is_misleading, own))}
            for (kind,), own in group(some, "kind").items()
        ]
        if table:
            report.add(title, _honesty(some), table)
    scores = [r | {"method": m, "snr_db": r[c]} for r in rows for m, c in methods.items() if c in r]
    panels = summarise(scores, "channel", "kind", rival="recover")
    for axes, ((channel,), panel) in zip(
        report.grid(1, len(panels), 5.5)[0], panels.items(), strict=True
    ):
        title = "Records" if channel == _OWN else channel.capitalize()
        report.dots(axes, panel, title=title, xlabel="Mean SNR (dB)", xlim=(-10, 62))
    return report.write([{"kind": k, "channel": c, **cell} for (k, c), cell in cells.items()])
