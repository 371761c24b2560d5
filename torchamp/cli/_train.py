"""`torchamp fit`, `validate`, `test` and `predict`, which hand their arguments to LightningCLI."""

import argparse
import signal
import sys
from importlib.resources import files

_SUMMARIES = {
    "fit": "train a network from a config",
    "validate": "score a trained network on a config's validation data",
    "test": "score a trained network on a config's test data",
    "predict": "run a trained network on a config's measurements, on one device or many",
}

_COMMON = {
    "--config NAME": "a shipped config, or a YAML file",
    "--data.matrix FILE": "your own matrix",
    "--data.signals FILE": "your own signals, or a folder of pictures",
    "--trainer.default_root_dir DIR": "the run's folder",
}
_TRAINED = {"--checkpoint NAME": "a saved or shipped network, in place of the run's own"}
_OWN = {
    "fit": {
        "--data.shape [C,H,W]": "of one signal, for a denoiser",
        "--model.network.depth COUNT": "layers",
        "--trainer.max_epochs COUNT": "how long to train",
        "--ckpt_path last": "resume the run",
    },
    "predict": _TRAINED
    | {"--data.measurements FILE": "what to solve", "--output FILE": ".npy, .csv, .npz or .mat"},
}
_MORE = {"--print_config": "show every key with its value", "--help-all": "describe every key"}


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    for name, summary in _SUMMARIES.items():
        # No argument can start with NUL, so argparse takes none for an option, not even --help.
        parser = subparsers.add_parser(name, help=summary, add_help=False, prefix_chars="\0")
        parser.add_argument("arguments", nargs="*")
        parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if {"-h", "--help"} & set(args.arguments):
        print(_help(args.command))
        return 0

    from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

    from torchamp.training import _cli

    try:
        _cli.run([args.command, *("--help" if a == "--help-all" else a for a in args.arguments)])
    except SIGTERMException:  # a SystemExit without a code, which would pass for success
        remedy = " To resume, repeat the command with --ckpt_path last." * (args.command == "fit")
        print(f"torchamp {args.command}: terminated before the end.{remedy}", file=sys.stderr)
        return 128 + signal.SIGTERM
    except SystemExit as stop:
        return int(stop.code or 0)
    except MisconfigurationException as error:
        raise ValueError(error) from None
    except RuntimeError as error:
        if "in loading state_dict" not in str(error):  # torch has no error of its own for this
            raise
        raise ValueError(
            "The state in --ckpt_path is that of another network than the config describes. Use "
            "the config.yaml of its run."
        ) from error
    return 0


def _help(command: str) -> str:
    def table(rows: dict[str, str]) -> str:
        width = max(map(len, rows)) + 2
        return "\n".join(f"  {name:<{width}}{text}" for name, text in rows.items())

    configs = {  # each starts with a comment that says what it is for
        file.name.removesuffix(".yaml"): file.read_text("utf-8").splitlines()[0].lstrip("# ")
        for file in files("torchamp.configs").iterdir()
        if file.name.endswith(".yaml")
    }
    return (
        f"usage: torchamp {command} --config NAME [--KEY VALUE ...]\n\n"
        f"{_SUMMARIES[command].capitalize()}. Any key of the config can be given as an option.\n\n"
        f"options:\n{table(_COMMON | _OWN.get(command, _TRAINED) | _MORE)}\n\n"
        f"shipped configs:\n{table(dict(sorted(configs.items())))}"
    )
