"""Whether a kernel may replace the torch code.

It may only if nothing depends on that code being run: no trace, hook, subclass or replaced method.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from torchamp._kernels.library import unavailable

Class = TypeVar("Class", bound=type)

_PRECISIONS = {torch.float32: 32, torch.complex64: 32, torch.float64: 64, torch.complex128: 64}
_PLAIN = (Tensor, nn.Parameter)
_METHODS: dict[type, dict[str, Any]] = {}  # the original methods of each `has_native_kernel` class
_IN_TORCH = ContextVar("in_torch", default=False)


def has_native_kernel(cls: Class) -> Class:
    """Mark a class whose methods the kernels reproduce. The mark does not pass to a subclass."""
    ours = [base for base in cls.__mro__ if issubclass(base, nn.Module) and base is not nn.Module]
    names = {name for base in ours for name, value in vars(base).items() if callable(value)}
    _METHODS[cls] = {name: getattr(cls, name) for name in names if not name.startswith("__")}
    return cls


def reason_to_use_torch(modules: Iterable[nn.Module], tensors: Iterable[Tensor]) -> str | None:
    """The reason why no kernel may run for these modules and tensors, or None if one may."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return "the code is being traced"
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return "a transform such as vmap is active"
    if not all(hasattr(mode, "only_counts") for mode in _get_current_dispatch_mode_stack()):
        return "a dispatch mode is active"
    if _IN_TORCH.get():
        return "the torch code is being differentiated"
    return _tensors_obstacle(tensors) or _modules_obstacle(modules) or unavailable()


def are_stock(modules: Iterable[nn.Module]) -> bool:
    """Whether these modules have kernels, and so run none of a user's code."""
    return _modules_obstacle(modules) is None


@contextmanager
def in_torch() -> Iterator[None]:
    """A context in which this thread runs no kernel."""
    token = _IN_TORCH.set(True)
    try:
        yield
    finally:
        _IN_TORCH.reset(token)


def needs_gradient(tensors: Iterable[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _tensors_obstacle(tensors: Iterable[Tensor]) -> str | None:
    precisions = set()
    for tensor in tensors:
        if type(tensor) not in _PLAIN:
            return f"a tensor is a {type(tensor).__name__}"
        if not tensor.is_cpu:
            return f"the data are on {tensor.device}"
        precisions.add(_PRECISIONS.get(tensor.dtype))
    return None if precisions in ({32}, {64}) else "the data are not all in float32 or float64"


def _modules_obstacle(modules: Iterable[nn.Module]) -> str | None:
    shared = vars(torch.nn.modules.module)
    everywhere = shared["_global_forward_hooks"] or shared["_global_forward_pre_hooks"]
    checked = set()
    for module in modules:
        kind, own = type(module), vars(module)
        if (methods := _METHODS.get(kind)) is None:
            return f"there is no kernel for a {kind.__name__}"
        if everywhere or own["_forward_hooks"] or own["_forward_pre_hooks"]:
            return f"a {kind.__name__} has a forward hook"
        if own.get("_compiled_call_impl") is not None:
            return f"a {kind.__name__} is compiled"
        is_intact = kind in checked or all(getattr(kind, k) is v for k, v in methods.items())
        if not (is_intact and methods.keys().isdisjoint(own)):
            return f"a method of a {kind.__name__} was replaced"
        checked.add(kind)
    return None
