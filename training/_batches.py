"""A batch from any loader as a network's arguments, and errors that name the item at fault."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import IterableDataset

from torchamp._numerics.inputs import as_tensor
from torchamp._numerics.trees import map_tensors
from torchamp._posing.entry import accept
from torchamp.channels import Channel
from torchamp.operators import Matrix, Operator, as_operator

_AXES = {"A": 2, "mask": 1, "sigma": 1, "covariates": 2}  # that each key has for one signal
_MOST_SEARCHED = 100_000  # items of a dataset, in which a faulty one is looked for


class Problems(NamedTuple):
    """Measurements (B, M), their operator, their signals (B, N) if known, and any of the network's
    arguments `mask`, `sigma`, `covariates` and `real`."""

    y: Tensor
    A: Operator
    x: Tensor | None
    options: dict[str, Any]

    def in_single_precision(self) -> "Problems":
        """Only A and x need to change, since the rest follows A."""
        x = map_tensors(
            lambda x: x.to(torch.complex64 if x.is_complex() else torch.float32), self.x
        )
        return self._replace(A=self.A.to(torch.float32), x=x)


class Reader:
    """Turns batches into `Problems`. It keeps the last matrix, so that its SVD is reused.

    Args:
        A: The matrix or operator for items that have none.
    """

    def __init__(self, A: Any) -> None:
        self._default = None if A is None else as_operator(A)
        self._last: Matrix | None = None

    def read(self, batch: Any) -> Problems:
        item = _as_dict(batch)
        y = torch.atleast_2d(as_tensor(item["y"], "y"))
        options = {key: _lined_up(item[key], key, y) for key in _AXES if key in item}
        A = self._operator(options.pop("A", None), y.device)
        if "real" in item and torch.as_tensor(item["real"]).any():
            options["real"] = True
        if y.shape[-1] != A.shape[-2] or A.shape[:-2] not in ((), (1,), (y.shape[:-1].numel(),)):
            raise ValueError(
                f"y is {tuple(y.shape)} and A is {A.shape}. Give each item a flat y with one value "
                f"for each row of its A."
            )
        x = as_tensor(item["x"], "x") if "x" in item else None
        if x is not None and x.numel() != y.shape[:-1].numel() * A.shape[-1]:
            raise ValueError(
                f"x is {tuple(x.shape)}, but y is {tuple(y.shape)} and A is {A.shape}. Give each "
                f"item an x with one value for each column of its A."
            )
        if x is not None:
            x = x.reshape(-1, A.shape[-1]).to(torch.promote_types(x.dtype, A.dtype))
        return Problems(y.flatten(0, -2), A, x, options)

    def _operator(self, A: Any, device: torch.device) -> Operator:
        if A is None:
            if self._default is None:
                raise ValueError(
                    'It has no key "A". Give each item its matrix, or give one for all as '
                    "RecoveryTask(network, A=...)."
                )
            if self._default.device != device:
                self._default = self._default.to(device)
            return self._default
        if not isinstance(A, Tensor) or A.layout != torch.strided or A.requires_grad:
            return as_operator(A)
        if A.ndim == 3 and torch.equal(A, A[:1].expand(A.shape)):  # a loader stacked one matrix
            A = A[0].clone()
        if self._last is None or not _is_same(self._last.entries, A):
            self._last = Matrix(A)
        return self._last


@contextmanager
def naming_items(
    batch: Any, name: str, reader: Reader, channel: Channel, loader: Any
) -> Iterator[None]:
    """A context that says in a `ValueError` which item of the batch with this `name` caused it."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not isinstance(batch, Mapping):
            raise
        try:
            problems = reader.read(batch)
        except (TypeError, ValueError):
            raise type(error)(
                f"{_item(batch, 0, name, loader)}, like the rest of its batch: {error}"
            ) from None
        for place in range(len(problems.y)):
            if fault := _fault(problems, place, channel):
                place //= max(len(problems.y) // len(torch.atleast_2d(batch["y"])), 1)
                raise ValueError(f"{_item(batch, place, name, loader)}: {fault}") from None
        raise


class OddItems(Callback):
    """Names the item at fault if a loader cannot stack a batch, which no step then gets to see."""

    def on_exception(self, trainer: Trainer, _: LightningModule, error: BaseException) -> None:
        if "collate" not in "".join(traceback.format_exception(error)):
            return
        later = trainer.val_dataloaders, trainer.test_dataloaders, trainer.predict_dataloaders
        for loader in trainer.train_dataloader, *later:
            if fault := _odd_item(_items(loader)):
                error.args = (fault, *error.args)
                return


def check_signals(x: Tensor) -> None:
    if not (x.isfinite().all() and x.any(-1).all()):
        raise ValueError("x is all zeros or is not finite, so it has no SNR. Drop that signal.")


def _as_dict(batch: Any) -> dict[str, Any]:
    if hasattr(batch, "y") and hasattr(batch, "A"):  # as `RecoveryData` gives them
        batch = {key: getattr(batch, key, None) for key in ("y", "x", "real", *_AXES)}
    if not isinstance(batch, Mapping):
        raise TypeError(
            f"A batch is a {type(batch).__name__}. Make each item a dict with the keys y and A, "
            f"and if you have them x, mask, sigma and covariates."
        )
    if batch.get("y") is None:
        raise ValueError(f'It has no key "y" for the measurements, only {list(batch)}. Add one.')
    return {key: value for key, value in batch.items() if value is not None}


def _lined_up(value: Any, key: str, y: Tensor) -> Any:
    """If each item holds several signals, the item's own `value` is repeated for each of them."""
    if not isinstance(value, Tensor) or y.ndim == 2 or value.ndim <= _AXES[key]:
        return value
    own = value.shape[-_AXES[key] :]
    value = value.reshape(len(value), -1, *own)
    count = y.shape[1:-1].numel()
    return value.expand(-1, count, *own).flatten(0, 1) if value.shape[1] in (1, count) else value


def _is_same(one: Tensor, other: Tensor) -> bool:
    is_alike = (one.dtype, one.device) == (other.dtype, other.device)
    return one is other or (is_alike and torch.equal(one, other))


def _fault(problems: Problems, place: int, channel: Channel) -> Exception | None:
    """The error that one signal gives by itself, if any."""
    y, A, x, options = problems
    own = {
        key: value[place]
        if key in _AXES and value.ndim > _AXES[key] and len(value) == len(y)
        else value
        for key, value in options.items()
    }
    if isinstance(A, Matrix) and A.shape[:-2] == (len(y),):
        A = Matrix(A.entries[place])
    try:
        accept(y[place], A, **own).checked(channel)
        if x is not None:
            check_signals(x[place])
    except (TypeError, ValueError) as error:
        return error
    return None


def _items(loader: Any) -> Iterator[Mapping[str, Any]]:
    """The items of the loader's dataset, if they have places in it."""
    dataset: Any = getattr(loader, "dataset", None)
    if hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset):
        for index in range(min(len(dataset), _MOST_SEARCHED)):
            yield item if isinstance(item := dataset[index], Mapping) else {}


def _odd_item(items: Iterator[Mapping[str, Any]]) -> str | None:
    """Which item first differs from item 0 in its keys or its shapes, and how."""

    def described(item: Mapping[str, Any], key: str) -> str:
        if (value := item.get(key)) is None:
            return f"no {key}"
        return f"{key} of shape {tuple(value.shape)}" if hasattr(value, "shape") else key

    first = next(items, {})
    for index, item in enumerate(items, 1):
        for key in {**first, **item}:
            if (own := described(item, key)) != (usual := described(first, key)):
                return (
                    f"Item {index} of the dataset has {own}, and item 0 has {usual}, so a loader "
                    f"cannot stack them. Give all items the same keys and shapes, with a mask for "
                    f"rows that are missing, or use batch_size=1."
                )
    return None


def _item(batch: Mapping[str, Any], place: int, name: str, loader: Any) -> str:
    """Where the item is. A loader may have shuffled it, so it is looked for in the dataset."""
    if isinstance(batch.get("y"), Tensor):
        y = torch.atleast_2d(batch["y"])[place].cpu().nan_to_num()
        for index, item in enumerate(_items(loader)):
            if "y" in item and _is_same(as_tensor(item["y"], "y").nan_to_num(), y):
                return f"Item {index} of the dataset, which is number {place} of {name}"
    return f"Item {place} of {name}"
