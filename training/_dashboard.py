"""What TensorBoard shows of each layer."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchamp._network import UnrolledAMP

Curves = Mapping[str, Sequence[float]]


def log_layers(
    logger: Logger,
    stage: str,
    step: int,
    network: UnrolledAMP,
    name: str,
    scores: Curves,
) -> None:
    """Log each layer's score and damping as numbers, and as one picture if `logger` takes those."""
    layers: list[Any] = list(network.layers)
    damping = {"messages": [layer.damping.value if layer.damping else 1.0 for layer in layers]}
    if layers[0].estimate:
        damping["updates"] = [layer.update_damping.value for layer in layers]
    groups: dict[str, Curves] = {f"{stage}_layer_{name}": scores, "damping": damping}
    numbers = {
        f"{group}/{layer:02}_{kind}": value
        for group, curves in groups.items()
        for kind, curve in curves.items()
        for layer, value in enumerate(curve, 1)
    }
    logger.log_metrics(numbers, step)
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_figure(f"{stage}/layers", _figure(scores, damping), step, close=False)


def _figure(scores: Curves, damping: Curves) -> Figure:
    figure = Figure((8, 3), layout="constrained")
    panels = {"Score (dB)": scores, "Damping (1 is undamped)": damping}
    for axes, (label, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, curve in curves.items():
            axes.plot(range(1, len(curve) + 1), curve, marker="o", label=name)
        axes.set(xlabel="Layer", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    return figure
