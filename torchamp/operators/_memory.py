"""A cache on each operator for costly results, which is valid until the operator changes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchamp._numerics.tensors import capturing, full_precision, has_values, norm
from torchamp.operators._base import KEPT, Operator, empty, probe_vectors

T = TypeVar("T")

_REPLAY_ROUNDING = 1e-3  # a recorded product may use another kernel, with TF32's rounding


def cached(A: Operator, name: str, compute: Callable[[], T]) -> T:
    """Return `compute()`, cached on A under `name`.

    A's product with a fixed vector is stored as a fingerprint, so the result is computed again if A
    was changed in place. Nothing is cached while A needs a gradient or is being traced.
    """
    is_recorded = capturing(empty(A)) and name in kept(A)
    with full_precision(A.device):
        if not (is_recorded or has_values(empty(A))):
            return compute()
        if (image := A(probe_vectors(A, 1))).requires_grad:
            return compute()
        if is_recorded:
            return _for_replay(A, kept(A)[name], image)
        known = kept(A).get(name)
        if known is None or not torch.equal(known[0], image):
            # Tensors made in inference mode could not be used later with autograd.
            with torch.inference_mode(False), torch.no_grad():
                known = kept(A)[name] = image, compute()
    return known[1]


def _for_replay(A: Operator, known: tuple[Tensor, T], image: Tensor) -> T:
    """A cached result inside a CUDA graph, which can neither branch nor factorise.

    The graph compares the fingerprints itself, and turns the result's tensors into NaN if A has
    changed. Every signal then has the status DIVERGED, and not an answer for the old A.
    """
    kept(A)[f"recorded {id(known)}"] = known  # a replay reads it even after the cache has moved on
    fingerprint, result = known
    is_same = (norm(image - fingerprint) <= _REPLAY_ROUNDING * norm(fingerprint)).all()
    return tree_map_only(Tensor, lambda tensor: tensor.where(is_same, torch.nan), result)


def kept(A: Operator) -> dict[str, Any]:
    """A's cache, which is created if need be. A shallow copy made after this call shares it."""
    return vars(A).setdefault(KEPT, {})
