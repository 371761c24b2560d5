"""Read several small results from the device at once, since the host waits for each transfer."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor


def on_host(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as arrays of one type, on which the small steps of a decision cost far less."""
    if len(tensors) == 1:
        return [tensors[0].numpy(force=True)]
    flat = torch.cat([tensor.reshape(-1) for tensor in tensors]).numpy(force=True)
    pairs = zip(tensors, accumulate(tensor.numel() for tensor in tensors), strict=True)
    return [flat[end - tensor.numel() : end].reshape(tensor.shape) for tensor, end in pairs]


def count_each(masks: Sequence[Tensor]) -> list[int]:
    """The number of true values in each of these masks, which have one shape."""
    return torch.stack(tuple(masks)).reshape(len(masks), masks[0].numel()).sum(1).tolist()
