"""Damping: constant, learned, or adapted to each signal."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchamp._kernels.eligibility import has_native_kernel
from torchamp._numerics.inputs import as_number
from torchamp._numerics.iterative import inner

START = "starting_damping"  # its name in a `state_dict`


@has_native_kernel
class Damping(nn.Module):
    """The weight in (0, 1] of a new value beside the old one.

    A trainable weight is exp(−|w|). Unlike a sigmoid, it reaches 1 and has a gradient there.
    """

    def __init__(self, value: float, trainable: bool) -> None:
        super().__init__()
        if not 0 < as_number(value, "damping") <= 1:
            raise ValueError(f"damping must be above 0 and at most 1 (undamped), not {value}.")
        self.start = float(value)
        self.offset = nn.Parameter(torch.zeros(())) if trainable else None

    @property
    def value(self) -> float:
        """The present weight, for display."""
        return self.start if self.offset is None else float(self(self.offset.detach()).detach())

    def forward(self, like: Tensor) -> Tensor | float:
        if self.offset is None:
            return self.start
        w = self.offset.to(like) - math.log(self.start)
        return torch.where(w < 0, w, -w).clamp(min=-10).exp()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Save the starting damping too, as the trained weight is relative to it."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.offset is not None:
            destination[prefix + START] = self.offset.new_full((), self.start)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, *rest: Any
    ) -> None:
        """Restore the saved damping, even if this module has another start. Release 0.2 kept the
        start in the metadata. A dict with none is taken to have this module's."""
        name, start = prefix + "offset", state_dict.pop(prefix + START, None)
        if name in state_dict:
            saved = state_dict[name]
            start = (
                saved.new_full((), metadata.get("start", self.start)) if start is None else start
            )
            state_dict[name] = saved + (torch.full_like(start, self.start) / start).log()
        super()._load_from_state_dict(state_dict, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        return f"start={self.start}, trainable={self.offset is not None}"


def adapt(damping: Tensor, last_change: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """The next damping (..., 1), and the norm of the change in x over that of the change before.

    The damping falls by up to half if x oscillates, and otherwise rises by a tenth. Message passing
    becomes unstable through an eigenvalue below −1, so that each change reverses the one before,
    and the projection of one on the other estimates that eigenvalue. Unlike a test on a cost
    function, this needs nothing from the prior or the channel, and is continuous in the data.
    """
    size = inner(last_change, last_change).clamp(min=torch.finfo(damping.dtype).tiny)
    eigenvalue, pace = inner(last_change, change) / size, (inner(change, change) / size).sqrt()
    return (damping * (1.4 + eigenvalue).clamp(0.5, 1.1)).clamp(max=1.0), pace.detach()
