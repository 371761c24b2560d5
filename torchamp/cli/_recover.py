"""`torchamp recover`: from a matrix and measurements in files to signals in a file."""

import argparse
import logging
import math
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
from torchamp.cli._recover_channel import add_options, as_floats, channel_of, sources
from torchamp.cli._recover_report import PLOT_FORMATS, Results, divergence, plot, summary
from torchamp.operators import as_operator
from torchamp.priors import Denoiser

Solver = Callable[..., torchamp.Solution]

_EXIT_DIVERGED = 3
# Signals in a chunk, times M + N. A GPU needs far more to be kept busy, and they take about 2 GB.
_CPU_CHUNK, _DEVICE_CHUNK = 2**20, 2**24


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
    add("--mask", metavar="FILE", help="1 where a measurement was taken: M values, or one for each")
    add("--plot", type=_path, metavar="FILE", help="draw the first signals to .png, .pdf or .svg")

    add_options(parser)

    add = parser.add_argument_group("solver").add_argument
    add("--real", action="store_true", help="x is real, though A is complex")
    add("--algorithm", choices=("auto", "gamp", "gvamp", "ep"), help="default: auto")
    add("--max-iterations", type=int, metavar="COUNT", help="stop each signal after this many")
    add("--checkpoint", metavar="NAME", help="run a trained network: a shipped one, or a file")
    add("--shape", type=int, nargs="+", metavar="SIDE", help="of a picture: [3] HEIGHT WIDTH")
    add("--device", default="cpu", help="such as cuda or cuda:1; default: cpu")


def run(args: argparse.Namespace) -> int:
    _check_outputs(args)
    device = _device(args.device)
    A = _files.read_matrix(args.matrix)
    m, n = A.shape
    solve, channel = _solver(args, m, n, device)
    codes = getattr(channel, "codes", None) or ()
    quantized = not isinstance(channel, Gaussian) and all(code % 1 == 0 for code in codes)
    y = _files.read_array(args.measurements, length=m, integers=quantized, finite=not args.mask)
    layout = _layout(args, y.shape, m, n)
    rows = np.atleast_2d(y.T if layout == "columns" else y)
    mask = _mask(args.mask, y.shape, layout, m) if args.mask else None
    _check_values(args.measurements, rows, mask, channel)
    itemsize = np.result_type(A.dtype, np.complex64 if np.iscomplexobj(y) else np.float32).itemsize
    _files.check_output(args.output, size=len(rows) * n * itemsize)

    results = _solve_in_chunks(partial(solve, real=args.real), rows, mask, as_floats(A, device))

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
    inputs = [args.matrix, args.measurements, args.mask, *sources(args)]
    for source in filter(None, inputs):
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


def _mask(source: str, shape: tuple[int, ...], layout: str, m: int) -> np.ndarray:
    """The mask for measurements of this shape, as rows."""
    mask = _files.read_array(source, length=m, integers=True)
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(f"{source}: A mask holds 1 for a measurement that was taken, and else 0.")
    if mask.size == m and m in mask.shape:
        rows = np.broadcast_to(mask.ravel() != 0, (math.prod(shape) // m, m))
    elif mask.shape == shape:
        rows = (mask.T if layout == "columns" else mask) != 0
    else:
        raise ValueError(
            f"{source}: The mask is {mask.shape}. Give it the shape of the measurements, {shape}, "
            f"or {m} values for all signals."
        )
    if not (some := rows.any(-1)).all():
        raise ValueError(f"{source}: Signal {some.argmin() + 1} has no measurement. Remove it.")
    return rows


def _check_values(source: str, rows: np.ndarray, mask: np.ndarray | None, channel: Channel) -> None:
    """Refuse a wrong value now, and by the file's name, rather than in some late chunk."""
    for chunk in _chunks(len(rows), rows.shape[1], on_cpu=True):
        values = rows[chunk] if mask is None else rows[chunk][mask[chunk]][:, None]
        if not np.isfinite(values).all():
            raise ValueError(f"{source}: It holds NaN or infinity where the mask is 1. Make it 0.")
        try:
            channel.check(as_floats(values, torch.device("cpu")))
        except ValueError as error:
            raise ValueError(
                f"{source}: {error} On the command line, --edges is for bin numbers, --codes for "
                "other names of bins, and --unquantized for analogue values."
            ) from None
    if isinstance(channel, Quantized) and not channel.codes and rows.size and rows.real.min() > 0:
        note = "%s never uses bin 0. Bins count from 0: if yours count from 1, subtract 1."
        logging.getLogger("torchamp").info(note, source)


def _chunks(count: int, entries_per_row: int, on_cpu: bool) -> Iterator[slice]:
    size = max(1, (_CPU_CHUNK if on_cpu else _DEVICE_CHUNK) // entries_per_row)
    return (slice(start, start + size) for start in range(0, count, size))


def _solver(
    args: argparse.Namespace, m: int, n: int, device: torch.device
) -> tuple[Solver, Channel]:
    channel = channel_of(args, m, device)
    settings: dict[str, Any] = {
        "channel": channel,
        "algorithm": args.algorithm,
        "max_iterations": args.max_iterations,
    }
    settings = {name: value for name, value in settings.items() if value is not None}
    if args.checkpoint is None:
        return partial(torchamp.recover, **settings), channel or OneBit()
    network = torchamp.load(args.checkpoint, shape=args.shape)
    if settings.keys() == {"channel"} and isinstance(network.prior, Denoiser):
        network = torchamp.load(args.checkpoint, shape=args.shape, channel=channel)
    elif settings:
        raise ValueError(
            "A checkpoint brings its own algorithm and number of iterations, and unless it has a "
            "denoiser, its own quantiser. Leave out those options, or --checkpoint."
        )
    if (shape := getattr(network.prior, "shape", None)) and math.prod(shape) != n:
        raise ValueError(
            f"{args.checkpoint} is set for signals of {' x '.join(map(str, shape))} values, but "
            f"the matrix has {n} columns. Give their sides, as in --shape 64 48 or --shape 3 64 48."
        )
    return network.to(device), network.channel


@torch.no_grad()
def _solve_in_chunks(
    solve: Solver, rows: np.ndarray, mask: np.ndarray | None, A: Tensor
) -> Results:
    from tqdm import tqdm

    operator = as_operator(A)  # factorised once, for all chunks
    parts = []
    with (
        tqdm(total=len(rows), unit="signal", leave=False, disable=None) as progress,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)  # the summary counts them
        warnings.filterwarnings("once", "A does not look|The measurements say")
        for chunk in _chunks(len(rows), sum(A.shape), A.is_cpu):
            y, taken = as_floats(rows[chunk], A.device), None if mask is None else mask[chunk]
            parts.append(arrays(solve(y, operator, mask=taken)))
            progress.update(len(y))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
