"""Where the parts of a problem come from: a range of numbers, or a file."""

import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchamp._files import FileError, Layout, naming, read_array, signal_layout, split_variable
from torchamp._files.pictures import flat_signals
from torchamp._numerics.tensors import working_dtype

Span = float | tuple[float, float]


class LogSpan(NamedTuple):
    """A range over which each factor of ten is as likely as any other."""

    low: float
    high: float


def checked_span(name: str, span: Span, rule: str, holds: Callable[[float], bool]) -> Span:
    """Return `span`, if it is a number or an ordered pair, and `holds` is true of each end."""
    low, high = ends(span)
    if not (-math.inf < low <= high < math.inf and holds(low) and holds(high)):
        raise ValueError(f"{name} must be {rule}: one number, or [low, high]. It is {span}.")
    return span


def sample(generator: Generator, span: Span, *shape: int) -> Tensor:
    """Numbers that are uniform over `span`, or over its logarithm if it is a `LogSpan`."""
    low, high = ends(span)
    if isinstance(span, LogSpan):
        return sample(generator, (math.log(low), math.log(high)), *shape).exp()
    return low + (high - low) * torch.rand(shape, generator=generator, dtype=torch.float64)


def is_file(name: str, source: str, kinds: Collection[str]) -> bool:
    """Whether `source` names a file rather than one of the `kinds` that can be simulated."""
    if source in kinds:
        return False
    if not Path(split_variable(source)[0]).suffix:
        raise ValueError(f"{name} must be a file or one of {', '.join(kinds)}, not {source!r}.")
    return True


def read_matrix(source: str) -> Tensor:
    """The dense (M, N) matrix in a file."""
    A = _floating(torch.from_numpy(read_array(source)))
    if A.ndim != 2:
        raise FileError(f"{source}: A matrix has two axes, not the shape {tuple(A.shape)}.")
    return A


def read_rows(
    source: str, length: int | None, layout: Layout | None, finite: bool = True
) -> tuple[Tensor, str]:
    """Read a file's vectors as rows, and return them with the layout that the file had.

    Without `length` or `layout`, the file is taken to hold rows.
    """
    return _as_rows(source, read_array(source, length=length, finite=finite), length, layout)


def read_stack(source: str, length: int | None, layout: Layout | None) -> Tensor:
    """A file's signals (count, ...). In one with three axes, each is an image with one channel."""
    array = read_array(source, length=length)
    if array.ndim < 3:
        return _as_rows(source, array, length, layout)[0]
    stack = _floating(torch.from_numpy(array))
    stack = stack.movedim(-1, 0) if layout == "columns" else stack
    if length not in (None, stack[0].numel()):
        raise FileError(
            f"{source}: Its signals have the shape {tuple(stack.shape[1:])}, but they need "
            f"{length} entries. If the last axis counts them, set data.layout to columns."
        )
    return stack[:, None] if stack.ndim == 3 else stack


def shaped(source: str, stack: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The signals of a `stack` as (count, *shape). Pictures may have their colours last."""
    if (rows := flat_signals(stack.numpy(), shape)) is None:
        raise FileError(
            f"{source}: Its signals are {tuple(stack.shape[1:])}, so the shape {shape} does not "
            f"hold their entries in order. Set data.shape to theirs, or save each as a flat row."
        )
    return torch.from_numpy(rows).reshape(-1, *shape)


def _as_rows(
    source: str, array: np.ndarray, length: int | None, layout: Layout | None
) -> tuple[Tensor, str]:
    if array.ndim > 2:
        raise FileError(
            f"{source}: Expected a vector or a table of signals, but the shape is {array.shape}."
        )
    if length is None:
        layout = layout or "rows"
        length = array.shape[0 if layout == "columns" else -1] if array.ndim else 1
    with naming(source):
        layout = signal_layout(array.shape, length, layout, option="data.layout")
    return _floating(
        torch.from_numpy(array.T if layout == "columns" else array).reshape(-1, length)
    ), layout


def ends(span: Span) -> tuple[float, float]:
    return (span[0], span[1]) if isinstance(span, tuple | list) else (span, span)


def _floating(values: Tensor) -> Tensor:
    return values.to(working_dtype(values.dtype))
