"""Batches of recovery problems, each a function of (seed, split, index) alone."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast, get_args

import torch
from lightning import LightningDataModule, Trainer
from torch import Generator, Tensor

from torchamp._files.base import check_memory
from torchamp._numerics.complex import join, real_dtype, split
from torchamp._numerics.inputs import as_shape
from torchamp._simulation import MatrixKind, Values, add_faults, add_noise, draw_matrix, seeded
from torchamp.channels import Channel, OneBit
from torchamp.operators import Operator, RandomTransform

from . import _corpora
from ._alone import Examples
from ._signals import Drawn, Patches, Signals, Simulated, Stack, read_folder
from ._sources import (
    Layout,
    LogSpan,
    Span,
    checked_span,
    ends,
    is_file,
    read_matrix,
    read_rows,
    read_stack,
    sample,
    shaped,
)

Split = Literal["train", "validate", "test", "predict"]

_KINDS = (*get_args(MatrixKind), "transform")
_SIZE = 256
_PATCH = (1, 64, 64)


class Batch(NamedTuple):
    """Measurements (B, M) through one matrix (M, N), and the signals (B, N) if they are known."""

    y: Tensor
    A: Tensor | Operator
    x: Tensor | None
    number: int


class MarkedBatch(NamedTuple):
    """A `Batch` with the network's `mask` and `real`, for data that need either."""

    y: Tensor
    A: Tensor | Operator
    x: Tensor | None
    number: int
    mask: Tensor | None
    real: bool


@dataclass
class Stream:
    """A loader that makes each batch when it is asked for, so that none is drawn ahead."""

    numbers: Sequence[int]
    make: Callable[[int], Any]

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Any]:
        return map(self.make, self.numbers)


class RecoveryData(LightningDataModule):
    """Problems whose matrix and signals are each simulated or read from a file.

    A pair [low, high] in place of a number is drawn uniformly: `ratio` and `level` for each batch,
    and the others for each signal. The network's channel does the measuring.

    Args:
        matrix: A file, or the kind that is drawn anew for each batch: gaussian, correlated,
            ill-conditioned, offset, zero-one, row-gains, column-gains, or transform, which is a
            `RandomTransform` and fast at any size.
        level: That kind's correlation, condition number, offset or largest gain.
        ratio: M/N of a simulated matrix.
        signals: A file; a folder of pictures; photographs or digits, on which the shipped
            networks were trained; or the simulated non-zero values: gaussian, laplace, cauchy,
            binary or positive.
        size: N, unless a file or `shape` sets it. By default 256. For simulated signals and
            matrices, [low, high] draws it for each batch.
        shape: That of one signal, for a denoiser. Pictures are cut into patches of this shape,
            by default (1, 64, 64); with 3 channels they keep their colour.
        augment: Vary the training images: patches are shrunk, mirrored and recoloured, and the
            images of a stack are slightly warped.
        mean: The factor on each signal's mean. With 0, the mean is removed.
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
        logarithmic: Draw the ranges of `size`, `ratio`, `nonzero_fraction` and `noise_var`
            uniformly in their logarithms, so that small values get their share.
        seed: Decides every draw, and how a file is split.
    """

    def __init__(
        self,
        *,
        matrix: str = "gaussian",
        level: Span = 0.0,
        ratio: Span = 3.0,
        signals: str = "gaussian",
        size: int | tuple[int, int] | None = None,
        shape: Sequence[int] | None = None,
        augment: bool = False,
        mean: Span = 1.0,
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
        logarithmic: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._sizes = None
        if isinstance(size, Sequence):
            self._sizes = checked_span("size", size, "1 or more", lambda n: n >= 1)
            if shape or signals not in get_args(Values) or matrix not in _KINDS:
                raise ValueError(
                    "A file or a shape fixes N. Give size one number, or leave it out."
                )
            size = size[-1]
        counts = {"size": size, "batch_size": batch_size, "batches": batches, "held_out": held_out}
        for name, count in counts.items():
            if count is not None and count < 1:
                raise ValueError(f"{name} must be 1 or more, not {count}.")
        self.matrix, self.signals, self.seed = matrix, signals, int(seed)
        self.batch_size, self.batches = int(batch_size), int(batches)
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
        self.mean = checked_span("mean", mean, "finite", math.isfinite)
        for name in ("_sizes", "ratio", "nonzero_fraction", "noise_var") if logarithmic else ():
            if not isinstance(span := getattr(self, name), Real | None):
                rule = "above 0 with logarithmic"
                setattr(self, name, LogSpan(*ends(checked_span(name, span, rule, lambda v: v > 0))))
        self._A = self._y = None
        if is_file("matrix", matrix, _KINDS):
            self._A = read_matrix(matrix)
            size = self._A.shape[1]
        if measurements is not None:
            if self._A is None:
                raise ValueError("Recorded measurements need their matrix: set matrix to its file.")
            if mean != 1:
                raise ValueError("Recorded measurements fix their signals' means. Leave out mean.")
            self._y, self.measured_layout = read_rows(
                measurements, len(self._A), layout, finite=not gaps
            )
        shape = None if shape is None else as_shape(shape)
        self._source = self._open(size, shape, layout, held_out, augment)
        self.shape, self.held_out = self._source.shape, self._source.held_out
        self.size = math.prod(self.shape)
        if size not in (None, self.size):
            raise ValueError(
                f"The matrix or size gives signals of {size} entries, but their shape is "
                f"{self.shape}. Set a shape with that product."
            )
        self._check_memory()
        self._drawn, self._resident = 0, self._A

    def draw(self, split: Split, number: int, channel: Channel) -> Batch | MarkedBatch:
        """Batch `number` of `split`. Without recorded measurements, "predict" is the test."""
        if split == "predict":
            if self._A is None or self._y is None:
                return self.draw("test", number, channel)
            recorded = self._y[number * self.batch_size :][: self.batch_size]
            return self._marked(Batch(recorded, self._A, None, number))
        generator = seeded(self.seed, split, number)
        n = self.size
        if self._sizes is not None:
            n = round(float(sample(generator, self._sizes)))
        A = self._draw_matrix(generator, n) if self._A is None else self._A
        x, y = self._draw_signals(generator, split, number, n)
        x = x.to(A.dtype.to_complex() if x.is_complex() else A.dtype)
        if y is None:
            z = A(x) if isinstance(A, Operator) else x @ A.mT.to(x.dtype)
            y = self._measure(generator, z, channel)
            if self.gaps:
                missing = (sample(generator, self.gaps, len(y), 1) * y.shape[-1]).floor()
                y = y.where(torch.rand(y.shape, generator=generator).argsort() >= missing, math.nan)
        return self._marked(Batch(y, A, x, number))

    def examples(self, number: int, shape: Sequence[int], either_colour: bool) -> Examples:
        """Training batch `number` for a denoiser alone, which takes signals of this `shape`.

        If it takes `either_colour`, every third batch of patches is of the other kind.
        """
        generator = seeded(self.seed, "train", number)
        if either_colour and isinstance(self._source, Patches) and number % 3 == 2:
            other = 4 - self.shape[0]
            return Examples.of(
                generator, self._source.cut(generator, "train", self.batch_size, other)
            )
        x = self._draw_signals(generator, "train", number).x
        is_complex = self._A is not None and self._A.is_complex() and not self.real
        x = x.to(x.dtype.to_complex()) if is_complex else x
        return Examples.of(generator, x.reshape(-1, *shape))

    def training_signals(self, count: int) -> Tensor:
        """At least `count` training signals (signals, N), without their measurements."""
        numbers = range(math.ceil(count / self.batch_size))
        draws = (self._draw_signals(seeded(self.seed, "signals", n), "train", n) for n in numbers)
        return torch.cat([x for x, _ in draws])

    def test_signals(self, count: int) -> Tensor:
        """The first `count` signals (count, N) of the test, with their means."""
        return self._source.draw(seeded(self.seed, "test"), "test", 0, count).x

    def train_dataloader(self) -> Stream:
        def make(_: int) -> Any:
            number = self._drawn + self._run.global_rank
            self._drawn += self._run.world_size
            task = self._run.lightning_module
            if wanted := getattr(task, "wanted_examples", None):
                return self.examples(number, *wanted)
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

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """A matrix from a file moves once, and so is the same tensor in every batch."""
        if self._resident is not None and getattr(batch, "A", None) is self._A:
            self._resident = self._resident.to(device)
            batch = batch._replace(A=self._resident)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        # Not a sampler's epoch: a resumed run opens its loader before Lightning has set that.
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]

    @property
    def _run(self) -> Trainer:
        return cast(Trainer, self.trainer)

    def _check_memory(self) -> None:
        """Refuse sizes at which one batch and its matrix would not fit, before any is drawn."""
        m = ends(self.ratio)[1] * self.size if self._A is None else len(self._A)
        drawn = m * self.size if self._A is None and self.matrix != "transform" else 0
        entries = drawn + self.batch_size * (m + self.size)
        check_memory(4 * entries, "One batch", "Lower size, ratio or batch_size.")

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
        u = u - join([each(self.offset) for _ in split(u)]) if self.offset else u
        is_trained = type(channel).measure is OneBit.measure and any(
            weight.requires_grad for weight in channel.parameters()
        )
        y = channel.measure(u, differentiable=True) if is_trained else channel.measure(u)
        return add_faults(generator, y, channel, each(self.fault_rate)) if self.fault_rate else y

    def _draw_matrix(self, generator: Generator, n: int) -> Tensor | Operator:
        ratio, level = (float(sample(generator, span)) for span in (self.ratio, self.level))
        m = max(1, round(ratio * n))
        if self.matrix == "transform":
            return RandomTransform(m, n, seed=int(sample(generator, (0, 2**32 - 1))))
        return draw_matrix(generator, m, n, cast(MatrixKind, self.matrix), level)

    def _draw_signals(
        self, generator: Generator, split: Split, number: int, n: int | None = None
    ) -> Drawn:
        if self._y is not None and not isinstance(self._source, Stack):
            raise ValueError("Scoring recorded measurements needs their signals: set signals.")
        first = number * self.batch_size
        count = self.batch_size if split == "train" else min(self.batch_size, self.held_out - first)
        source = self._source
        if isinstance(source, Simulated) and n not in (None, self.size):
            source = Simulated((cast(int, n),), self.held_out, source.values, source.fraction)
        x, y = source.draw(generator, split, first, count)
        if self.mean != 1:
            x = x + (sample(generator, self.mean, count, 1).to(x) - 1) * x.mean(-1, keepdim=True)
        return Drawn(x, y)

    def _open(
        self,
        size: int | None,
        shape: tuple[int, ...] | None,
        layout: Layout | None,
        held_out: int | None,
        augment: bool,
    ) -> Signals:
        name, folder = self.signals, Path(self.signals).expanduser()
        if name in get_args(Values):
            values = cast(Values, name)
            return Simulated(shape or (size or _SIZE,), held_out, values, self.nonzero_fraction)
        if name == "photographs" or (name != "digits" and folder.is_dir()):
            shape = _PATCH if shape is None else (1, *shape) if len(shape) == 2 else shape
            if len(shape) != 3 or shape[0] not in (1, 3):
                raise ValueError(f"A patch's shape is (1 or 3, height, width), not {shape}.")
            named = name == "photographs"
            pictures = _corpora.photographs() if named else read_folder(folder, shape, self.seed)
            return Patches(shape, held_out, pictures, augment)
        if is_file("signals", name, ("photographs", "digits", *get_args(Values))):
            x = read_stack(name, size or (math.prod(shape) if shape else None), layout)
        else:
            x = _corpora.digits()
        x = x if shape is None else shaped(name, x, shape)
        return Stack(name, x, self._y, held_out, self.seed, augment)
