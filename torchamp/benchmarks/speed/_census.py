"""Counts of what a piece of code asks of a device. They are exact, and need no GPU."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_SYNCHRONISING = {"_local_scalar_dense", "equal", "is_nonzero", "item", "nonzero"}


class Census(TorchDispatchMode):
    """Inside this context, counts kernels, waits for the device, and the peak bytes of new tensors.

    A kernel is an operation that is not a view. Scratch space inside one is not counted.
    """

    only_counts = True  # so the native kernels need not make way for it

    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.waits = self.peak_bytes = 0
        self._live: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.kernels += not func.is_view
        self.waits += func._opname in _SYNCHRONISING
        given = {id(t.untyped_storage()) for t in tree_leaves(args) if isinstance(t, Tensor)}
        for storage in (t.untyped_storage() for t in tree_leaves(result) if isinstance(t, Tensor)):
            if id(storage) not in given and id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
        self.peak_bytes = max(self.peak_bytes, sum(self._live.values()))
        return result
