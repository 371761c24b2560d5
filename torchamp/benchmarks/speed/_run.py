"""`torchamp benchmark speed`: its tasks, its page and its figure."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from torchamp._kernels.library import kernel_info
from torchamp._numerics.statistics import Interval, interval
from torchamp.benchmarks._harness import Options, Row, Run, Task
from torchamp.benchmarks._networks import digest, load_networks
from torchamp.benchmarks._report import group, markdown_table, write_report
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
    calls, training, iteration, peers, scaling, streams = (
        {name: saved[part, name] for name in cases if (part, name) in saved}
        for part, cases in parts.items()
    )
    page = _page(experiment, calls, iteration, peers, scaling)
    page += _training_section(training) + _streams_section(streams)
    return write_report(run, run.rows(), page, _figure(calls, peers))


def _ratio(rows: list[Row], above: str, below: str) -> Interval:
    return interval([row[above] / row[below] for row in rows])


def _over_products(rows: list[Row]) -> Interval:
    """The time relative to that of the matrix products, by the kernel that is faster on average."""
    kernels = "matmul_seconds", "kernel_seconds"
    return _ratio(rows, "seconds", min(kernels, key=lambda kernel: _mean(rows, kernel).mean))


def _mean(rows: list[Row], column: str, unit: float = 1.0) -> Interval:
    return interval([row[column] / unit for row in rows])


def _page(
    experiment: Experiment, calls: Measured, iteration: Measured, peers: Measured, scaling: Measured
) -> str:
    n, m = experiment.size, round(experiment.ratio * experiment.size)
    call_table = [
        {
            "Call": name,
            "Batch": rows[0]["batch"],
            "M × N": rows[0]["shape"],
            "Iterations": rows[0]["iterations"],
            "ms": f"{_mean(rows, 'seconds', 1e-3).mean:.1f}",
            "Over its products": f"{_over_products(rows):.2f}",
            "First call (ms)": f"{1e3 * rows[0]['first_seconds']:.0f}",
            "In torch (ms)": f"{1e3 * rows[0]['torch_seconds']:.0f}",
            "Waits in torch": rows[0]["waits"],
        }
        for name, rows in calls.items()
    ]
    iteration_table = [
        {
            "Path": name,
            "Batch": rows[0]["batch"],
            "ms": f"{_mean(rows, 'seconds', 1e-3).mean:.1f}",
            "Over its products": f"{_over_products(rows):.2f}",
            "First call (s)": f"{rows[0]['first_seconds']:.1f}",
            "SNR (dB)": f"{rows[0]['snr_db']:.2f}" if "snr_db" in rows[0] else "–",
            "Kernels": rows[0].get("kernels", "–"),
            "Waits": rows[0].get("waits", "–"),
        }
        for name, rows in iteration.items()
    ]
    peer_table = [
        {
            "Solver": name,
            "Batch": rows[0]["batch"],
            "ms per signal": f"{_mean(rows, 'seconds', 1e-3):.2f}",
            "SNR (dB)": f"{_mean(rows, 'snr_db').mean:.1f}",
        }
        for name, rows in peers.items()
    ]
    scaling_table = [
        {
            "Ten times the": name,
            "Time grows by": f"{_ratio(rows, 'large_seconds', 'small_seconds'):.1f}",
            "Peak MB before": f"{rows[0]['small_megabytes']:.1f}",
            "Peak MB after": f"{rows[0]['large_megabytes']:.1f}",
        }
        for name, rows in scaling.items()
    ]
    absent = [name for name in _peers.THIRD_PARTY if not any(name in peer for peer in peers)]
    missing = f" Not run: {', '.join(absent)}; see the `peers` extra." if absent else ""
    return f"""# Speed

Means with 95% confidence intervals. Signals are {FRACTION:.0%} non-zero. Each time alternates
with that of its products, by the faster of `torch.matmul` and the kernel that torchamp picks.

## From the call to the result

The default path is {kernel_info()} A default call chooses its method, iterates
until it has converged and checks its answer. The other calls run {_calls.ITERATIONS} iterations.

{markdown_table(call_table)}

## One iteration in torch

M = {m}, N = {n}. Kernels and waits are what one eager iteration of `recover` asks of a device.

{markdown_table(iteration_table)}

## Whole recoveries

N = {n}. Signs have M = 2N and no noise, and analogue values have M = N/2 and an SNR of 40 dB.
The outside solvers are ℓ1 regression with the best of eleven penalties.{missing}

{markdown_table(peer_table)}

## Growth

From 5 iterations or layers, at M = {m}, N = {n} and batch {max(experiment.batch // 8, 1)}.
Memory is that of the tensors that the call creates.

{markdown_table(scaling_table)}
"""


def _training_section(training: Measured) -> str:
    table = [
        {
            "Network": name,
            "Batch": rows[0]["batch"],
            "M × N": rows[0]["shape"],
            "ms": f"{_mean(rows, 'seconds', 1e-3).mean:.0f}",
            "Over its products": f"{_over_products(rows):.1f}",
            "Saved arrays": f"{rows[0]['arrays']:.1f}",
            "In torch (ms)": f"{1e3 * rows[0]['torch_seconds']:.0f}",
            "Saved in torch": f"{rows[0]['torch_arrays']:.1f}",
        }
        for name, rows in training.items()
    ]
    return f"""
## A training step

The forward and backward pass of {_training.DEPTH} layers on signs, over four products for each.
Saved arrays are what a layer keeps for the backward pass, in units of batch × (M + N).

{markdown_table(table)}
"""


def _streams_section(streams: Measured) -> str:
    table = [
        {
            "Measurements": name,
            "Iterations, cold": f"{_mean(rows, 'cold').mean:.1f}",
            "Warm": f"{_mean(rows, 'warm').mean:.1f}",
            "Saved": f"{1 - _ratio(rows, 'warm', 'cold').mean:.0%}",
            "Change in SNR (dB)": f"{_mean(rows, 'gain_db').mean:+.2f}",
        }
        for name, rows in streams.items()
    ]
    return f"""
## Warm starts

M = 2N. Each entry changes by {_streams.DRIFT:.0%} from one frame to the next.

{markdown_table(table)}
"""


def _figure(calls: Measured, peers: Measured) -> Figure:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    bars, scatter = figure.subplots(1, 2)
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
    return figure
