"""The files that a run writes."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import torch.distributed
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.plugins import TorchCheckpointIO

from torchamp._files import FileError, atomic_file, naming, write_arrays
from torchamp._files.base import note
from torchamp._files.tensors import load_torch
from torchamp._solution import Solution, Status, arrays

from ._data import Batch

Arrays = dict[str, np.ndarray]

_LIGHTNINGS_HEADER = b"# lightning.pytorch=="


class GuardedCheckpointIO(TorchCheckpointIO):
    """Writes Lightning's checkpoints atomically, and opens them only from local files.

    Lightning itself writes a checkpoint to the system's temporary folder and then copies it, so a
    kill can leave it truncated. It also treats any path that starts with "http" as a download.
    """

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            with naming(path):
                checkpoint = load_torch(Path(path), weights_only is not False)
            if "state_dict" not in checkpoint:
                raise KeyError("state_dict")
        except Exception as error:  # torch raises many types for a damaged file
            if isinstance(error, FileError) or getattr(error, "filename", None):
                raise
            raise ValueError(
                f"{path} is damaged, is not a run's last.ckpt, or holds Python objects, which are "
                f"not unpickled. A .safetensors file goes to --checkpoint."
            ) from error
        return checkpoint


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
