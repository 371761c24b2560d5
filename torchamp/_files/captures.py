"""What a capture device does to values: bits packed into bytes, and I and Q apart."""

from typing import Literal

import numpy as np

from torchamp._files.base import FileError, as_complex


def split_stream(values: np.ndarray, length: int) -> np.ndarray:
    """One signal of `length` values, or rows of those that follow each other."""
    if len(values) % length:
        raise FileError(
            f"It holds {len(values)} values, which is no multiple of the {length} of a signal. "
            f"Check the type, and cut off any header."
        )
    return values if len(values) == length else values.reshape(-1, length)


def unpack(data: np.ndarray, order: Literal["big", "little"]) -> np.ndarray:
    """The bits of the bytes along the last axis."""
    if data.dtype.kind == "c" or not ((data >= -128) & (data < 256) & (data % 1 == 0)).all():
        raise FileError("Packed bits are bytes, but it holds other numbers.")
    return np.unpackbits(data.astype(np.int16).astype(np.uint8), -1, bitorder=order)


def split_bits(bits: np.ndarray, length: int) -> np.ndarray:
    """`split_stream` for unpacked bytes, with padding after each signal or only at the end."""
    padded, count = length + -length % 8, len(bits) // length
    each_padded, run_on = len(bits) % padded == 0, count > 0 and len(bits) - count * length < 8
    if each_padded and run_on and padded > length and count > 1:
        raise FileError(
            f"Its signals of {length} bits may each start at a whole byte, or follow each other "
            f"directly. Save the bytes of each as a row of a .npy or .mat, or unpack them."
        )
    if each_padded:
        return split_stream(bits, padded)[..., :length]
    return split_stream(bits[: count * length] if run_on else bits, length)


def join_pairs(values: np.ndarray, axis: int) -> np.ndarray:
    """Complex values, from I and Q in turn along `axis`."""
    if values.dtype.kind == "c" or values.shape[axis] % 2:
        raise FileError(
            f"I and Q are pairs of real values, but it holds {values.shape} of {values.dtype}."
        )
    values = np.moveaxis(values, axis, 0)
    return np.moveaxis(as_complex(values[::2], values[1::2]), 0, axis)
