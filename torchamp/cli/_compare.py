"""`torchamp compare`: any methods on measurements in files, with or without their signals."""

import argparse
import inspect
import re
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchamp
from torchamp import _files
from torchamp._held_out import HIDDEN
from torchamp._network import built_in
from torchamp._numerics.inputs import as_device
from torchamp.cli import _recover_channel, _recover_inputs
from torchamp.cli._recover_channel import as_floats, channel_of
from torchamp.cli._recover_plot import PLOT_FORMATS

_BASELINES = "amp-awgn", "back-projection", "biht", "cosamp", "iht", "omp"


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "compare",
        help="compare methods on measurements in files",
        usage="%(prog)s --matrix FILE --measurements FILE --methods NAME ... [options]",
        description="Run methods on the same measurements, and give each one's paired gain over "
        "the first. Without --signals, they are scored on rows that they were not shown. The files "
        "are read as by `torchamp recover`.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run, checkpoint=None, shape=None)
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf|[^-].*\.\w)", re.I)
    add = parser.add_argument_group("files").add_argument
    add("--matrix", required=True, metavar="FILE", help="M x N, or a stack or folder of M patterns")
    add("--measurements", required=True, metavar="FILE", help="M values for each signal")
    add("--signals", metavar="FILE", help="the true signals, in the same order")
    add("--mask", metavar="FILE", help="1 where a measurement was taken: M values, or one for each")
    add("--sigma", metavar="FILE", help="the noise's deviations up to a factor, laid out likewise")
    add("--covariates", metavar="FILE", help="M x K: trends or confounders, which have no prior")
    add("--output", type=_path, metavar="FILE", help="write the table to a .csv")
    add("--plot", type=_path, metavar="FILE", help="draw it to .png, .pdf or .svg")
    add = parser.add_argument_group("methods").add_argument
    add(
        "--methods",
        required=True,
        nargs="+",
        metavar="NAME",
        help="recover; a network's name, file or run's folder; built-in, the classical network "
        f"like the first of those; {', '.join(_BASELINES)}; or module:function, which makes one",
    )
    add("--sparsity", type=int, metavar="COUNT", help="for baselines; default: that of --signals")
    add("--real", action="store_true", help="the signals are real, though A is complex")
    add("--hidden", type=float, default=HIDDEN, metavar="F", help="share of rows (%(default)s)")
    add("--seed", type=int, default=0, help="that chooses them (%(default)s)")
    add("--device", default="cpu", help="such as cuda or mps (default: cpu)")
    for part in _recover_inputs, _recover_channel:
        part.add_options(parser)


def run(args: argparse.Namespace) -> None:
    for option, path, suffixes in (
        ("--output", args.output, [".csv"]),
        ("--plot", args.plot, PLOT_FORMATS),
    ):
        if path:
            _files.check_output(path, suffixes=suffixes)
            _files.check_not_an_input(path, option, vars(args).values())
    device = as_device(args.device)
    own = {name: _own_method(name, device) for name in args.methods if not _is_ours(name)}
    networks = [method for method in own.values() if isinstance(method, torchamp.UnrolledAMP)]
    (entries, shape), signals = _recover_inputs.read(
        args, networks[0].channel if networks else None
    )
    y, A = as_floats(signals.rows, device), as_floats(entries, device)
    channel = channel_of(args, y.shape[-1], device)
    for network in networks:
        if channel is not None and type(network.channel) is not type(channel):
            raise ValueError(
                f"A network takes a {type(network.channel).__name__} channel, but the options "
                f"describe a {type(channel).__name__}. Leave them out to use the network's."
            )
    options: dict[str, Any] = {"real": args.real, "hidden": args.hidden, "seed": args.seed}
    options["mask"] = mask = _recover_inputs.mask(args, signals) if args.mask else None
    options["sigma"] = _recover_inputs.sigma(args, signals, mask) if args.sigma else None
    options["covariates"] = args.covariates and _recover_inputs.covariates(args, y.shape[-1])
    x = (
        None
        if args.signals is None
        else as_floats(_recover_inputs.truth(args, signals, shape), device)
    )

    methods = {
        name: own.get(name) or _our_method(name, networks, args.sparsity, x)
        for name in args.methods
    }
    table = torchamp.compare(methods, y, A, x, channel=channel, **options)
    print(table)
    for path, write in (args.output, table.to_csv), (args.plot, table.plot):
        if path:
            write(path)
            print(f"Wrote {path}")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _is_ours(name: str) -> bool:
    return name in ("recover", "built-in", *_BASELINES)


def _own_method(name: str, device: torch.device) -> Any:
    from torchamp.benchmarks._networks import loaded

    method = loaded(name)
    if not callable(method):
        raise ValueError(f"{name} must return a network or a function, not a {type(method)}.")
    return method.to(device) if isinstance(method, torch.nn.Module) else method


def _our_method(name: str, networks: list[Any], sparsity: int | None, x: Tensor | None) -> Any:
    from torchamp import baselines

    if name == "recover":
        return torchamp.recover
    if name == "built-in":
        if not networks:
            raise ValueError("built-in is modelled on a network. Add one, or use recover instead.")
        return built_in(networks[0], networks[0].channel)
    function = getattr(baselines, name.replace("-", "_"))
    if "sparsity" not in inspect.signature(function).parameters:
        return function
    if sparsity is None and x is None and name != "back-projection":
        raise ValueError(f"{name} must be told the number of non-zero entries. Add --sparsity.")
    if sparsity is None and x is not None:
        sparsity = round(float(x.count_nonzero()) / len(x))
    return partial(function, sparsity=sparsity)
