"""Read several small results from the device at once, since the host waits for each transfer."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor


def on_host(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors as arrays of one type, on which the small steps of a decision cost far less."""
    if len(tensors) == 1:
        return [_array(tensors[0])]
    flat = _array(torch.cat([tensor.reshape(-1) for tensor in tensors]))
    pairs = zip(tensors, accumulate(tensor.numel() for tensor in tensors), strict=True)
    return [flat[end - tensor.numel() : end].reshape(tensor.shape) for tensor, end in pairs]


def _array(tensor: Tensor) -> np.ndarray:
    """Under `torch.func.grad`, a tensor is a wrapper around the one that holds its values."""
    while torch._C._functorch.is_gradtrackingtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    with torch._C._DisableFuncTorch():
        return tensor.numpy(force=True)


def count_each(masks: Sequence[Tensor]) -> list[int]:
    """The number of true values in each of these masks, which have one shape."""
    return torch.stack(tuple(masks)).reshape(len(masks), masks[0].numel()).sum(1).tolist()
