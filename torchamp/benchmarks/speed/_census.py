"""Exact counts of the work that code would give a GPU, which can be taken without one."""

import weakref
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# The host waits for a value that it reads, and for a shape that depends on values.
_READS = {"_local_scalar_dense", "allclose", "equal", "is_nonzero", "item", "_linalg_check_errors"}
_SHAPES = {"bincount", "masked_select", "nonzero", "_unique2", "unique_consecutive", "unique_dim"}
_INDEXING = {"index", "index_put", "index_put_"}  # which look for the true places of a mask
_TRANSFERS = {"cpu", "numpy", "tolist"}  # which on a CPU never reach the dispatcher


class Census(TorchDispatchMode):
    """A context that counts kernel launches, waits for the device, and peak bytes of new tensors.

    Every operation that is not a view counts as a kernel. Scratch space inside one is not counted.
    """

    only_counts = True  # the native kernels stay on under this dispatch mode, unlike under others

    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.waits = self.peak_bytes = 0
        self._live: dict[int, int] = {}

    def __enter__(self) -> Self:
        self._transfers = _Transfers(self).__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._transfers.__exit__(*error)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.kernels += not func.is_view
        indices = args[1] if func._opname in _INDEXING else ()
        by_mask = any(index is not None and index.dtype == torch.bool for index in indices)
        self.waits += by_mask or func._opname in _READS or func._opname in _SHAPES
        given = {id(t.untyped_storage()) for t in tree_leaves(args) if isinstance(t, Tensor)}
        for storage in (t.untyped_storage() for t in tree_leaves(result) if isinstance(t, Tensor)):
            if id(storage) not in given and id(storage) not in self._live:
                self._live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._live.pop, id(storage))
        self.peak_bytes = max(self.peak_bytes, sum(self._live.values()))
        return result


class _Transfers(TorchFunctionMode):
    def __init__(self, census: Census) -> None:
        super().__init__()
        self.census = census

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.census.waits += getattr(func, "__name__", "") in _TRANSFERS
        return func(*args, **(kwargs or {}))
