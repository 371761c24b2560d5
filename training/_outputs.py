"""The files that a run writes."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import torch.distributed
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from torchamp._files import atomic_path, check_output, write_arrays
from torchamp._solution import Solution, Status, arrays

from ._data import Batch

Arrays = dict[str, np.ndarray]


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages a checkpoint in the system's temporary folder. From another file system
    that is a copy, which a kill can cut short, so this stages it beside its target."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        try:
            return super().load_checkpoint(path, *args, **kwargs)
        except FileNotFoundError:
            raise
        except Exception as error:  # torch raises many types for a damaged file
            raise ValueError(
                f"{path} is damaged, or not a run's last.ckpt. A .safetensors file goes to "
                f"--checkpoint."
            ) from error


class PredictionWriter(Callback):
    """Collects the solutions of all ranks in one file, with each signal once and in order."""

    def __init__(self, path: Path) -> None:
        check_output(path)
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
