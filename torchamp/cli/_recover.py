"""`torchamp recover`: from a matrix and measurements in files to signals in a file."""

import argparse
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchamp
from torchamp import _files
from torchamp._solution import arrays
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.cli._recover_report import PLOT_FORMATS, Results, divergence, plot, summary
from torchamp.operators import Operator, as_operator

Solver = Callable[[Tensor, Operator], torchamp.Solution]

_EXIT_DIVERGED = 3
_CHUNK_ENTRIES = 1 << 20  # signals in a chunk, times M + N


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
    parser._negative_number_matcher = re.compile(
        r"-(\.?\d|inf)", re.I
    )  # or -1e-3 is taken for an option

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
        "--layout",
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
    add("--algorithm", choices=("auto", "gamp", "gvamp", "ep"), help="default: auto")
    add("--max-iterations", type=int, metavar="COUNT", help="stop each signal after this many")
    add("--checkpoint", metavar="NAME", help="run a trained network: a shipped one, or a file")
    add("--device", default="cpu", help="such as cuda or cuda:1; default: cpu")


def run(args: argparse.Namespace) -> int:
    _check_outputs(args)
    device = _device(args.device)
    A = _files.read_matrix(args.matrix)
    m, n = A.shape
    solve, channel = _solver(args, m, device)
    quantized = not isinstance(channel, Gaussian)
    y = _files.read_array(args.measurements, length=m, integers=quantized)
    layout = _layout(args, y.shape, m, n)
    rows = np.atleast_2d(y.T if layout == "columns" else y)
    _check_values(args.measurements, rows, channel)
    itemsize = np.result_type(A.dtype, np.complex64 if np.iscomplexobj(y) else np.float32).itemsize
    _files.check_output(args.output, size=len(rows) * n * itemsize)

    results = _solve_in_chunks(solve, rows, _tensor(A, device))

    if args.plot:
        plot(args.plot, results)
    arrange = np.transpose if layout == "columns" else np.asarray
    _files.write_arrays(
        args.output,
        {name: value[0] if y.ndim == 1 else arrange(value) for name, value in results.items()},
    )
    print(summary(results, m, n))
    print(f"Wrote {args.output}" + (f", with the signals as {layout}" if len(rows) > 1 else ""))
    if message := divergence(results):
        print(f"torchamp recover: {message}", file=sys.stderr)
        return _EXIT_DIVERGED
    return 0


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _check_outputs(args: argparse.Namespace) -> None:
    _files.check_output(args.output)
    if args.plot:
        _files.check_output(args.plot, suffixes=PLOT_FORMATS)
    sources = [args.matrix, args.measurements, args.thresholds, *(args.edges or ())]
    for source in filter(None, sources):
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
        return _files.signal_layout(shape, m, args.layout, option="--layout")
    except _files.FileError as error:
        advice = ""
        if m not in shape:
            advice = f" {args.matrix} is {m} x {n}, and needs one row for each measurement"
            advice += ": if it is transposed, save it the other way round." if n in shape else "."
        raise ValueError(f"{args.measurements}: {error}{advice}") from None


def _check_values(source: str, rows: np.ndarray, channel: Channel) -> None:
    """Refuse a wrong value now, and by the file's name, rather than in some late chunk."""
    try:
        for chunk in _chunks(rows, rows.shape[1]):
            channel.check(_tensor(chunk, torch.device("cpu")))
    except ValueError as error:
        raise ValueError(
            f"{source}: {error} On the command line, --edges is for bin numbers and "
            "--unquantized for analogue values."
        ) from None
    if isinstance(channel, Quantized) and rows.size and rows.real.min() > 0:
        note = "%s never uses bin 0. Bins count from 0: if yours count from 1, subtract 1."
        logging.getLogger("torchamp").info(note, source)


def _chunks(rows: np.ndarray, entries_per_row: int) -> Iterator[np.ndarray]:
    size = max(1, _CHUNK_ENTRIES // entries_per_row)
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _tensor(array: Any, device: torch.device) -> Tensor:
    """A NumPy or SciPy COO array on `device`, as floating point numbers that the device has."""
    if array.dtype.kind not in "fc" or device.type == "mps":
        array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
    if isinstance(array, np.ndarray):
        return torch.as_tensor(array, device=device)
    indices = torch.as_tensor(np.stack(array.coords))
    entries = torch.sparse_coo_tensor(indices, array.data, array.shape, check_invariants=True)
    return entries.coalesce().to(device)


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


def _channel(args: argparse.Namespace, m: int, device: torch.device) -> Channel | None:
    """The channel that the options describe, or None if they leave it to the default."""
    if args.unquantized:
        return Gaussian()
    if args.edges:
        return Quantized(_vector("--edges", args.edges, device))
    if args.thresholds:
        thresholds = _vector("--thresholds", [args.thresholds], device)
        if len(thresholds) not in (1, m):
            raise ValueError(
                f"--thresholds takes one number or one for each of the {m} measurements, but "
                f"{args.thresholds} holds {len(thresholds)}."
            )
        return OneBit(thresholds=thresholds.squeeze())
    return None


def _solver(args: argparse.Namespace, m: int, device: torch.device) -> tuple[Solver, Channel]:
    channel = _channel(args, m, device)
    settings: dict[str, Any] = {
        "channel": channel,
        "algorithm": args.algorithm,
        "max_iterations": args.max_iterations,
    }
    settings = {name: value for name, value in settings.items() if value is not None}
    if args.checkpoint is None:
        return partial(torchamp.recover, **settings), channel or OneBit()
    if settings:
        raise ValueError(
            "A checkpoint brings its own quantiser, algorithm and number of iterations. "
            "Leave out those options, or --checkpoint."
        )
    network = torchamp.load(args.checkpoint).to(device)
    return network, network.channel


@torch.no_grad()
def _solve_in_chunks(solve: Solver, rows: np.ndarray, A: Tensor) -> Results:
    from tqdm import tqdm

    operator = as_operator(A)  # factorised once, for all chunks
    parts = []
    with (
        tqdm(total=len(rows), unit="signal", leave=False, disable=None) as progress,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)  # the summary counts them
        warnings.filterwarnings("once", "A does not look|The measurements say")
        for chunk in _chunks(rows, sum(A.shape)):
            parts.append(arrays(solve(_tensor(chunk, A.device), operator)))
            progress.update(len(chunk))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
