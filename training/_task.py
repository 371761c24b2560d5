"""The loss, the optimiser and the evaluation of a network."""

import copy
import json
import math
import warnings
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim import Adam, Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torchamp._checkpoint import build, describe
from torchamp._network import UnrolledAMP
from torchamp._simulation import snr_db
from torchamp._solution import Solution
from torchamp.priors import Prior

from ._dashboard import log_layers
from ._data import Batch, MarkedBatch
from ._start import fit_mixture

_FITTED_ENTRIES = 1 << 16
_MOST_SKIPPED = 50  # steps in a row


class RecoveryTask(LightningModule):
    """Maximises a network's mean SNR in dB, at unit norm if the channel carries no scale.

    Args:
        network: What is trained.
        fit_prior: Before training, replace the prior with a mixture of this many components that
            is fitted to the training signals. Gradients alone rarely find separate clusters.
        update_damping: Where the learned damping of the parameter updates starts. A small value
            keeps a good starting prior from being estimated away.
        learning_rate: Adam's, at the start. It falls to zero along a cosine.
        layer_weight: The share of the loss, from 0 to 1, that is spread evenly over all layers.
            The last layer has the rest.
        recompute: Save memory by running each layer again in the backward pass.
    """

    def __init__(
        self,
        network: UnrolledAMP,
        *,
        fit_prior: int | None = None,
        update_damping: float = 1.0,
        learning_rate: float = 0.1,
        layer_weight: float = 0.0,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        if fit_prior is not None and fit_prior < 1:
            raise ValueError(f"fit_prior is a number of components, from 1, not {fit_prior}.")
        if not 0 < update_damping <= 1:
            raise ValueError(f"update_damping must be above 0 and at most 1, not {update_damping}.")
        if update_damping < 1 and cast(Any, network.layers[0]).update_damping.offset is None:
            raise ValueError("update_damping needs a network that estimates and learns damping.")
        if not 0 < learning_rate < math.inf:
            raise ValueError(f"learning_rate must be positive and finite, not {learning_rate}.")
        if not 0 <= layer_weight <= 1:
            raise ValueError(f"layer_weight must be from 0 to 1, not {layer_weight}.")
        self.network, self.fit_prior, self.update_damping = network, fit_prior, update_damping
        self.learning_rate, self.layer_weight = learning_rate, layer_weight
        self.recompute = recompute
        # In a tuple, it stays out of the optimiser and the checkpoints.
        self._untrained = (copy.deepcopy(network),)
        self._curves: list[Tensor] = []
        self._skipped = 0

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if not any(weight.requires_grad for weight in self.parameters()):
            raise ValueError("The network has no weights. Set learn to damping, init or both.")
        if self.fit_prior:
            data = cast(Any, self.trainer).datamodule
            signals = data.training_signals(math.ceil(_FITTED_ENTRIES / data.size))
            self._use_prior(fit_mixture(signals, self.fit_prior, rescale=self._unit_norm))
        if self.update_damping < 1:
            for layer in cast(Any, self.network.layers):  # the weight is exp(−|offset|)
                torch.nn.init.constant_(layer.update_damping.offset, -math.log(self.update_damping))

    def forward(self, y: Tensor, A: Tensor) -> Solution:
        return self.network(y, A)

    def training_step(self, batch: Batch) -> Tensor:
        if self.layer_weight:
            solutions = self.network.trajectory(**_inputs(batch), recompute=self.recompute)
        else:
            solutions = [self.network(**_inputs(batch), recompute=self.recompute)]
        snr = self._snr(solutions, batch)
        loss = -torch.lerp(snr[-1].mean(), snr.mean(), self.layer_weight)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.y))
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Drop a gradient that is not finite. DDP has averaged it, so all ranks agree."""
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        if torch.nn.utils.get_total_norm(gradients).isfinite():
            self._skipped = 0
            return
        optimizer.zero_grad(set_to_none=True)  # Adam leaves such weights and their moments alone
        self._skipped += 1
        if self._skipped >= min(_MOST_SKIPPED, self.trainer.estimated_stepping_batches):
            raise ValueError(
                f"The gradient was not finite for {self._skipped} steps in a row, as when the "
                f"network diverges. Start from a lower damping, or use the algorithm gvamp."
            )
        warnings.warn("Skipped a step whose gradient was not finite.", RuntimeWarning, stacklevel=1)

    def validation_step(self, batch: Batch) -> None:
        networks = self.network, self._untrained[0].to(self.device)
        curves = [self._snr(net.trajectory(**_inputs(batch)), batch) for net in networks]
        self._curves.append(torch.stack(curves))

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        self._report("test")

    def predict_step(self, batch: Batch) -> Solution:
        return self.network(**_inputs(batch))

    def configure_optimizers(self) -> Any:
        optimizer = Adam(self.parameters(), self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf  # Lightning's -1 means no end
        schedule = LambdaLR(optimizer, lambda step: math.cos(math.pi / 2 * step / steps) ** 2)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def get_extra_state(self) -> str:
        """The fitted prior, which is a setting, so that the weights alone would not restore it."""
        return json.dumps(describe(self.network.prior)) if self.fit_prior else ""

    def set_extra_state(self, state: str) -> None:
        if state and state != self.get_extra_state():
            self._use_prior(build("prior", json.loads(state)))

    @property
    def _unit_norm(self) -> bool:
        return not self.network.channel.carries_scale

    def use_network(self, network: UnrolledAMP) -> None:
        """Take a loaded network. The untrained one follows it in all but the configured prior."""
        (untrained,) = self._untrained
        channel = untrained.channel if network.channel is self.network.channel else network.channel
        untrained = UnrolledAMP(**network.settings, prior=untrained.prior, channel=channel)
        self.network, self._untrained = network, (untrained,)

    def _use_prior(self, prior: Prior) -> None:
        self.network = UnrolledAMP(
            **self.network.settings, prior=prior, channel=self.network.channel
        )

    def _snr(self, solutions: list[Solution], batch: Batch) -> Tensor:
        """The SNR (layers, signals) in dB."""
        estimates = torch.stack([solution.x for solution in solutions])
        return snr_db(estimates, cast(Tensor, batch.x), unit_norm=self._unit_norm)

    def _report(self, stage: str) -> None:
        trained, untrained = torch.cat(self._curves, -1).mean(-1).tolist()
        self._curves.clear()
        scores = {f"{stage}/snr_db": trained[-1], f"{stage}/untrained_snr_db": untrained[-1]}
        self.log_dict(scores, prog_bar=True, sync_dist=True)
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            for logger in self.loggers:
                log_layers(logger, stage, self.global_step, self.network, trained, untrained)


def _inputs(batch: Batch | MarkedBatch) -> dict[str, Any]:
    marks = {"mask": batch.mask, "real": batch.real} if isinstance(batch, MarkedBatch) else {}
    return {"y": batch.y, "A": batch.A, **marks}
