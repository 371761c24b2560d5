"""What `torchamp recover` prints."""

import numpy as np

from torchamp._files.base import format_shape
from torchamp._solution import Status

Results = dict[str, np.ndarray]  # the output's fields, with the signals along the first axis


def summary(results: Results, m: int) -> str:
    def median_and_range(values: np.ndarray) -> str:
        if values.min() == values.max():
            return f"{values[0]:.4g}"
        return f"median {np.median(values):.4g}, from {values.min():.4g} to {values.max():.4g}"

    counts = (f"{np.sum(results['status'] == status)} {in_words(status)}" for status in Status)
    count, *shape = results["x"].shape
    lines = {
        "Signals": f"{count} of {format_shape(shape)} values, from {m} measurements each",
        "Status": ", ".join(counts),
        "Predicted SNR, dB": median_and_range(_predicted_snr(results)),
        "Iterations": median_and_range(results["iterations"]),
        "Non-zero fraction": "nonzero_fraction" in results
        and median_and_range(results["nonzero_fraction"]),
        "Noise variance": median_and_range(results["noise_var"]),
        "Fault rate": median_and_range(results["fault_rate"]),
    }
    if np.iscomplexobj(offset := results["offset"]) and offset.any():
        lines |= {
            "Offset of I": median_and_range(offset.real),
            "Offset of Q": median_and_range(offset.imag),
        }
    elif offset.any():
        lines["Offset"] = median_and_range(offset)
    return "\n".join(f"{name:<19}{text}" for name, text in lines.items() if text)


def _predicted_snr(results: Results) -> np.ndarray:
    """Each signal's SNR in dB as its posterior predicts it: E‖x‖² over the total variance."""
    x, x_var = (results[name].reshape(len(results[name]), -1) for name in ("x", "x_var"))
    found, error = np.square(abs(x), dtype=float).sum(-1), x_var.sum(-1, dtype=float)
    return (10 * np.log10(1 + found / error.clip(min=1e-100))).round(1)


def divergence(results: Results) -> str | None:
    """Which signals diverged, if any did."""
    status = results["status"]
    diverged = np.flatnonzero(status == Status.DIVERGED) + 1
    if not diverged.size:
        return None
    numbers = ", ".join(map(str, diverged[:10])) + (", ..." if diverged.size > 10 else "")
    return (
        f"{diverged.size} of {status.size} signals diverged, so do not trust them: {numbers} "
        "(counting from 1). Check the quantiser options, and leave out any --algorithm."
    )


def in_words(status: int) -> str:
    return Status(status).name.lower().replace("_", " ")
