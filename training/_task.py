"""The loss, the optimiser and the evaluation of a network."""

import copy
import json
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from lightning import LightningModule
from torch import Tensor
from torch.optim import Adam, Optimizer

from torchamp._checkpoint import build, describe
from torchamp._network import MOST_PARTS, UnrolledAMP, add_prior_weights, layers_of
from torchamp._numerics.complex import abs2
from torchamp._numerics.modules import are_alike
from torchamp._simulation import snr_db
from torchamp._solution import Solution
from torchamp.operators import Matrix
from torchamp.priors import Denoiser, Prior, UNet

from ._alone import Examples, denoising_loss
from ._dashboard import log_layers
from ._data import Batch, MarkedBatch, RecoveryData
from ._optimiser import Muon, Rates, denoisers, parameter_groups, regroup
from ._start import fit_mixture

_FITTED_ENTRIES = 1 << 16  # entries of training signals to which `fit_prior` fits its mixture
_RMS_SIGNALS = 256  # training signals from which a denoiser's `rms` is measured
# A run fails after this many steps in a row whose gradient is not finite, or that recover nothing.
_MOST_SKIPPED = 50
_FINAL_STEPS = 10  # it also fails if its last so many steps recovered nothing
_DENOISER_RATE = 2e-3
_ZERO_SNR_DB = 1e-3  # the estimate x = 0 has an SNR of 0 dB; this allows for rounding


class RecoveryTask(LightningModule):
    """The Lightning module that trains an `UnrolledAMP` and evaluates it.

    The arguments are the keys of `model` in a config. The default loss is minus the mean SNR in dB,
    capped at 60 dB for each signal. If the channel carries no scale, the signal and its estimate
    are compared at unit norm. A step whose gradient is not finite is skipped with a warning, and 50
    in a row end the run with an error. So does a network that recovers nothing.

    Args:
        network: The network to train, of at most 10,000 layers. In a config, give the arguments of
            `UnrolledAMP`, or the `class_path` of a variant. A prior or a channel is given there by
            its `class_path` and `init_args`, and `estimate: false` switches the built-in parameter
            updates off.
        fit_prior: Before training, replace the prior with a mixture of this many components (at
            most 10,000), fitted to the training signals. Use it for clustered values such as ±1,
            which gradients alone rarely find. The task then trains a copy of the network, so save
            `task.network`.
        update_damping: The starting value of the learned damping of the parameter updates, where 1
            is undamped. A small value keeps EM from moving far from a good starting prior.
        learning_rate: Adam's learning rate at the start. It falls to zero along a cosine.
        layer_weight: The fraction of the loss, from 0 to 1, that is spread evenly over the outputs
            of all layers. The last layer has the rest.
        recompute: Whether to use activation checkpointing, which gives the same gradients from less
            memory by running each layer again in the backward pass.
        loss: What to minimise in place of minus the SNR: a function or a module that takes the
            estimates and the true signals, each `(B, N)`, such as `torch.nn.functional.mse_loss`.
            Its result is averaged. If the channel carries no scale, the true signals are scaled to
            unit norm first.
        alone: The fraction of the steps that pre-train a `Denoiser` by itself, outside the network,
            to remove white noise. Such a step costs about a fiftieth of one through ten layers.
        denoiser_rate: The learning rate of the denoiser's weights. By default it is 0.002, or
            `learning_rate` if that is lower. After pre-training, they are fine-tuned inside the
            network at a fiftieth of this rate.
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
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        alone: float = 0.9,
        denoiser_rate: float | None = None,
    ) -> None:
        super().__init__()
        if fit_prior is not None and not 1 <= fit_prior <= MOST_PARTS:
            raise ValueError(
                f"fit_prior is a number of components, from 1 to {MOST_PARTS}, not {fit_prior}."
            )
        if not 0 < update_damping <= 1:
            raise ValueError(f"update_damping must be above 0 and at most 1, not {update_damping}.")
        if fit_prior and not all(
            are_alike(layer.prior, network.prior) for layer in layers_of(network)
        ):
            raise ValueError(
                "fit_prior would replace priors that differ between the layers. Leave it out."
            )
        if update_damping < 1 and cast(Any, network.layers[0]).update_damping.offset is None:
            raise ValueError("update_damping needs a network that estimates and learns damping.")
        if denoiser_rate is None:
            denoiser_rate = min(learning_rate, _DENOISER_RATE)
        for name, rate in ("learning_rate", learning_rate), ("denoiser_rate", denoiser_rate):
            if not 0 < rate < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {rate}.")
        for name, share in ("layer_weight", layer_weight), ("alone", alone):
            if not 0 <= share <= 1:
                raise ValueError(f"{name} must be from 0 to 1, not {share}.")
        self.network, self.fit_prior, self.update_damping = network, fit_prior, update_damping
        # A NumPy number would find its way into last.ckpt, which then could not be read safely.
        self.learning_rate, self.denoiser_rate = float(learning_rate), float(denoiser_rate)
        self.layer_weight, self.alone, self.recompute = float(layer_weight), float(alone), recompute
        if isinstance(loss, type):
            raise TypeError(f"loss takes a function or a module. Pass {loss.__name__}() instead.")
        self.loss = loss
        # The untrained copy is the baseline in validation. The tuple hides it from `nn.Module`, and
        # so keeps it out of the optimiser and the checkpoints.
        self._untrained = (copy.deepcopy(network),)
        self._curves: list[Tensor] = []
        self._skipped = self._steps_at_zero_snr = 0
        self._matrix: Matrix | None = None
        self._given_rms, self._undivided = getattr(network.prior, "rms", None), False

    def setup(self, stage: str) -> None:
        """Before fitting, apply `fit_prior` and `update_damping`, and fit a denoiser's settings.

        Args:
            stage: Lightning's stage, such as `"fit"` or `"test"`.
        """
        if self.trainer.precision == "16-true":
            raise ValueError(
                "precision 16-true lacks the range for Adam and for the variances. Use 16-mixed, "
                "bf16-mixed or 32-true."
            )
        data = cast(Any, self.trainer).datamodule
        if stage != "fit":
            return
        if not any(weight.requires_grad for weight in self.parameters()):
            raise ValueError("The network has no weights. Set learn to damping, init or estimator.")
        if self.fit_prior:
            signals = data.training_signals(math.ceil(_FITTED_ENTRIES / data.size))
            self._use_prior(fit_mixture(signals, self.fit_prior, rescale=self._unit_norm))
        if self._denoiser is not None and isinstance(data, RecoveryData):
            rms = self._denoiser.rms or abs2(data.training_signals(_RMS_SIGNALS)).mean().sqrt()
            self._configure_denoisers(data.shape, float(rms))
        if self.update_damping < 1:
            for layer in cast(Any, self.network.layers):  # the weight is exp(−|offset|)
                torch.nn.init.constant_(layer.update_damping.offset, -math.log(self.update_damping))

    def forward(self, y: Tensor, A: Tensor) -> Solution:
        """Run the network, and return its `Solution`.

        Args:
            y: The measurements `(..., M)`.
            A: The matrix `(M, N)`.
        """
        return self.network(y, A)

    @property
    def wanted_examples(self) -> tuple[tuple[int, ...], bool] | None:
        """What `RecoveryData.examples` must know while the denoiser is pre-trained, or else None.

        That is the shape of the denoiser's signals, and whether it takes both grey and colour.
        """
        if self._denoiser is None or self.global_step >= self._rates.first_joint_step:
            return None
        module = self._denoiser.module
        return self._denoiser.shape or (-1,), isinstance(module, UNet) and module.channels == 3

    def on_train_start(self) -> None:
        """Have each denoiser draw fresh probes, even if its module is kept in eval mode."""
        for denoiser in denoisers(self.network):
            denoiser.training = True

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Set the learning rates for this step.

        Args:
            batch: The coming batch, which is not used.
            batch_idx: Its index in the epoch, which is not used.
        """
        rates = self._rates.at(self.global_step)
        for group, rate in zip(self.trainer.optimizers[0].param_groups, rates, strict=False):
            group["lr"] = rate

    def training_step(self, batch: Batch | Examples) -> Tensor:
        """Return the loss on one batch.

        Args:
            batch: Recovery problems, or noisy signals while the denoiser is pre-trained.
        """
        if isinstance(batch, Examples):
            loss = torch.stack([denoising_loss(d, batch) for d in denoisers(self.network)]).mean()
            self.log("train/denoising_loss", loss, prog_bar=True, batch_size=len(batch.x))
            # DDP requires every parameter to take part in the loss.
            return loss + 0 * sum(weight.sum() for weight in parameter_groups(self.network)[0])
        inputs = self._inputs(batch)
        if self.layer_weight:
            solutions = self.network.trajectory(**inputs, recompute=self.recompute)
        else:
            solutions = [self.network(**inputs, recompute=self.recompute)]
        snr = self._snr(solutions, batch)
        self._steps_at_zero_snr = 0 if snr[-1].max() > _ZERO_SNR_DB else self._steps_at_zero_snr + 1
        losses = -snr
        if self.loss is not None:
            x = cast(Tensor, batch.x)
            x = torch.nn.functional.normalize(x, dim=-1) if self._unit_norm else x
            losses = torch.stack([self.loss(solution.x, x) for solution in solutions])
        loss = torch.lerp(losses[-1].mean(), losses.mean(), self.layer_weight)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch.y))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        """Raise an error if the network has recovered nothing for 50 steps in a row.

        Args:
            *_: Lightning's arguments, which are not used.
        """
        self._check_recovers(_MOST_SKIPPED)

    def on_train_end(self) -> None:
        """Raise an error if the network recovered nothing in its last steps."""
        self._check_recovers(
            min(_FINAL_STEPS, max(self.global_step - self._rates.first_joint_step, 1))
        )

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Skip the step if the gradient is not finite. DDP has averaged it, so all ranks agree.

        Args:
            optimizer: The optimiser that is about to step.
        """
        if self.wanted_examples:
            # These have zero gradients during pre-training, which Adam would count as steps.
            for weight in parameter_groups(self.network)[0]:
                weight.grad = None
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
        """Record the SNR after each layer, for the network and for its untrained copy.

        Args:
            batch: Recovery problems with their true signals.
        """
        networks = self.network, self._untrained[0].to(self.device)
        curves = [self._snr(net.trajectory(**self._inputs(batch)), batch) for net in networks]
        self._curves.append(torch.stack(curves))

    def on_validation_epoch_end(self) -> None:
        """Log the mean SNRs of the validation split."""
        self._report("val")

    def test_step(self, batch: Batch) -> None:
        """Record the same SNRs as `validation_step`.

        Args:
            batch: Recovery problems with their true signals.
        """
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        """Log the mean SNRs of the test split."""
        self._report("test")

    def predict_step(self, batch: Batch) -> Solution:
        """Return the network's `Solution` for one batch.

        Args:
            batch: Recovery problems, whose signals need not be known.
        """
        return self.network(**self._inputs(batch))

    def configure_optimizers(self) -> Optimizer:
        """Return the optimiser: Muon for the kernels of a `UNet`, and Adam for everything else."""
        others, denoiser = parameter_groups(self.network)
        others += list(self.loss.parameters()) if isinstance(self.loss, torch.nn.Module) else []
        if not denoiser:
            return Adam(others, self.learning_rate)
        own: dict[str, Any] = {"params": denoiser, "betas": (0.9, 0.99)}
        own["orthogonal"] = isinstance(cast(Denoiser, self._denoiser).module, UNet)
        return Muon([{"params": others}, own], self.learning_rate)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Let a run whose optimiser had only one parameter group resume as it began.

        Such a checkpoint comes from a release that trained a denoiser without pre-training, and
        without a learning rate of its own.

        Args:
            checkpoint: Lightning's checkpoint, which is converted in place.
        """
        states = checkpoint.get("optimizer_states", [])
        if self._denoiser is not None and states and len(states[0]["param_groups"]) == 1:
            regroup(states[0], self.network)
            checkpoint["undivided"] = True
        if self._denoiser is not None and checkpoint.get("undivided"):
            self.alone, self.denoiser_rate, self._undivided = 0.0, self.learning_rate, True
            self._denoiser.rms = self._untrained[0].prior.rms = self._given_rms  # type: ignore[assignment]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Record whether the run began with one parameter group, for `on_load_checkpoint`.

        Args:
            checkpoint: Lightning's checkpoint, to which the mark is added.
        """
        checkpoint["undivided"] = self._undivided

    def get_extra_state(self) -> str:
        """Return, as JSON, the settings that the prior took from the training data.

        These are a fitted mixture, or a denoiser's shape and rms. They are not weights, so the
        `state_dict` would otherwise lose them.
        """
        fitted = self.fit_prior or self._denoiser is not None
        return json.dumps(describe(self.network.prior)) if fitted else ""

    def set_extra_state(self, state: str) -> None:
        """Restore the settings that the prior took from the training data.

        Args:
            state: What `get_extra_state` returned.
        """
        if not state or state == self.get_extra_state():
            return
        if self.fit_prior:
            self._use_prior(build("prior", json.loads(state)))
        elif self._denoiser is not None and (settings := json.loads(state).get("settings")):
            self._denoiser.rms = self._given_rms
            self._configure_denoisers(**settings)

    def use_network(self, network: UnrolledAMP) -> None:
        """Replace the network with one that was loaded from a checkpoint.

        The untrained baseline is rebuilt with the loaded network's settings, if it has them, but
        keeps the prior that was configured.

        Args:
            network: The loaded network.
        """
        (untrained,) = self._untrained
        channel = untrained.channel if network.channel is self.network.channel else network.channel
        if "algorithm" in network.settings and network is not self.network:
            untrained = UnrolledAMP(**network.settings, prior=untrained.prior, channel=channel)
        self.network, self._untrained = network, (untrained,)
        if isinstance(network.prior, Denoiser):
            self._configure_denoisers(network.prior.shape, network.prior.rms)

    @property
    def _unit_norm(self) -> bool:
        return not self.network.channel.carries_scale

    @property
    def _denoiser(self) -> Denoiser | None:
        """The prior, if it is a denoiser with weights to train."""
        prior = self.network.prior
        trains = isinstance(prior, Denoiser) and any(w.requires_grad for w in prior.parameters())
        return cast(Denoiser, prior) if trains else None

    @property
    def _rates(self) -> Rates:
        steps = self.trainer.estimated_stepping_batches
        has_examples = isinstance(cast(Any, self.trainer).datamodule, RecoveryData)
        alone = self.alone if has_examples and self._denoiser is not None else 0
        return Rates.of(self.learning_rate, self.denoiser_rate, steps, alone)

    def _configure_denoisers(self, shape: Sequence[int] | None, rms: float | None) -> None:
        for denoiser in denoisers(self.network):
            denoiser.adopt(shape, rms)
        for untrained in denoisers(self._untrained[0]):
            untrained.shape, untrained.rms = untrained.shape or tuple(shape or ()) or None, rms

    def _use_prior(self, prior: Prior) -> None:
        """Replace the network with a copy that has this prior, and the same channel."""
        channel = self.network.channel
        self.network = copy.deepcopy(self.network, {id(channel): channel})
        for layer in layers_of(self.network):
            layer.use(prior, channel)
        add_prior_weights(self.network)

    def _inputs(self, batch: Batch | MarkedBatch) -> dict[str, Any]:
        """The network's arguments. A fixed matrix is wrapped once, so that its SVD is reused."""
        A: Any = batch.A
        if isinstance(A, Tensor) and A.layout == torch.strided:
            if self._matrix is None or self._matrix.entries is not A:
                self._matrix = Matrix(A)
            A = self._matrix
        marks = {"mask": batch.mask, "real": batch.real} if isinstance(batch, MarkedBatch) else {}
        return {"y": batch.y, "A": A, **marks}

    def _check_recovers(self, steps: int) -> None:
        if self.trainer.strategy.reduce_boolean_decision(self._steps_at_zero_snr >= steps):
            raise ValueError(
                f"No answer was better than zero in the last {self._steps_at_zero_snr} of the "
                f"steps, so the network is dead. Start from a lower damping or with the algorithm "
                f"gvamp; for a denoiser, lower denoiser_rate or raise alone."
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
