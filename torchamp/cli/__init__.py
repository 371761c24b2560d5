"""The `torchamp` command.

Each subcommand is a module with `add_parser(subparsers)`, which sets the default `run` to a
function from the parsed arguments to an exit code. Slow imports belong inside that function.
"""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version

import torch

from torchamp.cli import _benchmark, _compare, _demo, _recover, _train
from torchamp.cli._messages import Parser, for_shell, on_terminal, spell_out_what_cannot_be_printed

__all__ = ["main"]

_COMMANDS = (_demo, _recover, _compare, _train, _benchmark)
_USER_ERRORS = (ValueError, OSError, MemoryError, torch.OutOfMemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code: 1 after an error, 2 after a wrong command line."""
    spell_out_what_cannot_be_printed()
    words = sys.argv[1:] if argv is None else argv
    try:
        args = _parser().parse_args(words)
    except SystemExit as stop:
        return int(stop.code or 0)
    # Messages that name Python arguments are reworded to name the options of `recover`. The other
    # commands do not need that, since a config's keys are the library's own names.
    translate = partial(for_shell, words=words) if args.command in ("recover", "compare") else str
    try:
        with on_terminal(translate):
            return args.run(args) or 0
    except _USER_ERRORS as error:
        print(f"torchamp {args.command}: error: {translate(_describe(error))}", file=sys.stderr)
        return 1
    except RuntimeError as error:
        if "allocate memory" not in str(error):  # torch's CPU allocator has no error of its own
            raise
        print(f"torchamp {args.command}: error: out of memory. Use smaller sizes.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"torchamp {args.command}: interrupted", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="torchamp",
        description="Sparse recovery from 1-bit and few-bit measurements.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchamp {version('torchamp')}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(subparsers)
    return parser


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error) or type(error).__name__
