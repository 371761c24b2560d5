"""The files of `torchamp recover`, as a matrix and rows of measurements."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchamp import _files
from torchamp._files import FileError, captures
from torchamp._files.base import format_shape, note
from torchamp._files.pictures import colours_and_sides, flat_signals, is_picture
from torchamp._files.reading import has_format
from torchamp._files.recordings import RAW_TYPES, is_recording
from torchamp.channels import Gaussian
from torchamp.cli._recover_channel import channel_of


class Patterns(NamedTuple):
    """The entries (M, N), dense or SciPy sparse, and the shape of a signal."""

    entries: Any
    shape: tuple[int, ...]


class Signals(NamedTuple):
    """Values (count, M), the axes that the signals had in their file, and if those came last."""

    rows: np.ndarray
    batch: tuple[int, ...]
    columns: bool

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """A result (count, ...), with its signals placed as the measurements' were."""
        values, count = values.reshape((*self.batch, *values.shape[1:])), len(self.batch)
        return np.moveaxis(values, range(count), range(-count, 0)) if self.columns else values


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how the files hold their values").add_argument
    add(
        "--layout",
        choices=("rows", "columns"),
        help="of the signals, if both would fit; in a capture, columns take turns",
    )
    add(
        "--pattern-axis",
        choices=("first", "last"),
        help="of a stack of patterns, if both would fit",
    )
    add("--column-major", action="store_true", help="A takes a picture as MATLAB's x(:) does")
    add("--iq", choices=("columns", "interleaved"), help="I and Q are side by side, or take turns")
    add(
        "--raw",
        choices=RAW_TYPES,
        metavar="TYPE",
        help=f"no header: {', '.join(RAW_TYPES)}",
    )
    add("--packed", choices=("msb", "lsb"), help="eight signs in a byte; names the first one's bit")


def read(args: argparse.Namespace, default: Any) -> tuple[Patterns, Signals]:
    """Read the matrix and the measurements, in the only orientation in which their shapes agree.

    The `default` channel holds unless the options describe one.
    """
    fitting, errors = [], []
    for A in matrices(args):
        try:
            channel = channel_of(args, A.entries.shape[0], torch.device("cpu")) or default
            codes = getattr(channel, "codes", None) or ()
            integers = not isinstance(channel, Gaussian) and all(code % 1 == 0 for code in codes)
            fitting.append((A, measurements(args, A, integers)))
        except ValueError as error:
            errors.append(error)
    if len(fitting) > 1:
        raise ValueError(
            f"The patterns of {args.matrix} could lie along its first axis or its last. Set "
            f"--pattern-axis."
        )
    if not fitting:
        raise errors[0]
    return fitting[0]


def matrices(args: argparse.Namespace) -> list[Patterns]:
    """The ways to read the matrix. A stack's patterns may lie along its first axis or its last."""
    A, given = _files.read_matrix(args.matrix), args.shape and tuple(args.shape)
    path, _ = _files.split_variable(args.matrix)
    if A.ndim == 2:
        found = [Patterns(_row_major(A, given, args), given or (A.shape[1],))]
    else:
        axis = args.pattern_axis or ("first" if path.is_dir() or is_picture(path) else None)
        stacks = {"first": A, "last": np.moveaxis(A, -1, 0)}
        found = [
            Patterns(stack.reshape(len(stack), -1), stack.shape[1:])
            for name, stack in stacks.items()
            if axis in (None, name) and given in (None, stack.shape[1:], (1, *stack.shape[1:]))
        ]
    if not found:
        raise ValueError(
            f"{args.matrix} is {format_shape(A.shape)}, which is no stack of patterns of "
            f"{format_shape(given)}. Leave out --shape."
        )
    return found


def _row_major(A: Any, shape: tuple[int, ...] | None, args: argparse.Namespace) -> Any:
    """A, with its columns in the order of a picture's rows."""
    if shape and (min(shape) < 1 or math.prod(shape) != A.shape[1]):
        raise ValueError(
            f"--shape {' '.join(map(str, shape))} does not hold the {A.shape[1]} entries that "
            f"{args.matrix} has columns for. Make the product of the sides equal that."
        )
    if not args.column_major:
        if shape and len(shape) > 1 and ".mat" in args.matrix.lower():
            note("Taking pictures row by row. If A was made for x(:), add --column-major.")
        return A
    if not shape:
        raise ValueError("--column-major needs the picture's sides. Add --shape HEIGHT WIDTH.")
    order = _matlab_order(shape)
    return A[:, order] if isinstance(A, np.ndarray) else A.tocsc()[:, order].tocoo()


def _matlab_order(shape: tuple[int, ...]) -> np.ndarray:
    """Where x(:) has each entry of a signal. MATLAB's colour pictures are height x width x 3."""
    places, (colours, sides) = np.arange(math.prod(shape)), colours_and_sides(shape)
    return np.moveaxis(places.reshape(*sides, colours, order="F"), -1, 0).ravel()


def flattened(values: np.ndarray, shape: tuple[int, ...], column_major: bool) -> np.ndarray | None:
    """`flat_signals`, where signals that are flat already are in the order that A takes."""
    rows, is_flat = flat_signals(values, shape), sum(side > 1 for side in values.shape[1:]) < 2
    return rows[:, _matlab_order(shape)] if rows is not None and is_flat and column_major else rows


def measurements(args: argparse.Namespace, A: Patterns, integers: bool) -> Signals:
    source, m = args.measurements, A.entries.shape[0]
    path, wants_pairs = _files.split_variable(source)[0], A.entries.dtype.kind == "c"
    raw = args.raw or ("uint8" if args.packed and not has_format(source) else None)
    iq = args.iq
    if not iq and wants_pairs and (args.packed or (raw and not is_recording(path))):
        iq = "columns" if args.layout == "columns" and not args.packed else "interleaved"
    length = 2 * m if iq == "interleaved" else m
    stored = -(-length // 8) if args.packed else length
    hints = {"integers": integers, "pairs": wants_pairs or iq == "columns"}
    y = _files.read_array(source, length=stored, finite=not args.mask, raw=raw, **hints)
    if is_recording(path) and y.dtype.kind == "c":  # its metadata have joined I and Q already
        iq, length = None, m
    elif not iq and wants_pairs and y.dtype.kind != "c":
        iq = _evident_pairs(y.shape, m)
        length = 2 * m if iq == "interleaved" else m
    if iq and not args.iq:
        note("%s: took it as I and Q, as with --iq %s", source, iq)

    with _files.naming(source):
        if args.packed and (raw or max(y.shape, default=1) == y.size != stored):
            y = captures.split_bits(_unpacked(y.ravel(), args), length)
            signals = _stream_as_rows(y, iq, args)
        elif args.packed:
            signals = _as_rows(y, stored, args.layout)
            signals = signals._replace(rows=_unpacked(signals.rows, args)[:, :length])
        elif y.ndim == 1 and (raw or is_recording(path)):
            signals = _stream_as_rows(captures.split_stream(y, length), iq, args)
        elif is_recording(path):
            signals = _as_rows(y, length, "columns")
        else:
            signals = _fitted(
                y.ravel() if is_picture(path) and y.size == length else y, length, args, A
            )
        return _joined(signals, iq) if iq else signals


def _stream_as_rows(y: np.ndarray, iq: str | None, args: argparse.Namespace) -> Signals:
    """The signals of a stream, which `y` has cut into rows as if they followed each other."""
    if iq == "columns" and not args.layout:
        raise FileError(
            "In a stream, --iq columns has two readings. If I and Q take turns, use --iq "
            "interleaved. If all of a signal's I come before its Q, add --layout rows."
        )
    if y.ndim == 1 or args.layout != "columns":
        return _as_rows(y, y.shape[-1], "rows")
    if args.packed:
        raise FileError(
            "With --layout columns, its signals could take turns by bits or by bytes. Unpack "
            "them, or save the bytes as a table."
        )
    if iq == "interleaved":
        raise FileError(
            "With --layout columns, its signals take turns. If each has its I and Q together, "
            "use --iq columns. If the signals follow each other, leave out --layout."
        )
    return _as_rows(y.reshape(y.shape[::-1]), y.shape[-1], "columns")


def mask(args: argparse.Namespace, signals: Signals) -> np.ndarray:
    """Whether each of the signals' values was taken."""
    source = args.mask
    values = _files.read_array(source, length=signals.rows.shape[1], integers=True)
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{source}: A mask holds 1 for a measurement that was taken, and else 0.")
    rows = _beside(signals, values != 0, source, "The mask")
    if not (some := rows.any(-1)).all():
        raise ValueError(f"{source}: Signal {some.argmin() + 1} has no measurement. Remove it.")
    return rows


def sigma(args: argparse.Namespace, signals: Signals, taken: np.ndarray | None) -> np.ndarray:
    """The deviation of the noise in each of the signals' values."""
    values = _files.read_array(args.sigma, length=signals.rows.shape[1], finite=False)
    rows = _beside(signals, values, args.sigma, "The table of deviations")
    used = rows if taken is None else rows[taken]
    if np.iscomplexobj(used) or not ((used > 0) & np.isfinite(used)).all():
        raise ValueError(
            f"{args.sigma}: Deviations must be positive and finite. To leave a measurement out, "
            f"use --mask."
        )
    return rows.astype(np.float32) if rows.dtype.kind != "f" else rows


def covariates(args: argparse.Namespace, m: int) -> np.ndarray:
    """The covariates (M, K), from a file's columns or its rows. A column that rises evenly is a
    trend here, so none is left out as a time axis."""
    values = _files.read_array(args.covariates, axes=False)
    if values.ndim > 2 or m not in values.shape:
        raise ValueError(
            f"{args.covariates} is {format_shape(values.shape)}. Give each covariate a column with "
            f"one value for each of the {m} measurements."
        )
    return values if len(values) == m else values.T


def truth(args: argparse.Namespace, signals: Signals, shape: tuple[int, ...]) -> np.ndarray:
    """The true signals (count, N), from rows or columns. If both fit, they lie as y does."""
    values, count = _files.read_array(args.signals, length=math.prod(shape)), len(signals.rows)
    if signals.columns and values.shape[-len(signals.batch) :] == signals.batch:
        values = np.moveaxis(values.reshape(*values.shape[: -len(signals.batch)], count), -1, 0)
    elif values.shape[: len(signals.batch)] == signals.batch:
        values = values.reshape(count, *values.shape[len(signals.batch) :])
    elif values.shape[-1] == count:
        values = np.moveaxis(values, -1, 0)
    if len(values) != count or (rows := flattened(values, shape, args.column_major)) is None:
        raise ValueError(
            f"{args.signals} is {format_shape(values.shape)}. Give it a signal of "
            f"{format_shape(shape)} entries for each of the {count} that were measured."
        )
    return rows


def _beside(signals: Signals, values: np.ndarray, source: str, name: str) -> np.ndarray:
    """One of `values` for each measurement (count, M), from a file that is laid out as y's is."""
    (count, m), shape = signals.rows.shape, signals.arranged(signals.rows).shape
    if values.size == m and (m in values.shape or is_picture(_files.split_variable(source)[0])):
        return np.broadcast_to(values.ravel(), (count, m))
    if values.shape == shape:
        return (np.moveaxis(values, 0, -1) if signals.columns else values).reshape(count, m)
    raise ValueError(
        f"{source}: {name} is {values.shape}. Give it the shape of the measurements, {shape}, or "
        f"{m} values for all signals."
    )


def _unpacked(data: np.ndarray, args: argparse.Namespace) -> np.ndarray:
    return captures.unpack(data, "big" if args.packed == "msb" else "little")


def _evident_pairs(shape: tuple[int, ...], m: int) -> str | None:
    """How a real array holds I and Q, if it can only be those of one signal."""
    if math.prod(shape) != 2 * m:
        return None
    return "interleaved" if 2 * m in shape else "columns" if m in shape else None


def _joined(signals: Signals, iq: str) -> Signals:
    rows, batch, columns = signals
    if iq == "interleaved":
        return signals._replace(rows=captures.join_pairs(rows, -1))
    if not batch or batch[-1] % 2:
        raise FileError("--iq columns needs I and Q side by side, so an even number of columns.")
    batch = batch[:-1] if batch[-1] == 2 else (*batch[:-1], batch[-1] // 2)
    return Signals(captures.join_pairs(rows, 0), batch, columns and bool(batch))


def _fitted(y: np.ndarray, length: int, args: argparse.Namespace, A: Patterns) -> Signals:
    if y.ndim > 2 and args.iq == "columns" and y.shape[-2:] == (length, 2):
        return _as_rows(y.swapaxes(-1, -2), length, "rows")
    if y.ndim > 2 and length not in (y.shape[0], y.shape[-1]) and math.prod(y.shape[1:]) == length:
        note("%s: took each of its %d frames as one signal, row by row", args.measurements, len(y))
        y = y.reshape(len(y), length)
    try:
        return _as_rows(y, length, args.layout)
    except FileError as error:
        (m, n), advice = A.entries.shape, ""
        if length not in y.shape:
            advice = f" {args.matrix} is {m} x {n}, and needs one row for each measurement"
            advice += ": if it is transposed, save it the other way round." if n in y.shape else "."
            advice += " For I and Q in turn, add --iq interleaved." * (2 * length in y.shape)
            advice += " For packed bits, add --packed msb or lsb." * (-(-length // 8) in y.shape)
        raise FileError(f"{error}{advice}") from None


def _as_rows(y: np.ndarray, length: int, layout: Any) -> Signals:
    columns = _files.signal_layout(y.shape, length, layout, option="--layout") == "columns"
    y = np.moveaxis(y, 0, -1) if columns else y
    return Signals(y.reshape(-1, length), y.shape[:-1], columns)
