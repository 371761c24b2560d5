"""Exact counts of the work that code would give a GPU, which can be taken without one."""

import weakref
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_SYNCHRONISING = {"_local_scalar_dense", "equal", "is_nonzero", "item", "nonzero"}


class Census(TorchDispatchMode):
    """A context that counts kernel launches, waits for the device, and peak bytes of new tensors.

    Every operation that is not a view counts as a kernel. Scratch space inside one is not counted.
    """

    only_counts = True  # the native kernels stay on under this dispatch mode, unlike under others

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
