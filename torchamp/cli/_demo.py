"""`torchamp demo`: an ECG and a photograph, each recovered from one noisy bit per measurement."""

import argparse
from pathlib import Path

from torchamp.cli._demo_trial import run_trial, summary


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    purpose = "recover an ECG and a photograph from 1-bit measurements"
    parser = subparsers.add_parser("demo", help=purpose, description=purpose)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results", "demo"),
        metavar="DIR",
        help="where to write demo.png (default: results/demo)",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> None:
    import pywt.data

    from torchamp.cli._demo_plot import plot

    if args.output.exists() and not args.output.is_dir():
        raise ValueError(f"{args.output} is a file. Give --output a directory.")
    args.output.mkdir(parents=True, exist_ok=True)
    print("Measuring an ECG and a photograph by noisy signs, then recovering them.\n")
    trials = [run_trial("ECG", pywt.data.ecg()), run_trial("Photograph", pywt.data.camera())]
    trials.append(run_trial("Photograph", pywt.data.camera(), ratio=0.25, trained=True))
    print(summary(trials))
    plot(path := args.output / "demo.png", trials)
    print(f"\nWrote {path}")
