"""`torchamp benchmark speed`: its tasks, its page and its figure."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import fmean

from torchamp._kernels.library import kernel_info
from torchamp._numerics.statistics import Interval, interval
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest, load_networks
from torchamp.benchmarks._report import Report, group
from torchamp.benchmarks.speed import _calls, _iteration, _peers, _scaling, _streams, _training
from torchamp.benchmarks.speed._problems import FRACTION, Experiment

Measured = dict[str, list[Row]]


def run_speed(
    options: Options, experiment: Experiment, checkpoints: Sequence[str] = ()
) -> list[Path]:
    """Measure whatever is not saved yet, and write the report. `quick` compiles nothing."""
    networks = load_networks(checkpoints, options.device)
    small = _calls.CALLS["network, small batch"]
    timed = _calls.CALLS | {name: small._replace(network=net) for name, net in networks.items()}
    parts: dict[str, dict[str, Callable[..., Iterable[Row]]]] = {
        "calls": {name: partial(_calls.measure, call) for name, call in timed.items()},
        "training": {
            name: partial(_training.measure, *case) for name, case in _training.CASES.items()
        },
        "iteration": {
            name: partial(_iteration.measure, path)
            for name, path in _iteration.available(options.device).items()
        },
        "peers": {name: partial(_peers.measure, peer) for name, peer in _peers.available().items()},
        "scaling": {name: partial(_scaling.measure, name) for name in _scaling.CASES},
        "streams": {
            name: partial(_streams.measure, *case) for name, case in _streams.CASES.items()
        },
    }
    run = Run("speed", options, asdict(experiment) | {k: digest(v) for k, v in networks.items()})
    run.complete(
        Task({"part": part, "name": name}, partial(measure, experiment, options))
        for part, cases in parts.items()
        for name, measure in cases.items()
        if not (options.quick and ("compiled" in name or "skglm" in name))
    )
    saved = group(run.rows(), "part", "name")
    measured = {
        part: {name: saved[part, name] for name in cases if (part, name) in saved}
        for part, cases in parts.items()
    }
    report = Report(
        run,
        "# Speed",
        f"Means with 95% confidence intervals. Signals are {FRACTION:.0%} non-zero. Each time "
        "alternates with that of its products, by the faster of `torch.matmul` and the kernel "
        "that torchamp picks.",
    )
    for part, (title, text, columns) in _sections(experiment, measured["peers"]).items():
        table = [
            {"Case": name} | {c: _COLUMNS[c](rows) for c in columns.split(", ")}
            for name, rows in measured[part].items()
        ]
        report.add(title, text, table)
    _draw(report, measured["calls"], measured["peers"])
    return report.write(run.rows())


def _ratio(rows: list[Row], above: str, below: str) -> Interval:
    return interval([row[above] / row[below] for row in rows])


def _over_products(rows: list[Row]) -> Interval:
    """The time relative to that of the matrix products, by the kernel that is faster on average."""
    kernels = "matmul_seconds", "kernel_seconds"
    return _ratio(rows, "seconds", min(kernels, key=lambda kernel: _mean(rows, kernel).mean))


def _mean(rows: list[Row], column: str, unit: float = 1.0) -> Interval:
    return interval([row[column] / unit for row in rows])


def _first(column: str, form: str = "", unit: float = 1) -> Callable[[list[Row]], str]:
    """The cell of a fact that every repeat shares."""

    def cell(rows: list[Row]) -> str:
        value = rows[0].get(column)
        return "–" if value is None else format(value / unit if form else value, form)

    return cell


_COLUMNS: dict[str, Callable[[list[Row]], str]] = {
    "Batch": _first("batch"),
    "M × N": _first("shape"),
    "Iterations": _first("iterations"),
    "ms": lambda rows: f"{_mean(rows, 'seconds', 1e-3).mean:.1f}",
    "ms per signal": lambda rows: f"{_mean(rows, 'seconds', 1e-3):.2f}",
    "Over its products": lambda rows: f"{_over_products(rows):.2f}",
    "First call (s)": _first("first_seconds", ".3g"),
    "In torch (ms)": _first("torch_seconds", ".0f", 1e-3),
    "Kernels": _first("kernels"),
    "Waits": _first("waits"),
    "SNR (dB)": lambda rows: f"{_mean(rows, 'snr_db').mean:.2f}" if "snr_db" in rows[0] else "–",
    "Saved arrays": _first("arrays", ".1f"),
    "Saved in torch": _first("torch_arrays", ".1f"),
    "Time grows by": lambda rows: f"{_ratio(rows, 'large_seconds', 'small_seconds'):.1f}",
    "Peak MB before": _first("small_megabytes", ".1f"),
    "Peak MB after": _first("large_megabytes", ".1f"),
    "Cold": lambda rows: f"{_mean(rows, 'cold').mean:.1f}",
    "Warm": lambda rows: f"{_mean(rows, 'warm').mean:.1f}",
    "Saved": lambda rows: f"{1 - _ratio(rows, 'warm', 'cold').mean:.0%}",
    "Change in SNR (dB)": lambda rows: f"{_mean(rows, 'gain_db'):+.2f}",
}


def _sections(experiment: Experiment, peers: Measured) -> dict[str, tuple[str, str, str]]:
    """The title, the text and the columns of each part."""
    n, m = experiment.size, round(experiment.ratio * experiment.size)
    absent = [name for name in _peers.THIRD_PARTY if not any(name in peer for peer in peers)]
    missing = f" Not run: {', '.join(absent)}; see the `peers` extra." if absent else ""
    return {
        "calls": (
            "From the call to the result",
            f"The default path is {kernel_info()} A default call chooses its method, iterates "
            f"until it has converged and checks its answer. The other calls run "
            f"{_calls.ITERATIONS} iterations. Waits are those of the torch path for its device.",
            "Batch, M × N, Iterations, ms, Over its products, First call (s), In torch (ms), Waits",
        ),
        "training": (
            "A training step",
            f"The forward and backward pass of {_training.DEPTH} layers on signs, over four "
            "products for each. Saved arrays are what a layer keeps for the backward pass, in "
            "units of batch × (M + N).",
            "Batch, M × N, ms, Over its products, Saved arrays, In torch (ms), Saved in torch",
        ),
        "iteration": (
            "One iteration in torch",
            f"M = {m}, N = {n}. Kernels and waits are what one eager iteration asks of a device.",
            "Batch, ms, Over its products, First call (s), SNR (dB), Kernels, Waits",
        ),
        "peers": (
            "Whole recoveries",
            f"N = {n}. Signs have M = 2N and no noise, and analogue values have M = N/2 and an "
            "SNR of 40 dB. The outside solvers are ℓ1 regression with the best of eleven "
            f"penalties.{missing}",
            "Batch, ms per signal, SNR (dB)",
        ),
        "scaling": (
            "Growth",
            f"Each case is made ten times larger, from 5 iterations or layers at M = {m}, N = {n} "
            f"and batch {max(experiment.batch // 8, 1)}. Memory is that of the call's own tensors.",
            "Time grows by, Peak MB before, Peak MB after",
        ),
        "streams": (
            "Iterations with warm starts",
            f"M = 2N. Each entry changes by {_streams.DRIFT:.0%} from one frame to the next.",
            "Cold, Warm, Saved, Change in SNR (dB)",
        ),
    }


def _draw(report: Report, calls: Measured, peers: Measured) -> None:
    bars, scatter = report.grid(1, 2)[0]
    ratios = [_over_products(rows) for rows in calls.values()]
    colours = ["C0" if "default" in name else "C9" for name in calls]
    margins = [ratio.margin or 0 for ratio in ratios]
    bars.barh(list(calls), [ratio.mean for ratio in ratios], xerr=margins, color=colours)
    bars.axvline(1, color="black", linewidth=0.8)
    bars.invert_yaxis()
    bars.set(title="Whole calls", xlabel="time over that of the products", xscale="log")
    for (name, rows), marker in zip(peers.items(), "o*s^DvP<X", strict=False):
        time, snr = _mean(rows, "seconds", 1e-3), fmean(row["snr_db"] for row in rows)
        scatter.errorbar(time.mean, snr, xerr=time.margin, fmt=marker, markersize=9, label=name)
    scatter.set(title="Whole recoveries", xlabel="ms per signal", ylabel="SNR (dB)", xscale="log")
    scatter.legend(loc="center", fontsize="small")
    scatter.grid(alpha=0.3)
