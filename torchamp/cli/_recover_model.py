"""The options of `torchamp recover` that describe the signal, and the solver built from them."""

import argparse
import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchamp
from torchamp import _files
from torchamp._files.base import format_shape
from torchamp._files.pictures import colours_and_sides
from torchamp.channels import Channel, OneBit
from torchamp.cli._recover_channel import as_floats, numbers_of
from torchamp.cli._recover_inputs import flattened
from torchamp.cli._recover_plot import is_image
from torchamp.operators import Cosine, Kronecker, Operator, Wavelet
from torchamp.priors import (
    Clustered,
    Denoiser,
    Diffusion,
    Groups,
    LowRankMixture,
    NonNegative,
    Prior,
    Smooth,
    Symbols,
)


class Solver(NamedTuple):
    """A function of y, A, `mask` and `sigma`, and the channel that it assumes."""

    solve: Callable[..., torchamp.Solution | torchamp.Posterior]
    channel: Channel


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("signal (default: a sparse vector)")
    add = group.add_argument
    add("--shape", type=int, nargs="+", metavar="SIDE", help="of a picture: [3] HEIGHT WIDTH")
    add("--basis", metavar="NAME", help="in which it is sparse: cosine, or haar, db4, sym8, ...")
    add("--real", action="store_true", help="it is real, though A is complex")
    add("--white", type=float, default=1.0, metavar="V", help="for a diffusion model; default: 1")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--prior",
        metavar="NAME",
        help="non-negative, smooth or clustered; photographs, digits or a network's file; or a "
        "diffusion model's folder or name on the hub, such as google/ddpm-cifar10-32",
    )
    add("--symbols", nargs="+", metavar="P", help="each entry is one of these, or of a file's")
    add("--groups", metavar="FILE", help="N labels: entries with the same one are zero together")
    add("--examples", metavar="FILE", help="signals like it, in rows, to fit a prior to")
    add("--snapshots", action="store_true", help="all signals have non-zeros in the same places")
    add("--checkpoint", metavar="NAME", help="run a trained network: a shipped one, or a file")

    add = parser.add_argument_group("solver").add_argument
    add("--algorithm", choices=("auto", "gamp", "gvamp", "ep"), help="default: auto")
    add("--max-iterations", type=int, metavar="COUNT", help="stop each signal after this many")
    add("--tries", type=int, metavar="COUNT", help="the most runs for a signal; 1 bounds the time")
    add("--pool", action="store_true", help="estimate one prior and noise level from all signals")
    add("--device", default="cpu", help="such as cuda or cuda:1; default: cpu")


def basis_of(name: str | None, shape: tuple[int, ...], like: Tensor) -> Operator | None:
    """The operator from coefficients to a signal. Each colour has coefficients of its own."""
    if name is None:
        return None
    colours, sides = colours_and_sides(shape)
    if name != "cosine" and any(side % 2 for side in sides):
        raise ValueError(
            f"A wavelet needs even sides, not {format_shape(sides)}. Use --basis cosine."
        )
    basis = Cosine(sides).H if name == "cosine" else Wavelet(sides, name)
    return (basis if colours == 1 else Kronecker(torch.eye(colours), basis)).to(
        like.dtype, like.device
    )


def solver_of(
    args: argparse.Namespace,
    channel: Channel | None,
    shape: tuple[int, ...],
    basis: Operator | None,
    device: torch.device,
) -> Solver:
    names = "algorithm", "max_iterations", "tries"
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    asks = bool(args.inclusion or args.error_map)
    if args.checkpoint is None:
        prior = _prior(args, shape, basis, device)
        options |= {"prior": prior and prior.to(device), "snapshots": args.snapshots}
        return Solver(
            partial(
                torchamp.posterior if asks else torchamp.recover,
                channel=channel,
                pool=args.pool,
                **options,
            ),
            channel or OneBit(),
        )
    if asks:
        raise ValueError(
            "A checkpoint runs a fixed number of layers, and has no posterior. Give the network as "
            "--prior, or leave out --inclusion and --error-map."
        )
    network = _network(args.checkpoint, shape, basis)
    if options or (channel and not isinstance(network.prior, Denoiser)):
        raise ValueError(
            "A checkpoint brings its own algorithm and number of iterations, and unless it has a "
            "denoiser, its own quantiser. Leave out those options, or --checkpoint."
        )
    network = _network(args.checkpoint, shape, basis, channel=channel) if channel else network
    return Solver(partial(network.to(device), pool=args.pool), network.channel)


def _prior(
    args: argparse.Namespace, shape: tuple[int, ...], basis: Operator | None, device: torch.device
) -> Prior | None:
    n = math.prod(shape)
    if args.groups:
        array = _files.read_array(args.groups, length=n, integers=True)
        if (labels := flattened(array[None], shape, args.column_major)) is None:
            raise ValueError(
                f"{args.groups} is {format_shape(array.shape)}. Give one label for each of the "
                f"{format_shape(shape)} entries."
            )
        return Groups(labels)
    if args.examples:
        examples = as_floats(_examples(args.examples, shape, args.column_major), device)
        return LowRankMixture.fit(
            examples if basis is None else basis.to(examples.dtype).H(examples)
        )
    if basis is not None and (args.symbols or args.prior in ("non-negative", "smooth")):
        raise ValueError("This prior describes the signal itself. Leave out --basis.")
    if args.symbols:
        return Symbols(numbers_of("--symbols", args.symbols, torch.device("cpu")))
    if args.prior == "non-negative":
        return NonNegative()
    if args.prior == "smooth":
        return Smooth(shape)
    if args.prior == "clustered":
        if isinstance(basis, Kronecker):
            raise ValueError("--prior clustered takes no colour basis. Use --prior photographs.")
        return Clustered(basis if isinstance(basis, Wavelet) else shape)
    if args.prior and _is_diffusion(args.prior):
        if basis is not None or not is_image(shape):
            raise ValueError(
                f"{args.prior} works on a picture itself. Give its sides with --shape [3] HEIGHT "
                f"WIDTH, and no --basis."
            )
        return Diffusion.from_pretrained(os.path.expanduser(args.prior), shape, white=args.white)
    try:
        return _network(args.prior, shape, basis).prior if args.prior else None
    except FileNotFoundError:
        raise ValueError(
            f"--prior takes non-negative, smooth, clustered, photographs, digits, a network's "
            f"file or a diffusion model, not {args.prior!r}."
        ) from None


def _is_diffusion(name: str) -> bool:
    """Whether the name is that of a folder, or has the form owner/model of a name on the hub."""
    path = Path(name).expanduser()
    is_named = re.fullmatch(r"\w[\w.-]*/[\w.-]+", name) and path.suffix != ".safetensors"
    return any(map(Path.is_file, (path / "model_index.json", path / "config.json"))) or bool(
        is_named and not path.exists()
    )


def _examples(source: str, shape: tuple[int, ...], column_major: bool) -> np.ndarray:
    """Read example signals (count, N) from a file whose first or last axis counts them."""
    array = _files.read_array(source, length=math.prod(shape))
    for stack in (array, np.moveaxis(array, -1, 0)) if array.ndim > 1 else ():
        if (rows := flattened(stack, shape, column_major)) is not None:
            return rows
    raise ValueError(
        f"{source} is {format_shape(array.shape)}. Give it two or more signals of "
        f"{format_shape(shape)} entries."
    )


def _network(
    source: str, shape: tuple[int, ...], basis: Operator | None, **parts: Any
) -> torchamp.UnrolledAMP:
    """Load a network. If its prior is a denoiser, set that to the shape of the signals."""
    network = torchamp.load(source, **parts)
    if not isinstance(prior := network.prior, Denoiser):
        return network
    if basis is not None:
        raise ValueError(f"{source} works on the signal itself. Leave out --basis.")
    if len(shape) > 1:
        prior.shape = shape
    elif prior.shape and math.prod(prior.shape) != shape[0]:
        if sum(side > 1 for side in prior.shape) > 1:
            raise ValueError(
                f"{source} is set for signals of {format_shape(prior.shape)} values, but the "
                f"matrix has {shape[0]} columns. Give their sides with --shape HEIGHT WIDTH."
            )
        prior.shape = (*prior.shape[:-1], *shape)
    return network
