"""`torchamp benchmark`: seeded experiments that resume, each with a CSV, a page and a figure."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from torchamp._simulation import MatrixKind

if TYPE_CHECKING:
    from torchamp.benchmarks._harness import Options


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    summary = "measure recovery on simulated problems"
    parser = subparsers.add_parser("benchmark", help=summary, description=summary)
    benchmarks = parser.add_subparsers(title="benchmarks", metavar="BENCHMARK", required=True)
    _add_paper(benchmarks)
    _add_instruments(benchmarks)
    _add_converters(benchmarks)
    _add_posterior(benchmarks)
    _add_learned(benchmarks)
    _add_unfolding(benchmarks)
    _add_speed(benchmarks)


def _add_benchmark(
    benchmarks: argparse._SubParsersAction,
    name: str,
    summary: str,
    measure: Callable[[Options, argparse.Namespace], Sequence[Path]],
) -> argparse.ArgumentParser:
    """A parser with the options that all benchmarks share. `measure` returns the files it wrote."""

    def run(args: argparse.Namespace) -> None:
        from torchamp.benchmarks._harness import Options

        output = args.output or Path("results", f"{name}-quick" if args.quick else name)
        for path in measure(Options(output, args.quick, args.seed, args.device), args):
            print(f"Wrote {path}")

    parser = benchmarks.add_parser(
        name,
        help=summary,
        description=summary,
        epilog="Run the same command again to resume. Each finished task is a file in "
        f"DIR/{name}-parts; delete one to measure it again.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--output", type=Path, metavar="DIR", help=f"default: results/{name}[-quick]")
    add("--quick", action="store_true", help="a small version that takes under a minute")
    add("--seed", type=int, default=0, help="default: 0")
    add("--device", default="cpu", help="such as cuda or mps (default: cpu)")
    return parser


def _add_checkpoints(add: Callable[..., object]) -> None:
    text = "more networks: files, shipped names, or module:function for one with your own classes"
    add("--checkpoints", nargs="+", default=(), metavar="FILE", help=text)


def _add_matrix(add: Callable[..., object]) -> None:
    add("--matrix", choices=get_args(MatrixKind), metavar="KIND", help="%(choices)s")
    add("--level", type=float, help="that kind's correlation, condition number, offset or gain")


def _add_paper(benchmarks: argparse._SubParsersAction) -> None:
    summary = "compare AMP with the baselines, as in Huang and Tran's paper"
    add = _add_benchmark(benchmarks, "paper", summary, _measure_paper).add_argument
    add("--size", type=int, metavar="N", help="length of a signal (default: 1000)")
    add("--trials", type=int, metavar="COUNT", help="per cell of the grid (default: 100)")
    add("--trials-per-matrix", type=int, metavar="COUNT", help="1 shares none (default: 25)")
    add("--fractions", type=float, nargs="+", metavar="F", help="non-zero (default: 0.1 0.5 1)")
    add("--noise-vars", type=float, nargs="+", metavar="V", help="default: 0 0.02 0.1")
    add("--ratios", type=float, nargs="+", metavar="R", help="M/N (default: 1 to 10)")
    _add_matrix(add)
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help="amp-pe, amp-oracle, state-evolution, amp-awgn, biht, l1, iht, omp, cosamp, "
        "back-projection (default: all); the report also shows those measured earlier",
    )
    _add_checkpoints(add)


def _measure_paper(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.paper._problems import QUICK, Experiment
    from torchamp.benchmarks.paper._run import run_paper

    experiment = _with_flags(QUICK if options.quick else Experiment(), args)
    return run_paper(options, experiment, args.methods, args.checkpoints)


def _add_instruments(benchmarks: argparse._SubParsersAction) -> None:
    summary = "compare recovery with OMP and the pseudo-inverse on structured matrices"
    add = _add_benchmark(benchmarks, "instruments", summary, _measure_instruments).add_argument
    add(
        "--kinds", nargs="+", metavar="KIND", help="such as echoes, angles or camera (default: all)"
    )
    add("--matrices", type=int, metavar="COUNT", help="per kind and channel (default: 23)")
    _add_checkpoints(add)


def _measure_instruments(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.instruments._run import run_instruments

    return run_instruments(options, args.kinds, args.matrices, args.checkpoints)


def _add_converters(benchmarks: argparse._SubParsersAction) -> None:
    summary = "compare recovery with BIHT and adaptive outlier pursuit as more signs are flipped"
    add = _add_benchmark(benchmarks, "converters", summary, _measure_converters).add_argument
    add("--rates", type=float, nargs="+", metavar="F", help="of flips (default: 0 to 0.2)")
    _add_checkpoints(add)


def _measure_converters(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.converters import run_converters

    return run_converters(options, args.rates, args.checkpoints)


def _add_posterior(benchmarks: argparse._SubParsersAction) -> None:
    summary = "measure the posterior's calibration and cost, and the choices of its score"
    _add_benchmark(benchmarks, "posterior", summary, _measure_posterior)


def _measure_posterior(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.posterior._run import run_posterior

    return run_posterior(options)


def _add_learned(benchmarks: argparse._SubParsersAction) -> None:
    summary = "compare trained networks and priors with built-in estimation"
    add = _add_benchmark(benchmarks, "learned", summary, _measure_learned).add_argument
    add("--families", nargs="+", metavar="NAME", help="shipped networks (default: all seven)")
    add(
        "--pictures",
        type=Path,
        metavar="DIR",
        help="measure the PSNR on your own pictures instead; --checkpoints are then denoisers",
    )
    text = "with --pictures, measure this diffusion model, in a folder or on the hub"
    add("--diffusion", metavar="NAME", help=text)
    add("--matrices", type=int, metavar="COUNT", help="each with 32 signals (default: 8)")
    add("--size", type=int, metavar="N", help="length of a signal (default: 256)")
    add("--ratio", type=float, metavar="R", help="M/N (default: 3)")
    _add_matrix(add)
    _add_checkpoints(add)


def _measure_learned(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.learned._diffusion import run_diffusion
    from torchamp.benchmarks.learned._estimation import FAMILY, run_estimation
    from torchamp.benchmarks.learned._pictures import run_pictures
    from torchamp.benchmarks.learned._problems import FAMILIES, QUICK, REAL, Experiment
    from torchamp.benchmarks.learned._real import run_real
    from torchamp.benchmarks.learned._run import run_learned
    from torchamp.training._corpora import are_installed

    if args.diffusion and (args.checkpoints or not args.pictures):
        raise ValueError(
            "--diffusion takes no --checkpoints, and needs --pictures with a folder of pictures "
            "that the model was not trained on."
        )
    if args.pictures:
        if given := [f.name for f in fields(Experiment) if getattr(args, f.name) is not None]:
            raise ValueError(f"--{given[0]} does not apply to --pictures. Leave out one of them.")
        if args.diffusion:
            return run_diffusion(options, args.pictures, args.diffusion)
        return run_pictures(options, args.pictures, args.checkpoints)
    experiment = _with_flags(QUICK if options.quick else Experiment(), args)
    real = [family for family in args.families or REAL if family in REAL]
    if not (args.families or are_installed()):
        print("Real signals are left out: they need torchamp's extra `data`.")
        real = []
    paths = []
    if simulated := tuple(family for family in experiment.families if family in FAMILIES):
        paths += run_learned(options, replace(experiment, families=simulated), args.checkpoints)
    if not args.families or FAMILY in args.families:
        paths += run_estimation(options, experiment.matrices)
    return paths + (run_real(options, real) if real else [])


def _add_unfolding(benchmarks: argparse._SubParsersAction) -> None:
    summary = "train LISTA, ALISTA, LAMP and our networks, and compare their NMSE by layer and time"
    add = _add_benchmark(benchmarks, "unfolding", summary, _measure_unfolding).add_argument
    text = "also train the network that function(A, channel) returns"
    add("--variants", nargs="+", default=(), metavar="MODULE:FUNCTION", help=text)


def _measure_unfolding(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.unfolding._run import run_unfolding

    return run_unfolding(options, args.variants)


def _add_speed(benchmarks: argparse._SubParsersAction) -> None:
    summary = "time calls against their matrix products, and recovery against other solvers"
    add = _add_benchmark(benchmarks, "speed", summary, _measure_speed).add_argument
    add("--size", type=int, metavar="N", help="length of a signal (default: 1000)")
    add("--ratio", type=float, metavar="R", help="M/N (default: 5)")
    add(
        "--batch-size",
        dest="batch",
        type=int,
        metavar="COUNT",
        help="signals at a time (default: 256)",
    )
    add("--repeats", type=int, metavar="COUNT", help="of each timing (default: 20)")
    _add_checkpoints(add)


def _measure_speed(options: Options, args: argparse.Namespace) -> Sequence[Path]:
    from torchamp.benchmarks.speed._problems import QUICK, Experiment
    from torchamp.benchmarks.speed._run import run_speed

    return run_speed(
        options, _with_flags(QUICK if options.quick else Experiment(), args), args.checkpoints
    )


def _with_flags(experiment: Any, args: argparse.Namespace) -> Any:
    """The dataclass `experiment`, with the fields that the command line sets."""
    given = {f.name: v for f in fields(experiment) if (v := getattr(args, f.name)) is not None}
    return replace(experiment, **given)
