"""The options of `torchamp recover` that describe the converter."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchamp import _files
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.channels._codes import NAMES


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("quantiser (default: signs, with the threshold at zero)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--thresholds", metavar="T", help="signs, against this number or a file of M numbers")
    add(
        "--edges",
        nargs="+",
        metavar="E",
        help="bins between these inner edges, or those in a file: one row, or M rows",
    )
    add("--bits", type=int, help="bins of one width, which --step gives")
    add("--unquantized", action="store_true", help="analogue values")
    add = group.add_argument
    add("--step", metavar="S", help="with --bits: a number, or a file of M numbers")
    add("--centre", metavar="C", help="with --bits: the middle edge, likewise; default: 0")
    add(
        "--codes",
        nargs="+",
        metavar="C",
        help=f"the bins' names from the lowest, or one of {', '.join(NAMES)}; default: 0 1 2 ...",
    )

    add = parser.add_argument_group(
        "flaws (default: estimated where the data show them)"
    ).add_argument
    add("--fault-rate", type=float, metavar="F", help="start the share of wrong values here")
    add("--offset", type=_number, metavar="B", help="start the offset here; y is A x less it")
    add("--fixed", nargs="+", choices=("fault-rate", "offset"), default=(), help="hold these")
    add("--ideal", action="store_true", help="rule both out, as the paper does")


def channel_of(args: argparse.Namespace, m: int, device: torch.device) -> Channel | None:
    """The channel that the options describe, or None if they leave it to the default."""
    _check(args)
    fixed = [name.replace("-", "_") for name in args.fixed]
    flaws = {name: getattr(args, name) for name in ("fault_rate", "offset", "ideal")}
    flaws["fixed"] = fixed
    if args.unquantized:
        return Gaussian(**flaws)
    if args.edges or args.bits is not None:
        named = args.codes and args.codes[0] in NAMES
        codes = args.codes and (
            args.codes[0] if named else numbers_of("--codes", args.codes, device)
        )
        if args.edges:
            return Quantized(_edges(args.edges, m, device), codes=codes, **flaws)
        step = _per_measurement("--step", args.step, m, device)
        centre = _per_measurement("--centre", args.centre or "0", m, device)
        channel = Quantized.uniform(args.bits, step, centre=centre, codes=codes, **flaws)
        if not (args.centre or args.codes or step.ndim or step.is_complex()):
            note = "Taking the bins to span -%g to %g. If they start at 0, add --centre %g."
            logging.getLogger("torchamp").info(note, *[2 ** (args.bits - 1) * float(step)] * 3)
        return channel
    thresholds = args.thresholds and _per_measurement("--thresholds", args.thresholds, m, device)
    if args.thresholds or args.ideal or (args.fault_rate, args.offset) != (None, None):
        return OneBit(thresholds=thresholds, **flaws)
    return None


def as_floats(array: Any, device: torch.device) -> Tensor:
    """Convert a NumPy or SciPy COO array to a tensor of a floating type that `device` supports."""
    if array.dtype.kind not in "fc" or device.type == "mps":
        array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
    if isinstance(array, np.ndarray):
        return torch.as_tensor(array, device=device)
    indices = torch.as_tensor(np.stack(array.coords))
    entries = torch.sparse_coo_tensor(indices, array.data, array.shape, check_invariants=True)
    return entries.coalesce().to(device)


def _check(args: argparse.Namespace) -> None:
    uniform = args.bits is not None
    if uniform != bool(args.step) or (args.centre and not uniform):
        raise ValueError("A uniform quantiser takes both --bits and --step, and maybe --centre.")
    if args.codes and not (args.edges or uniform):
        raise ValueError("--codes names the bins of --edges or --bits. Add one of them.")
    if args.ideal and (args.fault_rate, args.offset) != (None, None):
        raise ValueError("--ideal rules out --fault-rate and --offset. Leave it out.")
    for name in args.fixed:
        if getattr(args, name.replace("-", "_")) is None:
            raise ValueError(f"--fixed {name} needs the value to hold: add --{name}.")


def _edges(words: list[str], m: int, device: torch.device) -> Tensor:
    """One list of edges, or a row of them for each measurement."""
    values = _numbers("--edges", words)
    if values.size == max(values.shape, default=1):
        if values.shape == (m, 1):
            note = "%s is read as one list of edges. For one per measurement, use --thresholds."
            logging.getLogger("torchamp").warning(note, words[0])
        return as_floats(values.ravel(), device)
    if values.ndim != 2 or len(values) != m:
        raise ValueError(
            f"--edges takes a vector, or one row for each of the {m} measurements, but {words[0]} "
            f"has the shape {values.shape}."
        )
    return as_floats(values, device)


def _per_measurement(option: str, word: str, m: int, device: torch.device) -> Tensor:
    """The value of `option`: one number for all measurements, or a vector with one for each."""
    if len(values := numbers_of(option, [word], device)) not in (1, m):
        raise ValueError(
            f"{option} takes one number or one for each of the {m} measurements, but {word} holds "
            f"{len(values)}."
        )
    return values.squeeze()


def numbers_of(option: str, words: list[str], device: torch.device) -> Tensor:
    """The vector that was given to `option`, as numbers or as a file."""
    values = _numbers(option, words)
    if values.size != max(values.shape, default=1):
        raise ValueError(f"{option} takes a vector, but {words[0]} has the shape {values.shape}.")
    return as_floats(values.ravel(), device)


def _number(word: str) -> complex:
    """A real number, or one such as 0.4+0.1j."""
    return complex(word) if word.endswith("j") else float(word)


def _numbers(option: str, words: list[str]) -> np.ndarray:
    """The numbers given to `option`, or those in the file that it names."""
    try:
        return np.array([_number(word) for word in words])
    except ValueError:
        if len(words) > 1 or not Path(words[0]).suffix[1:2].isalpha():
            raise ValueError(
                f"{option} takes one file, or numbers with decimal points and spaces between "
                f"them, not {' '.join(words)!r}."
            ) from None
    return _files.read_array(words[0])
