"""The warning for a subclass that defines a step which its layer never calls."""

import warnings
from typing import Any

_ESTIMATES = "update_prior", "update_channel"
_OF_GAMP = "input_linear", "output_linear", "onsager"
_OF_OTHERS = "channel_extrinsic", "linear_estimate", "prior_extrinsic", "linear_prediction"


def is_replaced(layer: Any, name: str) -> bool:
    """Whether the layer's method of this name is the user's own."""
    method = getattr(layer, name, None)
    return callable(method) and not getattr(method, "__module__", "").startswith("torchamp.layers")


def warn_of_idle_steps(layer: Any) -> None:
    """A layer with its own `forward` may call anything, and so gets no warning."""
    kind = type(layer)
    if kind.__module__.startswith("torchamp.layers") or is_replaced(layer, "forward"):
        return
    stock = next(base for base in kind.__mro__ if base.__module__.startswith("torchamp.layers"))
    called, idle = (_OF_GAMP, _OF_OTHERS) if hasattr(stock, "onsager") else (_OF_OTHERS, _OF_GAMP)
    reasons = dict.fromkeys(idle, f"Replace one of its own steps: {', '.join(called)}.")
    if not layer.estimate:
        reasons |= dict.fromkeys(_ESTIMATES, "Leave out estimate=False.")
    for name, remedy in reasons.items():
        if is_replaced(layer, name):
            text = f"{kind.__name__} defines `{name}`, which this {stock.__name__} never calls."
            warnings.warn(f"{text} {remedy}", stacklevel=3)
