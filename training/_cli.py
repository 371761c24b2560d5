"""LightningCLI, with one folder for each run."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import CheckpointIO

from torchamp._checkpoint import describe, is_plain, load, locate, serialise
from torchamp._files import check_not_an_input, check_output
from torchamp._solution import EXIT_DIVERGED

from ._data import RecoveryData
from ._outputs import (
    BestState,
    ConfigWriter,
    GuardedCheckpointIO,
    LastState,
    NetworkWriter,
    PredictionWriter,
)
from ._task import RecoveryTask

_TRAINER_DEFAULTS = {
    "default_root_dir": "runs/default",
    "max_epochs": 10,
    "devices": 1,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}


def run(arguments: Sequence[str]) -> None:
    """Run `fit`, `validate`, `test` or `predict`, whichever `arguments` starts with."""
    if not any(
        word.startswith(("-c", "--config", "--model", "--print", "-h", "--help"))
        for word in arguments
    ):
        raise ValueError("Add --config with a YAML file, or with a shipped name such as gaussian.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        # Earlier releases kept last.ckpt by a ModelCheckpoint, whose state is of no use.
        warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`, callbacks")
        warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)`")  # inside Lightning
        _CLI(
            RecoveryTask,
            RecoveryData,
            args=list(_locate_configs(arguments)),
            trainer_defaults=_TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_kwargs={"prog": "torchamp"},
            save_config_callback=ConfigWriter,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )


def _locate_configs(arguments: Sequence[str]) -> Iterator[str]:
    """`arguments`, with the names of shipped configs turned into paths.

    A config may name classes from modules beside it, or in the working folder.
    """
    previous = ""
    for argument in arguments:
        if previous in ("--config", "-c"):
            config = locate(argument, "configs", ".yaml")
            for folder in str(config.resolve().parent), str(Path.cwd()):
                if folder not in sys.path:
                    sys.path.append(folder)
            yield str(config)
        elif argument.startswith("--config="):
            yield from _locate_configs(argument.split("=", 1))
        else:
            yield argument
        previous = argument


class _CLI(LightningCLI):
    model: RecoveryTask

    def _prepare_subcommand_parser(
        self, klass: type, subcommand: str, **kwargs: Any
    ) -> LightningArgumentParser:
        parser = super()._prepare_subcommand_parser(klass, subcommand, **kwargs)
        if subcommand != "fit":
            parser.add_argument(
                "--checkpoint",
                type=str | None,
                help="A saved network, or the name of a shipped one. By default, the run's own.",
            )
        if subcommand == "predict":
            parser.set_defaults({"return_predictions": False})
            parser.add_argument(
                "--output",
                type=str,
                required=True,
                help=".npy or .csv for x alone, .npz or .mat for every estimate.",
            )
        return parser

    def _parse_ckpt_path(self) -> None:
        """Do not read settings from a checkpoint, which could then name classes to import."""

    def before_instantiate_classes(self) -> None:
        self.options = self.config[self.subcommand]
        self.folder = _local(self.options.trainer.default_root_dir or ".")
        self.network_file = self.folder / "network.safetensors"
        self.options.ckpt_path = self._state_to_resume(self.options.ckpt_path)
        if self.subcommand != "fit":
            self.save_config_callback = None  # the folder's config.yaml records the training
        if self.subcommand == "predict":
            check_output(output := Path(self.options.output).expanduser())
            others = (value for key, value in self.options.items() if key != "output")
            check_not_an_input(output, "--output", others)
            self.output = output

    def _state_to_resume(self, given: str | None) -> str | None:
        """Resolve `--ckpt_path`. A path is made absolute, so that it cannot be taken for a URL."""
        last, fitting = self.folder / "last.ckpt", self.subcommand == "fit"
        if given is None and fitting and (last.exists() or self.network_file.exists()):
            resume = "Add --ckpt_path last to resume it"
            remedy = resume if last.exists() else f"Move {self.network_file.name} out of it"
            raise ValueError(
                f"{self.folder} holds an earlier run. {remedy}, or choose another folder with "
                f"--trainer.default_root_dir."
            )
        if given in (None, "hpc"):  # Lightning finds the latter itself
            return given
        if given == "best":
            if not (best := self.folder / "best.ckpt").exists():
                raise ValueError(
                    f"{self.folder} holds no best.ckpt, which `torchamp fit` writes when it "
                    f"validates. Use --ckpt_path last."
                )
            return str(best.absolute())
        if given == "last":
            return str(last.absolute()) if last.exists() or not fitting else None
        return given if "://" in given else str(Path(given).expanduser().absolute())

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self._get(self.config_init, "trainer")
        callbacks, plugins = (_as_list(given[key]) for key in ("callbacks", "plugins"))
        if self.subcommand == "predict":
            self.writer = PredictionWriter(self.output)
            callbacks.append(self.writer)
        elif given.enable_checkpointing is not False:
            callbacks[:0] = BestState(self.folder), LastState(self.folder / "last.ckpt")
        if self.subcommand == "fit":
            callbacks.append(NetworkWriter(self.network_file))
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            plugins.append(GuardedCheckpointIO())
        if given.logger in (None, True):
            board = TensorBoardLogger(self.folder, name="", version="", default_hp_metric=False)
            kwargs["logger"] = self.subcommand != "predict" and board
        return super().instantiate_trainer(callbacks=callbacks, plugins=plugins, **kwargs)

    def after_instantiate_classes(self) -> None:
        if self.subcommand == "fit":
            # This changes only the config that is saved, so that a run from it starts afresh.
            self.options.ckpt_path = None
        elif self.options.ckpt_path is None:
            self._load_network(self.options.checkpoint)
        elif self.options.checkpoint is not None:
            raise ValueError("--checkpoint and --ckpt_path each give the weights. Pass only one.")

    def _load_network(self, source: str | None) -> None:
        if source is None and not self.network_file.exists():
            raise ValueError(
                f"{self.folder} holds no finished run. Run `torchamp fit` first, or name a saved "
                f"or shipped network with --checkpoint."
            )
        network = self.model.network
        if not is_plain(network):  # it has custom layers, which only the config can build
            self.model.use_network(load(source or self.network_file, into=network))
            return
        parts = {role: getattr(self.model.network, role) for role in ("prior", "channel")}
        own = {role: part for role, part in parts.items() if describe(part)["kind"] == "own"}
        self.model.use_network(load(source or self.network_file, **own))

    def before_fit(self) -> None:
        serialise(self.model.network)  # fail before training if the network cannot be saved

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            print(f"Wrote {self.writer.path}")
        if diverged := self.writer.diverged:
            print(
                f"torchamp predict: {len(diverged)} of the signals diverged, the first being "
                f"number {diverged[0] + 1}. Train on matrices like this one, or use "
                f"`torchamp recover`.",
                file=sys.stderr,
            )
            raise SystemExit(EXIT_DIVERGED)


def _local(path: object) -> Path:
    if "://" in str(path):
        raise ValueError(
            f"A run's folder must be on a file system, and {path} is a URL. Mount it, or work with "
            f"a local copy."
        )
    return Path(str(path)).expanduser()


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list) else [value]
