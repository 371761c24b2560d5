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
from torchamp._files import pictures
from torchamp._files.base import check_memory, format_shape
from torchamp._files.writing import ARRAY_OUTPUTS
from torchamp._numerics.inputs import as_device
from torchamp._solution import EXIT_DIVERGED, arrays
from torchamp.channels import Channel, Quantized
from torchamp.cli import _recover_channel, _recover_inputs, _recover_model
from torchamp.cli._recover_channel import as_floats, channel_of
from torchamp.cli._recover_inputs import Patterns, Signals
from torchamp.cli._recover_model import Solver, basis_of, solver_of
from torchamp.cli._recover_plot import PLOT_FORMATS, is_image, plot
from torchamp.cli._recover_report import Results, divergence, summary
from torchamp.operators import Operator, as_operator

_OUTPUTS = (*ARRAY_OUTPUTS, *pictures.OUTPUTS)
_ARRAYS = "output", "inclusion", "error_map"  # the options that write a value for each entry
# The most values, counted as signals times M + N, that are solved at once. A GPU needs more to be
# kept busy.
_CPU_CHUNK, _DEVICE_CHUNK = 2**20, 2**24
# The least memory that a solve needs, in vectors of M + N values. With a sparse matrix it takes
# from 120 to 250.
_WORKING_VECTORS = 120
_HELD_DRAWS = 8  # a posterior's draws take about this many times the memory of a solve


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="recover signals from a matrix and measurements in files",
        usage="%(prog)s --matrix FILE --measurements FILE --output FILE [options]",
        description="Recover sparse signals x from quantised measurements of A x. Reads .npy, "
        ".npz, .mat, .h5, .pt, .safetensors, text, pictures, WAV, SigMF and raw captures. Write "
        "FILE:NAME, as in data.mat:rig.Phi or lab.h5:day1/bits, to choose among several arrays.",
        epilog=f"Exits with {EXIT_DIVERGED}, after writing the output, if a signal diverged.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    # Without this, argparse takes the number -1e-3 and the file -y.csv for options.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf|[^-].*\.\w)", re.I)

    add = parser.add_argument_group("files").add_argument
    add("--matrix", required=True, metavar="FILE", help="M x N, or a stack or folder of M patterns")
    add("--measurements", required=True, metavar="FILE", help="M values for each signal")
    add(
        "--output",
        required=True,
        type=_path,
        metavar="FILE",
        help=".npy, .csv, .png or .tif for x alone, .npz or .mat for every estimate",
    )
    add("--mask", metavar="FILE", help="1 where a measurement was taken: M values, or one for each")
    add("--sigma", metavar="FILE", help="the noise's deviations up to a factor, laid out likewise")
    add("--covariates", metavar="FILE", help="M x K: trends or confounders, which have no prior")
    add("--plot", type=_path, metavar="FILE", help="draw the first signals to .png, .pdf or .svg")
    add("--inclusion", type=_path, metavar="FILE", help="write each entry's chance to be non-zero")
    add(
        "--error-map",
        type=_path,
        metavar="FILE",
        help="write the posterior deviation of each of x's values",
    )
    for part in _recover_inputs, _recover_channel, _recover_model:
        part.add_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_outputs(args)
    device = as_device(args.device)
    (entries, shape), signals = _inputs(args)
    (count, m), A = signals.rows.shape, as_floats(entries, device)
    basis = basis_of(args.basis, shape, A)
    solver = solver_of(args, channel_of(args, m, device), shape, basis, device)
    mask = _recover_inputs.mask(args, signals) if args.mask else None
    sigma = _recover_inputs.sigma(args, signals, mask) if args.sigma else None
    if args.covariates:
        covariates = _recover_inputs.covariates(args, m)
        solver = solver._replace(solve=partial(solver.solve, covariates=covariates))
    _check_values(args.measurements, signals.rows, mask, solver.channel)
    _check_result(args, shape, count, A, np.iscomplexobj(signals.rows))

    solve = partial(_solve, solver, as_operator(A) if basis is None else A @ basis, basis, args)
    draws = _HELD_DRAWS if args.error_map or args.inclusion else 1
    size = count if args.snapshots or args.pool else _chunk_size(sum(A.shape) * draws, device)
    results = _in_chunks(solve, (signals.rows, mask, sigma), size)
    maps = {name: results.pop(name) for name in _ARRAYS if name in results}
    results |= {name: results[name].reshape(count, *shape) for name in ("x", "x_var")}

    if args.plot:
        plot(args.plot, results)
    _write(args.output, results, signals)
    for name, values in maps.items():
        _write(getattr(args, name), {name: values.reshape(count, *shape)}, signals)
    print(summary(results, m))
    placed = f", with the signals as {'columns' if signals.columns else 'rows'}"
    print(f"Wrote {args.output}" + placed * (count > 1 and len(shape) == 1))
    for name, values in maps.items():
        print(
            f"Wrote {getattr(args, name)}, with values from {values.min():.3g} to "
            f"{values.max():.3g}"
        )
    if message := divergence(results):
        print(f"torchamp recover: {message}", file=sys.stderr)
        return EXIT_DIVERGED
    return 0


def _write(path: Path, fields: Results, signals: Signals) -> None:
    """A format that holds one array gets the first of the `fields`, which is (count, *shape)."""
    name, first = next(iter(fields.items()))
    count, *shape = first.shape
    if path.suffix.lower() in pictures.OUTPUTS:
        pictures.write_pictures(path, first.reshape(count, *shape[shape[0] == 1 :]))
        return
    if path.suffix.lower() == ".csv" and count > 1:
        fields, signals = {name: first.reshape(count, -1)}, signals._replace(batch=(count,))
    _files.write_arrays(path, {name: signals.arranged(each) for name, each in fields.items()})


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _check_outputs(args: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input.

    Outputs are parsed as paths and inputs as strings, so comparing with all string arguments covers
    every input option.
    """
    taken = dict[Path, str]()
    for name in (name for name in (*_ARRAYS, "plot") if getattr(args, name)):
        path, option = getattr(args, name), "--" + name.replace("_", "-")
        _files.check_output(path, suffixes=PLOT_FORMATS if name == "plot" else _OUTPUTS)
        _files.check_not_an_input(path, option, vars(args).values())
        if (other := taken.setdefault(path.resolve(), option)) != option:
            raise ValueError(f"{option} and {other} name the same file. Give each its own.")


def _check_result(
    args: argparse.Namespace, shape: tuple[int, ...], count: int, A: Tensor, is_complex: bool
) -> None:
    """Refuse, before solving, a problem too large for memory or a result unfit for the output."""
    itemsize = max(A.dtype.itemsize, 4) * (2 if is_complex and not A.is_complex() else 1)
    task = f"Solving with {args.matrix}, which is {format_shape(A.shape)},"
    remedy = "Leave out its empty columns, or split the problem into smaller ones."
    check_memory(_WORKING_VECTORS * sum(A.shape) * itemsize, task, remedy)
    is_complex = is_complex and not (args.real or args.prior == "non-negative")
    for path in filter(None, (getattr(args, name) for name in _ARRAYS)):
        _files.check_output(path, size=count * math.prod(shape) * itemsize, suffixes=_OUTPUTS)
        if (suffix := path.suffix.lower()) not in pictures.OUTPUTS:
            continue
        if not is_image(shape):
            raise ValueError(f"{path} needs a picture's sides. Add --shape HEIGHT WIDTH.")
        if is_complex and path == args.output:
            raise ValueError(
                f"{path} cannot hold complex values. Add --real, or write .npy and a --plot."
            )
        if count > 1 and suffix == ".png":
            raise ValueError(f"{path} holds one picture, and there are {count}. Write a .tif.")


def _inputs(args: argparse.Namespace) -> tuple[Patterns, Signals]:
    return _recover_inputs.read(args, args.checkpoint and torchamp.load(args.checkpoint).channel)


def _check_values(source: str, rows: np.ndarray, mask: np.ndarray | None, channel: Channel) -> None:
    """Check all measurements before any chunk is solved, and name the file in the error."""
    cpu = torch.device("cpu")
    for chunk in _chunks(len(rows), _chunk_size(rows.shape[1], cpu)):
        values = rows[chunk] if mask is None else rows[chunk][mask[chunk]][:, None]
        if not np.isfinite(values).all():
            raise ValueError(f"{source}: It holds NaN or infinity where the mask is 1. Make it 0.")
        try:
            channel.check(as_floats(values, cpu))
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
    if isinstance(channel, Quantized) and not channel.codes and rows.size and rows.real.min() > 0:
        note = "%s never uses bin 0. Bins count from 0: if yours count from 1, subtract 1."
        logging.getLogger("torchamp").info(note, source)


def _chunk_size(entries: int, device: torch.device) -> int:
    return max(1, (_CPU_CHUNK if device.type == "cpu" else _DEVICE_CHUNK) // entries)


def _chunks(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, count, size))


@torch.no_grad()
def _solve(
    solver: Solver,
    A: Operator,
    basis: Operator | None,
    args: argparse.Namespace,
    y: np.ndarray,
    mask: Any,
    sigma: Any,
) -> Results:
    found = solver.solve(as_floats(y, A.device), A, mask=mask, real=args.real, sigma=sigma)
    solution, maps = found.solution if isinstance(found, torchamp.Posterior) else found, {}
    if isinstance(found, torchamp.Posterior) and args.inclusion:
        maps["inclusion"] = found.inclusion.cpu().numpy()
    # An orthonormal basis preserves the total variance, but only the posterior says how that is
    # divided among the signal's entries.
    x_var = solution.x_var.mean(-1, keepdim=True).expand(solution.x.shape)
    if isinstance(found, torchamp.Posterior) and args.error_map:
        maps["error_map"] = found.variance(basis).sqrt().cpu().numpy()
    if basis is not None:
        solution = solution._replace(x=basis(solution.x), x_var=x_var)
    # Snapshots share one status and one set of estimates, which are repeated for each signal.
    return {k: v if v.ndim else v.repeat(len(y)) for k, v in arrays(solution).items()} | maps


def _in_chunks(solve: Callable[..., Results], tables: tuple[Any, ...], size: int) -> Results:
    """Solve `size` signals at a time. `tables` holds y, and the mask and sigma or None."""
    from tqdm import tqdm

    parts, rows = [], tables[0]
    with (
        tqdm(total=len(rows), unit="signal", leave=False, disable=None) as progress,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)  # the summary counts them
        warnings.filterwarnings("once", "A does not look|The measurements say|Signs do not give")
        for chunk in _chunks(len(rows), size):
            parts.append(solve(*(None if table is None else table[chunk] for table in tables)))
            progress.update(len(rows[chunk]))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
