"""`torchamp recover`: from a matrix and measurements in files to signals in a file."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchamp
from torchamp import _files

_EXIT_DIVERGED = 3
_CHUNK_ENTRIES = 1 << 20  # signals in a chunk, times M + N
_PLOT_FORMATS = (".png", ".pdf", ".svg")
_PLOTTED_SIGNALS = 4

Results = dict[str, np.ndarray]


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="recover signals from a matrix and measurements in files",
        description="Recover sparse signals x from quantised measurements of A x. Reads .npy, "
        ".npz, .mat, .pt, .safetensors, .csv and .txt. Write FILE:NAME, as in data.mat:A, to "
        "choose among several arrays in a file.",
        epilog=f"Exits with {_EXIT_DIVERGED}, after writing the output, if a signal diverged.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e-3 is taken for an option

    add = parser.add_argument_group("files").add_argument
    add("--matrix", required=True, metavar="FILE", help="A, of shape M x N")
    add("--measurements", required=True, metavar="FILE", help="M values for each signal")
    add(
        "--output",
        required=True,
        type=_path,
        metavar="FILE",
        help=".npy or .csv for x alone, .npz or .mat for every estimate",
    )
    add(
        "--signals",
        choices=("rows", "columns"),
        help="how the measurements hold the signals; needed only if they are square",
    )
    add("--plot", type=_path, metavar="FILE", help="draw the first signals to .png, .pdf or .svg")

    group = parser.add_argument_group("quantiser (default: signs, with the threshold at zero)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--thresholds", metavar="T", help="signs, against this number or a file of M numbers")
    add(
        "--edges",
        nargs="+",
        metavar="E",
        help="bin numbers from 0, between these inner edges or those in a file",
    )
    add("--unquantized", action="store_true", help="analogue values")

    add = parser.add_argument_group("solver").add_argument
    add("--algorithm", choices=("auto", "gamp", "gvamp"), help="default: auto")
    add("--max-iterations", type=int, metavar="COUNT", help="stop each signal after this many")
    add("--checkpoint", metavar="NAME", help="run a trained network: a shipped one, or a file")
    add("--device", default="cpu", help="such as cuda or cuda:1; default: cpu")


def run(args: argparse.Namespace) -> int:
    _check_outputs(args)
    device = _device(args.device)
    A = _files.read_matrix(args.matrix)
    m, n = A.shape
    y = _files.read_array(args.measurements, length=m, integers=not args.unquantized)
    layout = _layout(args, y.shape, m, n)
    rows = np.atleast_2d(y.T if layout == "columns" else y)
    _files.check_output(args.output, size=len(rows) * n * max(A.dtype.itemsize, 4))

    results = _solve_in_chunks(_solver(args, m, device), rows, _tensor(A, device))

    if args.plot:
        _plot(args.plot, results)
    arrange = np.transpose if layout == "columns" else np.asarray
    _files.write_arrays(
        args.output,
        {name: value[0] if y.ndim == 1 else arrange(value) for name, value in results.items()},
    )
    print(_summary(results, m, n))
    print(f"Wrote {args.output}" + (f", with the signals as {layout}" if len(rows) > 1 else ""))
    return _report_divergence(results["status"])


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _check_outputs(args: argparse.Namespace) -> None:
    _files.check_output(args.output)
    if args.plot:
        _files.check_output(args.plot, suffixes=_PLOT_FORMATS)
    for source in filter(
        None, [args.matrix, args.measurements, args.thresholds, *(args.edges or ())]
    ):
        path, _ = _files.split_variable(source)
        if path.exists() and args.output.exists() and path.samefile(args.output):
            raise ValueError(f"--output would overwrite the input {path}. Name another file.")


def _device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).cpu()
    except Exception:  # the type depends on the backend that is missing
        accelerator = torch.accelerator.current_accelerator(check_available=True)
        choices = f"cpu or {accelerator.type}" if accelerator else "cpu"
        raise ValueError(f"--device {name} is not available here. Use {choices}.") from None
    return torch.device(name)


def _layout(args: argparse.Namespace, shape: tuple[int, ...], m: int, n: int) -> str:
    try:
        return _files.signal_layout(shape, m, args.signals, option="--signals")
    except _files.FileError as error:
        advice = ""
        if m not in shape:
            advice = f" {args.matrix} is {m} x {n}, and needs one row for each measurement"
            advice += ": if it is transposed, save it the other way round." if n in shape else "."
        raise ValueError(f"{args.measurements}: {error}{advice}") from None


def _tensor(array: Any, device: torch.device) -> Tensor:
    """A NumPy or SciPy array on `device`, as floating point numbers that the device has."""
    if array.dtype.kind not in "fc" or device.type == "mps":
        array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
    if isinstance(array, np.ndarray):
        return torch.as_tensor(array, device=device)
    entries = array.tocoo()
    return torch.sparse_coo_tensor(
        np.stack(entries.coords), entries.data, array.shape, device=device, check_invariants=True
    ).coalesce()


def _vector(option: str, words: list[str], device: torch.device) -> Tensor:
    """The numbers given to `option`, or those in the file that it names."""
    try:
        values = np.array([float(word) for word in words])
    except ValueError:
        if len(words) > 1 or not Path(words[0]).suffix[1:2].isalpha():
            raise ValueError(
                f"{option} takes one file, or numbers with decimal points and spaces between "
                f"them, not {' '.join(words)!r}."
            ) from None
        values = _files.read_array(words[0])
    if values.size != max(values.shape, default=1):
        raise ValueError(f"{option} takes a vector, but {words[0]} has the shape {values.shape}.")
    return _tensor(values.ravel(), device)


def _channel(args: argparse.Namespace, m: int, device: torch.device) -> Any:
    """The channel that the options describe, or None if they leave it to the default."""
    if args.unquantized:
        return torchamp.channels.Gaussian()
    if args.edges:
        return torchamp.channels.Quantized(_vector("--edges", args.edges, device))
    if args.thresholds:
        thresholds = _vector("--thresholds", [args.thresholds], device)
        if len(thresholds) not in (1, m):
            raise ValueError(
                f"--thresholds takes one number or one for each of the {m} measurements, but "
                f"{args.thresholds} holds {len(thresholds)}."
            )
        return torchamp.channels.OneBit(thresholds=thresholds.squeeze())
    return None


def _solver(args: argparse.Namespace, m: int, device: torch.device) -> Callable[..., Any]:
    settings = {
        "channel": _channel(args, m, device),
        "algorithm": args.algorithm,
        "max_iterations": args.max_iterations,
    }
    settings = {name: value for name, value in settings.items() if value is not None}
    if args.checkpoint is None:
        return partial(torchamp.recover, **settings)
    if settings:
        raise ValueError(
            "A checkpoint brings its own quantiser, algorithm and number of iterations. "
            "Leave out those options, or --checkpoint."
        )
    return torchamp.load(args.checkpoint).to(device)


@torch.no_grad()
def _solve_in_chunks(solve: Callable[..., Any], rows: np.ndarray, A: Tensor) -> Results:
    from tqdm import tqdm

    operator = torchamp.operators.Matrix(A)  # factorised once, for all chunks
    size = max(1, _CHUNK_ENTRIES // sum(A.shape))
    chunks = []
    with (
        tqdm(total=len(rows), unit="signal", leave=False, disable=None) as progress,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)  # the summary counts them
        for start in range(0, len(rows), size):
            y = _tensor(rows[start : start + size], A.device)
            chunks.append(_results(solve(y, operator)))
            progress.update(len(y))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def _results(solution: Any) -> Results:
    """What the output holds, x first."""
    fields = {
        "x": solution.x,
        "x_var": solution.x_var,
        "status": solution.status,
        "iterations": solution.iterations,
        "nonzero_fraction": solution.prior.nonzero_fraction,
        "noise_var": solution.channel.noise_var,
    }
    return {name: value.numpy(force=True) for name, value in fields.items()}


def _summary(results: Results, m: int, n: int) -> str:
    def spread(values: np.ndarray) -> str:
        if values.min() == values.max():
            return f"{values[0]:.4g}"
        return f"median {np.median(values):.4g}, from {values.min():.4g} to {values.max():.4g}"

    counts = (
        f"{np.sum(results['status'] == status)} {status.name.lower().replace('_', ' ')}"
        for status in torchamp.Status
    )
    lines = {
        "Signals": f"{len(results['x'])} of length {n}, from {m} measurements each",
        "Status": ", ".join(counts),
        "Iterations": spread(results["iterations"]),
        "Non-zero fraction": spread(results["nonzero_fraction"]),
        "Noise variance": spread(results["noise_var"]),
    }
    return "\n".join(f"{name:<19}{text}" for name, text in lines.items())


def _report_divergence(status: np.ndarray) -> int:
    diverged = np.flatnonzero(status == torchamp.Status.DIVERGED) + 1
    if not diverged.size:
        return 0
    numbers = ", ".join(map(str, diverged[:10])) + (", ..." if diverged.size > 10 else "")
    print(
        f"torchamp recover: {diverged.size} of {status.size} signals diverged, so do not trust "
        f"them: {numbers} (counting from 1). Check the quantiser options, or try another "
        "--algorithm.",
        file=sys.stderr,
    )
    return _EXIT_DIVERGED


def _plot(path: Path, results: Results) -> None:
    from matplotlib.figure import Figure

    count = min(len(results["x"]), _PLOTTED_SIGNALS)
    figure = Figure(figsize=(9, 0.8 + 1.8 * count), layout="constrained")
    for row, axes in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
        x, margin = results["x"][row], 2 * np.sqrt(results["x_var"][row])
        x, label = (abs(x), "|x|") if np.iscomplexobj(x) else (x, "x")
        entries = np.arange(1, len(x) + 1)
        axes.vlines(entries, x - margin, x + margin, color="0.8", label="±2 standard deviations")
        axes.plot(entries, x, ".", markersize=4, label="estimate")
        status = torchamp.Status(results["status"][row]).name.lower().replace("_", " ")
        axes.set_title(f"Signal {row + 1} of {len(results['x'])}: {status}", loc="left", size=10)
        axes.set_ylabel(label)
    axes.set_xlabel("entry")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    with _files.atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)
