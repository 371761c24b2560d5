"""Batches of recovery problems, each determined by the seed, the split and its own number."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast, get_args

import torch
from lightning import LightningDataModule, Trainer
from torch import Generator, Tensor
from torch.utils._pytree import tree_map_only

from torchamp._files.base import check_memory
from torchamp._numerics.complex import join, real_dtype, split
from torchamp._numerics.inputs import as_shape
from torchamp._numerics.tensors import placed
from torchamp._simulation import (
    MatrixKind,
    Values,
    add_faults,
    add_noise,
    draw_matrix,
    on_the_cpu,
    seeded,
)
from torchamp.channels import Channel, OneBit, Quantized
from torchamp.operators import Operator, RandomTransform

from . import _corpora
from ._alone import Examples
from ._signals import Drawn, Patches, Recorded, Signals, Simulated, Stack, read_folder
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
_SIZE, _FRACTION = 256, 0.1
_PATCH = (1, 64, 64)


class Batch(NamedTuple):
    """Measurements y (B, M), their matrix A (M, N), the signals x (B, N) if known, and an index."""

    y: Tensor
    A: Tensor | Operator
    x: Tensor | None
    number: int


class MarkedBatch(NamedTuple):
    """A `Batch` with the network's arguments `mask` and `real`, for data that need them."""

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
    """Recovery problems for training, whose matrix and signals are simulated or read from files.

    The arguments are the keys of `data` in a config. Measurements are simulated by the network's
    channel, unless recorded ones are given. A channel of your own needs a method `measure(u)` that
    turns noisy analogue values into `y`, and for faults also `spoil(y, generator)`, which returns a
    wrong value for each of `y`.

    `level`, `ratio`, `mean`, `nonzero_fraction`, `noise_var`, `fault_rate`, `offset` and `gaps`
    also take a range `[low, high]`, from which they are drawn uniformly: `level` and `ratio` for
    each batch, and the others for each signal. Training, validation and the test have separate
    random streams, and separate parts of a file of signals.

    Files can be in any format that `torchamp recover` reads, and the matrix sets the precision. One
    batch with its matrix must fit in half of the memory, and so must a folder's pictures at 4 bytes
    a value.

    Args:
        matrix: A file, or the kind of random matrix that is drawn anew for each batch: `gaussian`,
            `correlated`, `ill-conditioned`, `offset`, `zero-one`, `row-gains`, `column-gains`, or
            `transform`, which is a `RandomTransform` and is fast at any size. A drawn matrix has
            the squared Frobenius norm N.
        level: The parameter of that kind of matrix: the correlation of neighbouring columns, the
            condition number, the entries' mean over their standard deviation, or the largest gain
            over the smallest.
        ratio: M/N, the number of measurements for each entry, of a simulated matrix.
        signals: A file; a folder of pictures; `photographs` or `digits`, on which the shipped
            networks were trained; or the distribution of the non-zero values of simulated sparse
            signals: `gaussian`, `laplace`, `cauchy`, `binary` or `positive`.
        size: N, the number of entries of a signal, unless a file or `shape` sets it. By default it
            is 256. If both the signals and the matrix are simulated, it may be a range
            `[low, high]`, from which it is drawn for each batch.
        shape: The shape of one signal, for a denoiser. Pictures are cut into patches of this shape,
            by default `(1, 64, 64)`; with 3 channels they keep their colour. The pictures of a
            stack in a file may have their colour axis first or last.
        augment: Whether to vary the training images at random. Patches are shrunk, mirrored,
            recoloured and laid over each other, and the images of a stack are slightly warped.
        mean: The factor by which each signal's mean is multiplied. 0 removes the mean.
        nonzero_fraction: The fraction of a simulated signal's entries that are not zero.
        noise_var: The variance of the simulated noise, which is added before the quantiser.
        fault_rate: The fraction of the simulated measurements that are wrong: flipped signs, random
            bins or outliers. Give the network's channel a starting `fault_rate`, so that it
            estimates it.
        offset: The unknown offset of the simulated converter's thresholds, in the units of A·x.
            Give the network's channel a starting `offset`, so that it estimates it.
        gaps: The fraction of the simulated measurements that are missing, and so are masked. If it
            is above 0, a NaN in `measurements` counts as missing too.
        real: Whether the signals are real although the matrix is complex.
        measurements: A file of recorded measurements `y`, to predict from. `matrix` must then be a
            file too. To train on them, give `signals` in the same order, or set the task's `loss`
            to `splitting`.
        layout: Whether the files hold signals as `rows` or `columns`. Without it the shape decides,
            or each row is a signal if nothing gives N.
        batch_size: The number of signals in a batch, on each device. They share one matrix.
        batches: The number of training batches in an epoch, on each device.
        held_out: The number of signals for validation; the test gets as many again. By default it
            is 256, but at most a tenth of a file.
        logarithmic: Whether to draw the ranges of `size`, `ratio`, `nonzero_fraction` and
            `noise_var` uniformly in their logarithms, so that small values are well represented.
        seed: The seed of every random draw, and of how a file is split.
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
        nonzero_fraction: Span = _FRACTION,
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
        self._source = self._open_source(size, shape, layout, held_out, augment)
        self.shape, self.held_out = self._source.shape, self._source.held_out
        self.size = math.prod(self.shape)
        if size not in (None, self.size):
            raise ValueError(
                f"The matrix or size gives signals of {size} entries, but their shape is "
                f"{self.shape}. Set a shape with that product."
            )
        if nonzero_fraction != _FRACTION and not isinstance(self._source, Simulated):
            warnings.warn(
                "nonzero_fraction has no effect, as the signals are not simulated. Leave it out.",
                UserWarning,
                stacklevel=2,
            )
        self.has_signals = not isinstance(self._source, Recorded)
        self.draws_matrices = self._A is None
        self._check_memory()
        self._batches_drawn, self._A_on_device = 0, self._A

    @on_the_cpu()
    def draw(self, split: Split, number: int, channel: Channel) -> Batch | MarkedBatch:
        """Return one batch of problems. The same arguments always give the same batch.

        Args:
            split: `"train"`, `"validate"`, `"test"` or `"predict"`. The last gives the recorded
                measurements, or the test split if there are none.
            number: The index of the batch within the split.
            channel: The channel that simulates the measurements.

        Returns:
            A named tuple of `y` `(B, M)`, `A` `(M, N)`, `x` `(B, N)` and `number`, and also `mask`
            and `real` if `gaps` or `real` is set. `x` is None when predicting from recorded
            measurements, or if their signals are not known.
        """
        if split == "predict":
            if self._A is None or self._y is None:
                return self.draw("test", number, channel)
            recorded = self._y[number * self.batch_size :][: self.batch_size]
            return self._with_mask(Batch(recorded, self._A, None, number))
        generator = seeded(self.seed, split, number)
        n = self.size
        if self._sizes is not None:
            n = round(float(sample(generator, self._sizes)))
        A = self._draw_matrix(generator, n) if self._A is None else self._A
        x, y = self._draw_signals(generator, split, number, n)
        if not self.has_signals:
            return self._with_mask(Batch(cast(Tensor, y), A, None, number))
        x = x.to(A.dtype.to_complex() if x.is_complex() else A.dtype)
        if y is None:
            z = A(x) if isinstance(A, Operator) else x @ A.mT.to(x.dtype)
            y = self._measure(generator, z, channel)
            if self.gaps:
                missing = (sample(generator, self.gaps, len(y), 1) * y.shape[-1]).floor()
                y = y.where(torch.rand(y.shape, generator=generator).argsort() >= missing, math.nan)
        return self._with_mask(Batch(y, A, x, number))

    @on_the_cpu()
    def examples(self, number: int, shape: Sequence[int], either_colour: bool) -> Examples:
        """Return a batch of clean and noisy signals, for pre-training a denoiser.

        Args:
            number: The index of the training batch.
            shape: The shape of one signal as the denoiser expects it.
            either_colour: Whether the denoiser takes both grey and colour pictures. Every third
                batch of patches is then grey if the data are in colour, and the other way round.

        Returns:
            A named tuple of the clean signals `x` and the noisy ones `r`, each `(B, *shape)`, and
            the noise's standard deviation `sigma` `(B,)`.
        """
        generator = seeded(self.seed, "train", number)
        if either_colour and isinstance(self._source, Patches) and number % 3 == 2:
            other = 4 - self.shape[0]  # 3 channels for 1, and 1 for 3
            return Examples.of(
                generator, self._source.cut(generator, "train", self.batch_size, other)
            )
        x = self._draw_signals(generator, "train", number).x
        is_complex = self._A is not None and self._A.is_complex() and not self.real
        x = x.to(x.dtype.to_complex()) if is_complex else x
        return Examples.of(generator, x.reshape(-1, *shape))

    @on_the_cpu()
    def training_signals(self, count: int) -> Tensor:
        """Return training signals `(signals, N)`, without their measurements.

        Args:
            count: The least number of signals. It is rounded up to whole batches.
        """
        if not self.has_signals:
            raise ValueError("fit_prior needs the true signals. Set signals, or fit_prior to null.")
        numbers = range(math.ceil(count / self.batch_size))
        draws = (self._draw_signals(seeded(self.seed, "signals", n), "train", n) for n in numbers)
        return torch.cat([x for x, _ in draws])

    @on_the_cpu()
    def test_signals(self, count: int) -> Tensor:
        """Return signals `(count, N)` from the start of the test split, without applying `mean`.

        Args:
            count: The number of signals.
        """
        return self._source.draw(seeded(self.seed, "test"), "test", 0, count).x

    def train_dataloader(self) -> Stream:
        """Return one epoch of training batches. Every epoch and every rank gets new ones."""

        def make(_: int) -> Any:
            number = self._batches_drawn + self._run.global_rank
            self._batches_drawn += self._run.world_size
            task = self._run.lightning_module
            if wanted := getattr(task, "wanted_examples", None):
                return self.examples(number, *wanted)
            return self._batch("train", number)

        return Stream(range(self.batches), make)

    def val_dataloader(self) -> Stream:
        """Return the validation batches, which are the same in every epoch and on every rank."""
        return Stream(self._numbers(self.held_out), lambda n: self._batch("validate", n))

    def test_dataloader(self) -> Stream:
        """Return the test batches, which are the same on every rank."""
        return Stream(self._numbers(self.held_out), lambda n: self._batch("test", n))

    def predict_dataloader(self) -> Stream:
        """Return this rank's share of the recorded measurements, or else of the test batches."""
        numbers = self._numbers(self.held_out if self._y is None else len(self._y))
        # A rank without a batch repeats the first one. Otherwise Lightning would skip its hooks,
        # and leave the other ranks waiting for it.
        share = numbers[self._run.global_rank :: self._run.world_size] or numbers[:1]
        return Stream(share, lambda n: self._batch("predict", n))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch to a device. A matrix from a file is moved only once, and then reused.

        Args:
            batch: The batch to move.
            device: The device to move it to.
            dataloader_idx: The index of the loader that made the batch.
        """
        if self._A_on_device is not None and getattr(batch, "A", None) is self._A:
            self._A_on_device = placed(self._A_on_device, device)
            batch = batch._replace(A=self._A_on_device)
        batch = tree_map_only(Tensor, lambda tensor: placed(tensor, device), batch)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        """Return the number of training batches drawn so far, from which a resumed run goes on."""
        # A sampler's epoch would not serve, because a resumed run opens its loader before Lightning
        # has set the epoch.
        return {"drawn": self._batches_drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the number of training batches drawn so far.

        Args:
            state_dict: What `state_dict` returned.
        """
        self._batches_drawn = state_dict["drawn"]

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

    def _with_mask(self, batch: Batch) -> Batch | MarkedBatch:
        mask = ~batch.y.isnan() if self.gaps else None
        return MarkedBatch(*batch, mask, self.real) if self.real or mask is not None else batch

    def _measure(self, generator: Generator, z: Tensor, channel: Channel) -> Tensor:
        def each(span: Span) -> Tensor:
            return sample(generator, span, len(z), 1).to(real_dtype(z.dtype))

        u = add_noise(generator, z, each(self.noise_var))
        u = u - join([each(self.offset) for _ in split(u)]) if self.offset else u
        is_trained = type(channel).measure in (OneBit.measure, Quantized.measure) and any(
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
        if self._y is not None and isinstance(self._source, Patches):
            raise ValueError("Recorded measurements need their own signals: set signals to a file.")
        first = number * self.batch_size
        count = self.batch_size if split == "train" else min(self.batch_size, self.held_out - first)
        source = self._source
        if isinstance(source, Simulated) and n not in (None, self.size):
            source = Simulated((cast(int, n),), self.held_out, source.values, source.fraction)
        x, y = source.draw(generator, split, first, count)
        if self.mean != 1:
            x = x + (sample(generator, self.mean, count, 1).to(x) - 1) * x.mean(-1, keepdim=True)
        return Drawn(x, y)

    @on_the_cpu()
    def _open_source(
        self,
        size: int | None,
        shape: tuple[int, ...] | None,
        layout: Layout | None,
        held_out: int | None,
        augment: bool,
    ) -> Signals:
        name, folder = self.signals, Path(self.signals).expanduser()
        if name in get_args(Values) and self._y is not None:
            return Recorded(shape or (cast(int, size),), held_out, self._y, self.seed)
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
