"""The loss, the optimiser and the evaluation of a network."""

import copy
import json
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal, cast

import torch
from lightning import Callback, LightningModule
from torch import Tensor
from torch.optim import Adam, Optimizer

from torchamp._checkpoint import build, describe
from torchamp._checkpoint.parts import MOST_COMPONENTS
from torchamp._held_out import HIDDEN
from torchamp._network import UnrolledAMP, add_prior_weights, built_in, layers_of
from torchamp._numerics.complex import abs2, real_dtype
from torchamp._numerics.modules import are_alike
from torchamp._simulation import seeded
from torchamp._solution import Solution
from torchamp.priors import Denoiser, Prior, UNet

from ._alone import Examples, denoising_loss
from ._batches import OddItems, Problems, Reader, naming_items
from ._coverage import Coverage
from ._dashboard import log_layers
from ._data import RecoveryData
from ._evaluation import by_snr, by_splitting, of_all_ranks, summary
from ._optimiser import Muon, Rates, denoisers, own_weights, parameter_groups, regroup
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

    It takes its batches from a `RecoveryData`, or from any `DataLoader` whose items are dicts. An
    item has the measurements `y` and the matrix `A`, and may have the true signal `x` and the
    network's arguments `mask`, `sigma`, `covariates` and `real`. Other keys are ignored.

    Validation and the test log the mean `snr_db`, and its `gain_db` over built-in estimation with
    the same depth and starting damping, whose 95% interval is ± `gain_margin_db`. Without `x`, and
    in validation under `"splitting"`, the score is `compare`'s `held_out_db` instead. `val/loss` is
    minus the score, for choosing the best epoch.

    The arguments are the keys of `model` in a config. The default loss is minus the mean SNR in dB,
    capped at 60 dB for each signal. If the channel carries no scale, the signal and its estimate
    are compared at unit norm. A step whose gradient is not finite is skipped with a warning, and 50
    in a row end the run with an error. So does a network that recovers nothing.

    Args:
        network: The network to train. In a config, give the arguments of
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
            unit norm first. Or `"splitting"`, which needs no true signals: it hides some rows of y
            from the network, and maximises their likelihood under its answer.
        alone: The fraction of the steps that pre-train a `Denoiser` by itself, outside the network,
            to remove white noise. Such a step costs about a fiftieth of one through ten layers.
        denoiser_rate: The learning rate of the denoiser's weights. By default it is 0.002, or
            `learning_rate` if that is lower. After pre-training, they are fine-tuned inside the
            network at a fiftieth of this rate.
        A: The matrix or operator for every item that has none. It is not trained.
        hidden: The share of each signal's rows that `"splitting"` hides. A larger one gives a less
            noisy gradient, and a problem that is less like the whole one.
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
        loss: Literal["splitting"] | Callable[[Tensor, Tensor], Tensor] | None = None,
        alone: float = 0.9,
        denoiser_rate: float | None = None,
        A: Any = None,
        hidden: float = 0.3,
    ) -> None:
        super().__init__()
        if fit_prior is not None and not 1 <= fit_prior <= MOST_COMPONENTS:
            raise ValueError(
                f"fit_prior is a number of components, from 1 to {MOST_COMPONENTS}, not "
                f"{fit_prior}."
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
        if isinstance(loss, str) and loss != "splitting":
            raise ValueError(f'loss takes "splitting", a function or a module, not {loss!r}.')
        if not 0 < hidden < 1:
            raise ValueError(f"hidden must be above 0 and below 1, not {hidden}.")
        if isinstance(A, Tensor) and A.requires_grad:
            warnings.warn(
                "RecoveryTask takes A as data, and does not train it. To learn a matrix, use a "
                "loop of your own, as examples/learn_sensing_matrix.py does.",
                stacklevel=2,
            )
        self.loss, self.hidden, self._reader = loss, float(hidden), Reader(A)
        # The untrained copy is the rival in validation. The tuple hides it from `nn.Module`, and
        # so keeps it out of the optimiser and the checkpoints.
        self._untrained = (copy.deepcopy(network),)
        self._scores: list[tuple[str, Tensor]] = []
        self._coverage = Coverage()
        self._skipped = self._steps_at_zero_snr = 0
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
            self._use_prior(fit_mixture(self._signals(), self.fit_prior, rescale=self._unit_norm))
        if self._denoiser is not None and isinstance(data, RecoveryData):
            rms = self._denoiser.rms
            if rms is None and data.has_signals:
                rms = float(abs2(data.training_signals(_RMS_SIGNALS)).mean().sqrt())
            self._configure_denoisers(data.shape, rms or (1.0 if self._unit_norm else None))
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

    def training_step(self, batch: Any) -> Tensor:
        """Return the loss on one batch.

        Args:
            batch: Recovery problems, or noisy signals while the denoiser is pre-trained.
        """
        if isinstance(batch, Examples):
            loss = torch.stack([denoising_loss(d, batch) for d in denoisers(self.network)]).mean()
            self.log("train/denoising_loss", loss, prog_bar=True, batch_size=len(batch.x))
            # DDP requires every parameter to take part in the loss.
            return loss + 0 * sum(weight.sum() for weight in parameter_groups(self.network)[0])
        with self._naming(batch, "training", "train_dataloader"):
            problems, channel = self._read(batch), self.network.channel
            if self.loss == "splitting":
                generator = seeded("hidden", self.global_step, self.global_rank)
                inputs, score = by_splitting(problems, channel, self.hidden, generator)
                if own_weights(self.network) or denoisers(self.network):
                    self._coverage.add(problems.A, "real" in problems.options)
            elif problems.x is None:
                raise ValueError(
                    'Training needs the true signals x, or else loss="splitting". In a config, set '
                    "data.signals, or set model.loss to splitting."
                )
            else:
                inputs, score = by_snr(problems, channel)
            if self.layer_weight:
                solutions = self.network.trajectory(**inputs, recompute=self.recompute)
            else:
                solutions = [self.network(**inputs, recompute=self.recompute)]
        scores = torch.stack([score(solution) for solution in solutions])
        is_alive = scores[-1].max() > _ZERO_SNR_DB
        self._steps_at_zero_snr = 0 if is_alive else self._steps_at_zero_snr + 1
        losses = -scores
        if callable(self.loss):
            x = cast(Tensor, problems.x)
            x = torch.nn.functional.normalize(x, dim=-1) if self._unit_norm else x
            losses = torch.stack([self.loss(solution.x, x) for solution in solutions])
        loss = torch.lerp(losses[-1].mean(), losses.mean(), self.layer_weight)
        self.log("train/loss", loss, prog_bar=True, batch_size=len(problems.y))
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

    def on_train_epoch_end(self) -> None:
        """Warn if the measurements alone cannot teach the prior."""
        self._coverage.judge()

    def validation_step(self, batch: Any) -> None:
        """Record the score after each layer: of the network, of its untrained copy, and of built-in
        estimation.

        Args:
            batch: Recovery problems.
        """
        is_test = self._of_trainer("testing")
        stage = ("test", "test_dataloaders") if is_test else ("validation", "val_dataloaders")
        with self._naming(batch, *stage):
            problems, channel = self._read(batch), self.network.channel
            if problems.x is None or (self.loss == "splitting" and not is_test):
                generator = seeded("hidden", "validation", len(self._scores))
                name, (inputs, score) = (
                    "held_out_db",
                    by_splitting(problems, channel, HIDDEN, generator),
                )
            else:
                name, (inputs, score) = "snr_db", by_snr(problems, channel)
            untrained = self._untrained[0].to(self.device).eval()
            curves = [
                torch.stack([score(solution) for solution in network.trajectory(**inputs)])
                for network in (self.network, untrained, built_in(untrained, channel))
            ]
        self._scores.append((name, torch.stack(curves).cpu()))

    def on_validation_epoch_end(self) -> None:
        """Log the mean scores of the validation split."""
        self._report("val")

    def test_step(self, batch: Any) -> None:
        """Record the same scores as `validation_step`.

        Args:
            batch: Recovery problems.
        """
        self.validation_step(batch)

    def on_test_epoch_end(self) -> None:
        """Log the mean scores of the test split."""
        self._report("test")

    def predict_step(self, batch: Any) -> Solution:
        """Return the network's `Solution` for one batch.

        Args:
            batch: Recovery problems, whose signals need not be known.
        """
        with self._naming(batch, "prediction", "predict_dataloaders"):
            y, A, _, options = self._read(batch)
            return self.network(y, A, **options)

    def configure_callbacks(self) -> list[Callback]:
        """Return the callback that names an item which a loader cannot stack with the others."""
        is_there = any(isinstance(each, OddItems) for each in cast(Any, self.trainer).callbacks)
        return [] if is_there else [OddItems()]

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

        The untrained copy is rebuilt with the loaded network's settings, if it has them, but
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
        has_examples = isinstance(data := cast(Any, self.trainer).datamodule, RecoveryData)
        has_examples = has_examples and data.has_signals and self.loss != "splitting"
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

    def _read(self, batch: Any) -> Problems:
        """The batch's problems. A variant's own matrices of weights set the highest precision."""
        problems = self._reader.read(batch)
        if real_dtype(problems.A.dtype) == torch.float64 and any(
            weight.ndim > 1 and real_dtype(weight.dtype) == torch.float32
            for weight in own_weights(self.network)
        ):
            return problems.in_single_precision()
        return problems

    def _naming(self, batch: Any, stage: str, loader: str) -> AbstractContextManager[None]:
        name, channel = f"a {stage} batch", self.network.channel
        return naming_items(batch, name, self._reader, channel, self._of_trainer(loader))

    def _of_trainer(self, name: str) -> Any:
        """An attribute of the trainer, or None if a step is called without one."""
        return getattr(self._trainer, name, None)

    def _signals(self) -> Tensor:
        """Enough training signals to fit a prior to, which are the same on every rank."""
        data, found = cast(Any, self.trainer).datamodule, []
        if hasattr(data, "training_signals"):
            return data.training_signals(math.ceil(_FITTED_ENTRIES / data.size))
        self.trainer.fit_loop.setup_data()
        for batch in cast(Any, self.trainer.train_dataloader):
            if (x := self._reader.read(batch).x) is None:
                raise ValueError("fit_prior needs the true signals x. Leave it out.")
            found.append(x)
            if sum(map(Tensor.numel, found)) >= _FITTED_ENTRIES:
                break
        return self.trainer.strategy.broadcast(torch.cat(found))

    def _check_recovers(self, steps: int) -> None:
        if self.trainer.strategy.reduce_boolean_decision(self._steps_at_zero_snr >= steps):
            raise ValueError(
                f"No answer was better than zero in the last {self._steps_at_zero_snr} of the "
                f"steps, so the network is dead. Start from a lower damping or with the algorithm "
                f"gvamp; for a denoiser, lower denoiser_rate or raise alone."
            )

    def _report(self, stage: str) -> None:
        scores, self._scores = self._scores, []
        data = cast(Any, self.trainer).datamodule
        if self.trainer.world_size > 1 and not isinstance(data, RecoveryData):  # each has a part
            scores = of_all_ranks(scores)
        if not scores:
            return
        figures, curves = summary(scores, getattr(data, "draws_matrices", False))
        for name, value in figures.items():
            is_shown = not name.startswith(("loss", "built_in", "gain_margin"))
            self.log(f"{stage}/{name}", value, prog_bar=is_shown, sync_dist=True)
        if self.trainer.is_global_zero and not self.trainer.sanity_checking:
            for logger in self.loggers:
                log_layers(logger, stage, self.global_step, self.network, scores[0][0], curves)
