"""A cache on each operator for costly results, which is valid until the operator changes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torchamp._numerics.tensors import capturing, has_values
from torchamp.operators._base import KEPT, Operator, empty, probe_vectors

T = TypeVar("T")


def cached(A: Operator, name: str, compute: Callable[[], T]) -> T:
    """Return `compute()`, cached on A under `name`.

    A's product with a fixed vector is stored as a fingerprint, so the result is computed again if A
    was changed in place. Nothing is cached while A needs a gradient or is being traced.
    """
    if capturing(empty(A)) and name in kept(A):  # the CUDA graph's warm-up has checked it
        return kept(A)[name][1]
    if not has_values(empty(A)) or (image := A(probe_vectors(A, 1))).requires_grad:
        return compute()
    known = kept(A).get(name)
    if known is None or not torch.equal(known[0], image):
        # Tensors made in inference mode could not be used later with autograd.
        with torch.inference_mode(False), torch.no_grad():
            known = kept(A)[name] = image, compute()
    return known[1]


def kept(A: Operator) -> dict[str, Any]:
    """A's cache, which is created if need be. A shallow copy made after this call shares it."""
    return vars(A).setdefault(KEPT, {})
