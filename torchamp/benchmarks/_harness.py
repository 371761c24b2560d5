"""Run a benchmark's tasks, saving each as it ends so that an interrupted run can resume."""

import json
import os
import platform
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import torch
from torch import Tensor
from tqdm import tqdm

from torchamp._compare import compare
from torchamp._comparison import Result
from torchamp._files import atomic_file
from torchamp._numerics.inputs import as_device
from torchamp.channels import Channel

Row = dict[str, Any]


@dataclass(frozen=True)
class Options:
    """What every benchmark takes from the command line."""

    output: Path
    quick: bool = False
    seed: int = 0
    device: str = "cpu"


class Task(NamedTuple):
    """A unit of work whose result is saved. `key` identifies it, and is added to its rows."""

    key: Row
    measure: Callable[[], Iterable[Row]]


class Run:
    """The results of benchmark `name`, one JSON file per task in `<output>/<name>-parts`.

    `settings` holds whatever changes the results and is not in the tasks' keys. Resuming with
    another value for one of them is refused. Adding a setting, such as the digest of one more
    checkpoint, is allowed, and so is adding tasks.
    """

    def __init__(self, name: str, options: Options, settings: Mapping[str, Any]) -> None:
        as_device(options.device)
        self.name, self.options = name, options
        self._parts = options.output / f"{name}-parts"
        self._parts.mkdir(parents=True, exist_ok=True)
        self._tasks: dict[Path, Task] = {}
        common = {"quick": options.quick, "seed": options.seed, "device": options.device}
        self._check_and_save_settings({"torchamp": version("torchamp"), **common, **settings})

    def complete(self, tasks: Iterable[Task]) -> None:
        """Measure, in order, those of `tasks` that have no saved result."""
        self._tasks = by_path = {self._path(task.key): task for task in tasks}
        pending = {path: task for path, task in by_path.items() if not path.exists()}
        done, hardware = len(by_path) - len(pending), describe_hardware(self.options.device)
        with tqdm(desc=self.name, total=len(by_path), initial=done, unit="task") as progress:
            for path, task in pending.items():
                progress.set_postfix_str(" ".join(map(str, task.key.values())))
                rows = [task.key | row for row in task.measure()]
                _write_json(path, {"hardware": hardware, "rows": rows})
                progress.update()

    def rows(self) -> list[Row]:
        """Every saved row: those of this invocation's tasks in their order, then earlier ones."""
        return [row for part in self._saved() for row in part["rows"]]

    def hardware(self) -> str:
        """A sentence that names the hardware of every saved result."""
        machines = sorted({part["hardware"] for part in self._saved()})
        return f"Measured on {' and on '.join(machines)}."

    def _path(self, key: Row) -> Path:
        stem = ",".join(f"{name}={value}" for name, value in key.items())
        return self._parts / f"{quote(stem.replace(' ', '_'), safe='=,+')}.json"

    def _saved(self) -> list[Row]:
        paths = dict.fromkeys([*self._tasks, *sorted(self._parts.glob("*=*.json"))])
        return [_read_json(path) for path in paths if path.exists()]

    def _check_and_save_settings(self, settings: Row) -> None:
        path = self._parts / "settings.json"
        settings = json.loads(json.dumps(settings))  # as they will read back: tuples become lists
        earlier = _read_json(path) if path.exists() and self._saved() else {}
        changes = [
            f"{name} was {earlier[name]!r} and is now {value!r}"
            for name, value in settings.items()
            if earlier.get(name, value) != value
        ]
        if changes:
            raise ValueError(
                f"{self.options.output} holds results of other settings: {'; '.join(changes)}. "
                f"Choose another --output, or delete {self._parts} to start again."
            )
        _write_json(path, earlier | settings)


def scored(method: Any, y: Tensor, A: Any, x: Tensor, channel: Channel, **options: Any) -> Result:
    """What `compare` finds for one method. A report pairs the methods, from their saved rows."""
    return compare({"": method}, y, A, x, channel=channel, **options)[""]


def signal_rows(result: Result, **columns: Any) -> list[Row]:
    scores = result.scores_db.flatten().tolist()
    return [{"snr_db": snr, "seconds": result.seconds, **columns} for snr in scores]


def layer_rows(result: Result) -> list[Row]:
    """A row for each layer of a network, whose time is its share of the whole call's."""
    step = result.seconds / len(result.by_layer_db)
    scores = enumerate(result.by_layer_db, 1)
    return [{"layers": k, "snr_db": snr, "seconds": k * step} for k, snr in scores]


def describe_hardware(device: str) -> str:
    """The processor, the accelerator if `device` is one, and the version of torch."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(s.partition(":")[2].strip() for s in lines if s.startswith("model name"))
    host = f"{processor} (threads: {torch.get_num_threads()} of {os.cpu_count()})"
    if (kind := torch.device(device).type) != "cpu":
        host = f"{torch.cuda.get_device_name(device) if kind == 'cuda' else device} with {host}"
    return f"{host}, {platform.system()}, torch {torch.__version__}"


def _read_json(path: Path) -> Row:
    try:
        return json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Delete it and run the command again.") from None


def _write_json(path: Path, content: Row) -> None:
    try:
        text = json.dumps(content, allow_nan=False)
    except ValueError:
        raise ValueError(f"{path.stem} holds a NaN or an infinity, so it was not saved.") from None
    with atomic_file(path) as file:
        file.write(text.encode())
