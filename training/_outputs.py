"""The files that a run writes."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import fsspec
import numpy as np
import torch.distributed
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, Timer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.plugins import TorchCheckpointIO

from torchamp._checkpoint import save
from torchamp._files import FileError, atomic_file, naming, write_arrays
from torchamp._files.base import note
from torchamp._files.tensors import load_torch
from torchamp._solution import Solution, Status, arrays

from ._data import Batch

Arrays = dict[str, np.ndarray]

_LIGHTNINGS_HEADER = b"# lightning.pytorch=="


class GuardedCheckpointIO(TorchCheckpointIO):
    """Writes Lightning's checkpoints atomically, and never unpickles one in full.

    Lightning itself writes a checkpoint to the system's temporary folder and then copies it, so a
    kill can leave it truncated. It also unpickles anything from a path that starts with "http".
    """

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            with naming(path), _fetched(str(path)) as file:
                checkpoint = load_torch(file, weights_only is not False)
            # Under ddp_spawn, Lightning hands the bare weights back in a file of this name.
            if "state_dict" not in checkpoint and Path(path).name != ".temp.ckpt":
                raise KeyError("state_dict")
        except Exception as error:  # torch raises many types for a damaged file
            if isinstance(error, FileError) or getattr(error, "filename", None):
                raise
            raise ValueError(
                f"{path} is damaged, is not a run's last.ckpt, or holds Python objects, which are "
                f"not unpickled. A .safetensors file goes to --checkpoint."
            ) from error
        return checkpoint


@contextmanager
def _fetched(path: str) -> Iterator[Path]:
    """The file itself, or a temporary copy if the path is a URL."""
    if "://" not in path:
        yield Path(path)
        return
    with TemporaryDirectory() as folder:
        try:
            system, remote = fsspec.url_to_fs(path)
            system.get_file(remote, str(copy := Path(folder, "copy.ckpt")))
        except Exception as error:  # each kind of storage has errors of its own
            raise FileError(
                f"It could not be fetched ({type(error).__name__}: {error}). Check the URL, or "
                f"download the file."
            ) from error
        yield copy


class ConfigWriter(SaveConfigCallback):
    """Writes a run's config to its folder, but only after any checkpoint has loaded."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Do nothing. Lightning would write here: not atomically, and before loading the state."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        path = Path(trainer.default_root_dir, "config.yaml")
        if path.exists() and not path.read_bytes().startswith(_LIGHTNINGS_HEADER):
            path = path.with_name("config.run.yaml")
            note("The folder's config.yaml is your own, so the run's settings go to %s.", path)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as file:
            file.write(self.parser.dump(self.config, skip_unset=False).encode())


class LastState(Checkpoint):
    """Saves the state to resume from after each epoch, and where `max_time` cuts one short."""

    def __init__(self, path: Path) -> None:
        self.path, self._has_saved_the_cut = path, False

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Saved at the end of the epoch, the state would count the rest of its steps as done.
        if _is_out_of_time(trainer) and not trainer.is_last_batch:
            self._save(trainer)
            self._has_saved_the_cut = True

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        if not self._has_saved_the_cut:
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Trainer, task: LightningModule, state: Any) -> None:
        """Leave out the time that has passed, so that a resumed run gets `max_time` afresh."""
        state["callbacks"].pop("Timer", None)

    def _save(self, trainer: Trainer) -> None:
        if not cast(Any, trainer).fast_dev_run:
            trainer.save_checkpoint(self.path, weights_only=False)


class BestState(ModelCheckpoint):
    """Keeps the state with the lowest validation loss. As a class of its own, it can stand beside a
    user's `ModelCheckpoint`."""

    def __init__(self, folder: Path) -> None:
        options = {"save_on_train_epoch_end": False, "enable_version_counter": False}
        super().__init__(folder, "best", monitor="val/loss", **cast(Any, options))


class NetworkWriter(Callback):
    """Writes the finished network from the process that trained it, which under `ddp_spawn` is not
    the one that the user started."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_fit_end(self, trainer: Trainer, task: Any) -> None:
        if not trainer.is_global_zero or cast(Any, trainer).fast_dev_run:
            return
        # With so noisy a loss, a network soon learns its finite data by heart.
        if task.loss == "splitting" and (best := self.path.with_name("best.ckpt")).exists():
            task.load_state_dict(GuardedCheckpointIO().load_checkpoint(best)["state_dict"])
        self.path.parent.mkdir(parents=True, exist_ok=True)
        save(task.network, self.path)
        print(f"Wrote {self.path}")
        if (
            _is_out_of_time(trainer)
            and trainer.global_step < (steps := trainer.estimated_stepping_batches) < math.inf
        ):
            print(
                f"torchamp fit: max_time cut the run off after {trainer.global_step} of its "
                f"{steps} steps, so that network is unfinished. To resume, repeat the command with "
                f"--ckpt_path last.",
                file=sys.stderr,
            )


def _is_out_of_time(trainer: Trainer) -> bool:
    """Whether `max_time` has stopped the run."""
    timers = [each for each in cast(Any, trainer).callbacks if isinstance(each, Timer)]
    stoppers = [each for each in cast(Any, trainer).early_stopping_callbacks if each.stopped_epoch]
    return trainer.should_stop and bool(timers) and not stoppers


class PredictionWriter(Callback):
    """Collects the solutions of all ranks in one file, with each signal once and in order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.diverged: list[int] = []
        self._batches: dict[int, Arrays] = {}

    def on_predict_batch_end(
        self, trainer: Trainer, task: LightningModule, solution: Solution, batch: Batch, *_: Any
    ) -> None:
        self._batches[batch.number] = arrays(solution)

    def on_predict_end(self, trainer: Trainer, task: LightningModule) -> None:
        shares = [self._batches] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.gather_object(
                self._batches, shares if trainer.is_global_zero else None
            )
        if trainer.is_global_zero:
            by_number = {number: batch for share in shares for number, batch in share.items()}
            batches = [by_number[number] for number in sorted(by_number)]
            whole = {name: np.concatenate([b[name] for b in batches]) for name in batches[0]}
            columns = getattr(cast(Any, trainer).datamodule, "measured_layout", None) == "columns"
            write_arrays(self.path, {name: v.T if columns else v for name, v in whole.items()})
            self.diverged = np.flatnonzero(whole["status"] == Status.DIVERGED).tolist()
