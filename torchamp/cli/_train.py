"""`torchamp fit`, `validate`, `test` and `predict`, which hand their arguments to LightningCLI."""

import argparse

_SUMMARIES = {
    "fit": "train a network from a config",
    "validate": "score a trained network on a config's validation data",
    "test": "score a trained network on a config's test data",
    "predict": "run a trained network on a config's measurements, on one device or many",
}


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    for name, summary in _SUMMARIES.items():
        # No argument can start with NUL, so argparse takes none for an option, not even --help.
        parser = subparsers.add_parser(name, help=summary, add_help=False, prefix_chars="\0")
        parser.add_argument("arguments", nargs="*")
        parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from torchamp.training import _cli

    try:
        _cli.run([args.command, *args.arguments])
    except SystemExit as stop:
        return int(stop.code or 0)
    except MisconfigurationException as error:
        raise ValueError(error) from None
    return 0
