"""Batches of recovery problems, each a function of (seed, split, index) alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast, get_args

import torch
from lightning import LightningDataModule, Trainer
from torch import Generator, Tensor

from torchamp._numerics.complex import join, real_dtype, split
from torchamp._simulation import (
    MatrixKind,
    Values,
    add_faults,
    add_noise,
    draw_matrix,
    draw_signals,
    seeded,
)
from torchamp.channels import Channel

from ._sources import Layout, Span, checked_span, is_file, read_matrix, read_rows, sample

Split = Literal["train", "validate", "test", "predict"]

_SIZE = 256
_HELD_OUT = 256


class Batch(NamedTuple):
    """Measurements (B, M) through one matrix (M, N), and the signals (B, N) if they are known."""

    y: Tensor
    A: Tensor
    x: Tensor | None
    number: int


class MarkedBatch(NamedTuple):
    """A `Batch` with the network's `mask` and `real`, for data that need either."""

    y: Tensor
    A: Tensor
    x: Tensor | None
    number: int
    mask: Tensor | None
    real: bool


@dataclass
class Stream:
    """A loader that makes each batch when it is asked for, so that none is drawn ahead."""

    numbers: Sequence[int]
    make: Callable[[int], Batch | MarkedBatch]

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Batch | MarkedBatch]:
        return map(self.make, self.numbers)


class RecoveryData(LightningDataModule):
    """Problems whose matrix and signals are each simulated or read from a file.

    A pair [low, high] in place of a number is drawn uniformly: `ratio` and `level` for each batch,
    and the others for each signal. The network's channel does the measuring.

    Args:
        matrix: A file, or the kind that is drawn anew for each batch: gaussian, correlated,
            ill-conditioned, offset, zero-one, row-gains or column-gains.
        level: That kind's correlation, condition number, offset or largest gain.
        ratio: M/N of a simulated matrix.
        signals: A file, or the simulated non-zero values: gaussian, laplace, cauchy, binary or
            positive.
        size: N, unless a file sets it. By default 256.
        nonzero_fraction: The share of a simulated signal's entries that are not zero.
        noise_var: The variance of the simulated noise, before the quantiser.
        fault_rate: The share of the simulated measurements that are wrong: flipped signs, random
            bins or glitches.
        offset: A simulated comparator's unknown threshold, in the units of A·x.
        gaps: The share of the simulated measurements that are not taken. If it is above 0, a NaN
            among recorded measurements is a gap too.
        real: The signals are real, though the matrix is complex.
        measurements: A file of recorded measurements, to predict from. To train on them too, give
            their signals in the same order.
        layout: Whether the files hold signals as rows or columns, if the shape does not tell.
        batch_size: Signals in a batch, on each device. They share one matrix.
        batches: Training batches in an epoch, on each device.
        held_out: Signals for validation, and as many for the test. By default 256, or a tenth of
            a file that has fewer than 2560.
        seed: Decides every draw, and how a file is split.
    """

    def __init__(
        self,
        *,
        matrix: str = "gaussian",
        level: Span = 0.0,
        ratio: Span = 3.0,
        signals: str = "gaussian",
        size: int | None = None,
        nonzero_fraction: Span = 0.1,
        noise_var: Span = 0.001,
        fault_rate: Span = 0.0,
        offset: Span = 0.0,
        gaps: Span = 0.0,
        real: bool = False,
        measurements: str | None = None,
        layout: Layout | None = None,
        batch_size: int = 32,
        batches: int = 100,
        held_out: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        counts = {"size": size, "batch_size": batch_size, "batches": batches, "held_out": held_out}
        for name, count in counts.items():
            if count is not None and count < 1:
                raise ValueError(f"{name} must be 1 or more, not {count}.")
        self.matrix, self.signals, self.seed = matrix, signals, seed
        self.batch_size, self.batches = batch_size, batches
        self.level = checked_span("level", level, "finite", math.isfinite)
        self.ratio = checked_span("ratio", ratio, "above 0", lambda r: r > 0)
        self.noise_var = checked_span("noise_var", noise_var, "0 or more", lambda v: v >= 0)
        self.nonzero_fraction = checked_span(
            "nonzero_fraction", nonzero_fraction, "above 0 and at most 1", lambda f: 0 < f <= 1
        )
        self.fault_rate, self.gaps = (
            checked_span(name, share, "from 0 to below 1", lambda f: 0 <= f < 1)
            for name, share in (("fault_rate", fault_rate), ("gaps", gaps))
        )
        self.offset, self.real = checked_span("offset", offset, "finite", math.isfinite), real
        self._A = self._x = self._y = None
        if is_file("matrix", matrix, get_args(MatrixKind)):
            self._A = read_matrix(matrix)
            size = self._A.shape[1]
        if is_file("signals", signals, get_args(Values)):
            self._x, _ = read_rows(signals, size, layout)
            size = self._x.shape[1]
        if measurements is not None:
            if self._A is None:
                raise ValueError("Recorded measurements need their matrix: set matrix to its file.")
            self._y, self.measured_layout = read_rows(
                measurements, len(self._A), layout, finite=not gaps
            )
        self.size = size or _SIZE
        share = _HELD_OUT if self._x is None else max(1, len(self._x) // 10)
        self.held_out = held_out or min(_HELD_OUT, share)
        self._drawn = 0

    def draw(self, split: Split, number: int, channel: Channel) -> Batch | MarkedBatch:
        """Batch `number` of `split`. Without recorded measurements, "predict" is the test."""
        if split == "predict":
            if self._A is None or self._y is None:
                return self.draw("test", number, channel)
            recorded = self._y[number * self.batch_size :][: self.batch_size]
            return self._marked(Batch(recorded, self._A, None, number))
        generator = seeded(self.seed, split, number)
        A = self._draw_matrix(generator) if self._A is None else self._A
        x, y = self._draw_signals(generator, split, number)
        x = x.to(A.dtype.to_complex() if x.is_complex() else A.dtype)
        if y is None:
            y = self._measure(generator, x @ A.mT.to(x.dtype), channel)
            if self.gaps:
                missing = (sample(generator, self.gaps, len(y), 1) * y.shape[-1]).floor()
                y = y.where(torch.rand(y.shape, generator=generator).argsort() >= missing, math.nan)
        return self._marked(Batch(y, A, x, number))

    def training_signals(self, count: int) -> Tensor:
        """At least `count` training signals (signals, N), without their measurements."""
        numbers = range(math.ceil(count / self.batch_size))
        draws = (self._draw_signals(seeded(self.seed, "signals", n), "train", n) for n in numbers)
        return torch.cat([x for x, _ in draws])

    def train_dataloader(self) -> Stream:
        def make(_: int) -> Batch | MarkedBatch:
            number = self._drawn + self._run.global_rank
            self._drawn += self._run.world_size
            return self._batch("train", number)

        return Stream(range(self.batches), make)

    def val_dataloader(self) -> Stream:
        return Stream(self._numbers(self.held_out), lambda n: self._batch("validate", n))

    def test_dataloader(self) -> Stream:
        return Stream(self._numbers(self.held_out), lambda n: self._batch("test", n))

    def predict_dataloader(self) -> Stream:
        numbers = self._numbers(self.held_out if self._y is None else len(self._y))
        # Lightning would skip an idle rank's hooks and leave the others waiting for it.
        share = numbers[self._run.global_rank :: self._run.world_size] or numbers[:1]
        return Stream(share, lambda n: self._batch("predict", n))

    def state_dict(self) -> dict[str, Any]:
        # Not a sampler's epoch: a resumed run opens its loader before Lightning has set that.
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]

    @property
    def _run(self) -> Trainer:
        return cast(Trainer, self.trainer)

    def _batch(self, split: Split, number: int) -> Batch | MarkedBatch:
        return self.draw(split, number, cast(Any, self._run.lightning_module).network.channel)

    def _numbers(self, signals: int) -> range:
        return range(math.ceil(signals / self.batch_size))

    def _marked(self, batch: Batch) -> Batch | MarkedBatch:
        mask = ~batch.y.isnan() if self.gaps else None
        return MarkedBatch(*batch, mask, self.real) if self.real or mask is not None else batch

    def _measure(self, generator: Generator, z: Tensor, channel: Channel) -> Tensor:
        def each(span: Span) -> Tensor:
            return sample(generator, span, len(z), 1).to(real_dtype(z.dtype))

        u = add_noise(generator, z, each(self.noise_var))
        y = channel.measure(u - join([each(self.offset) for _ in split(u)]) if self.offset else u)
        return add_faults(generator, y, channel, each(self.fault_rate)) if self.fault_rate else y

    def _draw_matrix(self, generator: Generator) -> Tensor:
        ratio, level = (float(sample(generator, span)) for span in (self.ratio, self.level))
        m = max(1, round(ratio * self.size))
        return draw_matrix(generator, m, self.size, cast(MatrixKind, self.matrix), level)

    def _draw_signals(
        self, generator: Generator, split: Split, number: int
    ) -> tuple[Tensor, Tensor | None]:
        """The signals of a batch, and their measurements if those were recorded."""
        first = number * self.batch_size
        count = self.batch_size if split == "train" else min(self.batch_size, self.held_out - first)
        if self._x is None:
            if self._y is not None:
                raise ValueError("Scoring recorded measurements needs their signals: set signals.")
            fraction = sample(generator, self.nonzero_fraction, count)
            values = cast(Values, self.signals)
            return draw_signals(generator, count, self.size, fraction, values), None
        rows = self._rows[split]
        if split == "train":
            rows = rows[torch.randint(len(rows), (count,), generator=generator)]
        else:
            rows = rows[first : first + count]
        return self._x[rows], None if self._y is None else self._y[rows]

    @cached_property
    def _rows(self) -> dict[str, Tensor]:
        """The rows of the file of signals that belong to each split."""
        x, held_out = cast(Tensor, self._x), self.held_out
        if self._y is not None and len(self._y) != len(x):
            raise ValueError(
                f"There are {len(x)} signals but measurements of {len(self._y)}. Give them in "
                f"pairs, or leave out measurements to have them simulated."
            )
        if len(x) <= 2 * held_out:
            raise ValueError(
                f"{self.signals} holds {len(x)} signals, and validation and the test take "
                f"{held_out} each, which leaves none to train on. Lower held_out or add signals."
            )
        if len(empty := (~x.any(-1)).nonzero()):
            raise ValueError(
                f"Signal {int(empty[0]) + 1} of {self.signals}, counting from 1, is all zeros, so "
                f"it has no SNR. Remove it."
            )
        order = torch.randperm(len(x), generator=seeded(self.seed, "split"))
        parts = order.tensor_split([held_out, 2 * held_out])
        return dict(zip(("validate", "test", "train"), parts, strict=True))
