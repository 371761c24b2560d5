"""A setting that the user computed from other weights, such as a normalised constellation."""

from typing import Any

import torch
from torch import Tensor


class Computed:
    """A tensor that passes on its gradient while its graph lasts, and is a constant afterwards.

    A part may outlive that graph, which a backward pass or a step of an optimiser ends. A copy has
    no graph, so a network that holds one can be copied and pickled.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return Computed, (self._tensor.detach(),)

    @property
    def value(self) -> Tensor:
        if self._tensor.requires_grad and torch.is_grad_enabled() and not _has_graph(self._tensor):
            self._tensor = self._tensor.detach()
        return self._tensor


def _has_graph(tensor: Tensor) -> bool:
    """Torch has no way to ask this, so a backward pass is tried that changes nothing."""
    nodes: list[Any] = [tensor.grad_fn]
    seen = set(nodes)
    for node in nodes:
        new = {before for before, _ in node.next_functions if before is not None} - seen
        nodes.extend(new)
        seen |= new
    weights = [node.variable for node in nodes if hasattr(node, "variable")]
    try:
        torch.autograd.grad(tensor, weights, torch.zeros_like(tensor), retain_graph=True)
    except RuntimeError:
        return False
    return True
