"""Comparing and copying modules."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)

_MODULES_OWN = frozenset(vars(nn.Module()))


def with_parts(module: Module, **parts: Any) -> Module:
    """A module with the same weights and these `parts`, to which others can be added."""
    twin = copy.copy(module)
    vars(twin)["_modules"] = vars(module)["_modules"] | parts
    return twin


def are_alike(one: nn.Module, other: nn.Module) -> bool:
    """Whether two parts are the same, or are made with the same settings and hold no weights."""
    # torch.export wraps each use of a module in a new class of the same name, around the same dict.
    if one is other or vars(one) is vars(other):
        return True
    if str(type(one)) != str(type(other)) or any(part.state_dict() for part in (one, other)):
        return False
    ours, theirs = (
        {name: v for name, v in vars(part).items() if name not in _MODULES_OWN}
        | dict(part.named_buffers())
        for part in (one, other)
    )
    return ours.keys() == theirs.keys() and all(_equal(ours[name], theirs[name]) for name in ours)


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor) or hasattr(one, "__array__"):
        return one is other or torch.equal(torch.as_tensor(one), torch.as_tensor(other))
    return one is other or bool(one == other)
