import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer

from torchamp import UnrolledAMP
from torchamp._simulation import draw_signals, seeded, snr_db
from torchamp.channels import Channel, Gaussian, OneBit, Quantized
from torchamp.training import RecoveryData, RecoveryTask
from torchamp.training._start import fit_mixture

pytestmark = pytest.mark.filterwarnings(
    "ignore:`isinstance.treespec", "ignore:You are trying to `self.log"
)

BOTH = ("damping", "init")


def small(**changes):
    return RecoveryData(**{"size": 32, "batch_size": 8, "batches": 3, "held_out": 12} | changes)


def trainer(**changes):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    options = {"accelerator": "cpu", "max_epochs": 1, "enable_model_summary": False}
    return Trainer(**quiet | options | {"num_sanity_val_steps": 0} | changes)


def weights(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).detach()


def saved(folder, name, array):
    np.save(folder / f"{name}.npy", array)
    return str(folder / f"{name}.npy")


def test_the_simulation_has_the_flaws_that_it_is_given():
    options = {"size": 500, "noise_var": 0, "offset": 0.1, "gaps": 0.25}
    batch = small(**options, fault_rate=0.1).draw("test", 0, OneBit())
    flipped = (batch.y > 0) != (batch.x @ batch.A.T > 0.1)
    assert flipped[batch.mask].float().mean().item() == pytest.approx(0.1, abs=0.01)
    assert (batch.mask.sum(-1) == 1125).all()


def test_a_network_learns_on_a_flawed_converter():
    data = small(size=128, ratio=6, fault_rate=[0.02, 0.06], offset=[0, 0.08], gaps=0.2, batches=6)
    scores = []
    for channel in OneBit(), OneBit(fault_rate=0.01, offset=0):
        task = RecoveryTask(UnrolledAMP(10, channel=channel, learn=BOTH), learning_rate=0.02)
        trainer().fit(task, data)
        scores.append(trainer().test(task, data, verbose=False)[0]["test/snr_db"])
    assert scores[1] > scores[0] + 3


def test_a_real_signal_trains_through_a_complex_matrix(tmp_path):
    matrix = saved(tmp_path, "A", torch.randn(48, 32, generator=seeded(0), dtype=torch.complex64))
    task, scores = RecoveryTask(UnrolledAMP(8, learn=BOTH), learning_rate=0.01), []
    for real in False, True:
        trainer().fit(task, data := small(matrix=matrix, real=real))
        scores.append(trainer().test(task, data, verbose=False)[0]["test/snr_db"])
    assert scores[1] > scores[0] + 2


def test_training_beats_the_untrained_network():
    task = RecoveryTask(UnrolledAMP(5, damping=0.5, learn=BOTH), learning_rate=0.2)
    data = small(matrix="correlated", level=0.8, batches=40, batch_size=32, held_out=128)
    trainer(gradient_clip_val=1.0).fit(task, data)
    (scores,) = trainer().test(task, data, verbose=False)
    assert scores["test/snr_db"] > scores["test/untrained_snr_db"] + 1


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "gvamp"},
        {"estimate": False},
        {"channel": Quantized([-0.2, 0.0, 0.2])},
        {"channel": OneBit(thresholds=torch.linspace(-0.3, 0.3, 96))},
        {"channel": Gaussian(), "per_entry": True},
    ],
    ids=lambda options: ",".join(options),
)
def test_every_weight_has_a_gradient_as_ddp_requires(options):
    task = RecoveryTask(UnrolledAMP(3, learn=BOTH, **options), fit_prior=2)
    trainer(limit_train_batches=1, limit_val_batches=0).fit(task, small())
    assert all(weight.grad.isfinite().all() for weight in task.parameters())


@pytest.mark.parametrize(("channel", "blind"), [(OneBit(), True), (Gaussian(), False)])
def test_the_loss_ignores_scale_only_where_the_channel_does(channel, blind):
    task, batch = RecoveryTask(UnrolledAMP(3, channel=channel)), small().draw("train", 0, channel)
    loss, scaled = (task.training_step(batch._replace(x=k * batch.x)) for k in (1, 3))
    assert torch.isclose(loss, scaled) == blind


def test_layer_weight_spreads_the_loss():
    network, batch = UnrolledAMP(3), small().draw("train", 0, OneBit())
    a, b, c = (snr_db(s.x, batch.x).mean() for s in network.trajectory(batch.y, batch.A))
    loss = RecoveryTask(network, layer_weight=0.3).training_step(batch)
    torch.testing.assert_close(-loss, 0.1 * a + 0.1 * b + 0.8 * c)


def test_recomputing_keeps_the_gradients_and_saves_less():
    batch = small().draw("train", 0, OneBit())

    def run(recompute):
        task, sizes = RecoveryTask(UnrolledAMP(8, learn=BOTH), recompute=recompute), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            loss = task.training_step(batch)
        return torch.autograd.grad(loss, list(task.parameters())), sum(sizes)

    (plain, kept), (recomputed, kept_less) = run(False), run(True)
    torch.testing.assert_close(recomputed, plain)
    assert kept_less < kept / 4


class Spoiler(Callback):
    def __init__(self, steps, value):
        self.steps, self.value, self.history = steps, value, []

    def on_after_backward(self, trainer, task):
        if trainer.global_step in self.steps:
            next(task.parameters()).grad.fill_(self.value)

    def on_train_batch_end(self, trainer, task, *_):
        self.history.append(weights(task))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_non_finite_gradient_is_skipped(value):
    task, spoiler = RecoveryTask(UnrolledAMP(2, learn=BOTH)), Spoiler({1}, value)
    with pytest.warns(RuntimeWarning, match="not finite"):
        trainer(callbacks=spoiler, gradient_clip_val=1.0).fit(task, small())
    first, second, third = spoiler.history
    assert torch.equal(first, second)
    assert third.isfinite().all()
    assert not torch.equal(second, third)


@pytest.mark.filterwarnings("ignore:Skipped a step")
def test_a_run_without_any_finite_gradient_fails():
    with pytest.raises(ValueError, match="3 steps in a row"):
        trainer(callbacks=Spoiler(range(3), math.nan)).fit(
            RecoveryTask(UnrolledAMP(2, learn=BOTH)), small()
        )


def test_the_start_is_fitted_and_travels_with_the_weights():
    def make():
        return RecoveryTask(UnrolledAMP(2, learn=BOTH), fit_prior=2, update_damping=0.01)

    task, restored = make(), make()
    trainer(max_steps=0).fit(task, small(signals="binary", nonzero_fraction=0.25))
    restored.load_state_dict(task.state_dict())
    settings = restored.network.prior.settings
    assert settings == task.network.prior.settings
    assert settings.means == pytest.approx([-1, 1], abs=0.01)
    assert settings.nonzero_fraction == pytest.approx(0.25, abs=0.01)
    assert restored.network.layers[1].update_damping.value == pytest.approx(0.01)


def test_signs_make_the_fit_blind_to_each_signals_scale():
    x = draw_signals(seeded(0), 64, 100, 0.2, "binary") * torch.logspace(0, 1, 64)[:, None]
    blind, aware = (fit_mixture(x, 2, rescale=rescale).settings for rescale in (True, False))
    assert max(blind.variances) < 0.01 < min(aware.variances)


def test_a_batch_depends_on_seed_split_and_number_alone():
    keys = [(0, "train", 0), (1, "train", 0), (0, "train", 1), (0, "validate", 0), (0, "test", 0)]
    first, second = (
        [small(seed=seed).draw(split, number, OneBit()) for seed, split, number in order]
        for order in (keys, keys[::-1])
    )
    torch.testing.assert_close(first, second[::-1], rtol=0, atol=0)
    assert len(torch.stack([batch.A for batch in first]).unique(dim=0)) == len(keys)
    assert len(torch.cat([batch.x for batch in first]).unique(dim=0)) == 8 * len(keys)


def test_ranges_are_covered():
    spans = {"ratio": (2, 4), "level": (10, 100), "nonzero_fraction": (0.1, 0.5)}
    data = small(matrix="ill-conditioned", noise_var=(0, 0.2), **spans)
    batches = [data.draw("train", number, Gaussian()) for number in range(40)]
    drawn = {
        "ratio": [len(batch.A) / 32 for batch in batches],
        "level": [float(torch.linalg.cond(batch.A)) for batch in batches],
        "nonzero_fraction": [float(x.count_nonzero() / 32) for batch in batches for x in batch.x],
    }
    for name, (low, high) in spans.items():
        ends = min(drawn[name]), max(drawn[name])
        assert ends == pytest.approx((low, high), abs=0.15 * (high - low))
    noise = torch.cat([(batch.y - batch.x @ batch.A.T).var(-1) for batch in batches])
    assert noise.mean() == pytest.approx(0.1, abs=0.01)
    assert noise.min() < 0.01


def test_files_are_split_without_overlap_and_pairs_stay_together(tmp_path):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((20, 6)), rng.standard_normal((50, 6))
    files = {"matrix": A, "signals": x.T, "measurements": x @ A.T > 0}
    data = RecoveryData(**{k: saved(tmp_path, k, v) for k, v in files.items()}, batch_size=3)
    seen = {}
    for split, count in ("train", 150), ("validate", 2), ("test", 2):
        batches = [data.draw(split, number, OneBit()) for number in range(count)]
        assert all(torch.equal(b.y > 0, b.x @ b.A.T > 0) for b in batches)
        seen[split] = {tuple(row) for batch in batches for row in batch.x.tolist()}
    assert [len(rows) for rows in seen.values()] == [40, 5, 5]
    assert len(set.union(*seen.values())) == 50
    assert {tuple(row) for row in data.training_signals(100).tolist()} <= seen["train"]


@pytest.mark.parametrize("complex_matrix", [False, True])
def test_complex_files_train(tmp_path, complex_matrix):
    generator = seeded("complex")
    x = draw_signals(generator, 40, 16, 0.25, "binary") * (1 + 1j)
    A = torch.randn(48, 16, generator=generator, dtype=torch.complex128) / 7
    matrix = saved(tmp_path, "A", A) if complex_matrix else "gaussian"
    data = small(matrix=matrix, signals=saved(tmp_path, "x", x), size=None)
    task = RecoveryTask(UnrolledAMP(4, learn=BOTH), fit_prior=2)
    (run := trainer()).fit(task, data)
    assert task.network.prior.settings.means == pytest.approx([-1 - 1j, 1 + 1j], abs=0.01)
    assert run.callback_metrics["val/snr_db"] > 15


def test_an_own_channel_says_how_it_measures():
    class Own(Channel):
        observe, score = Gaussian.observe, Gaussian.score

    with pytest.raises(ValueError, match=r"method measure\(u\)"):
        small().draw("train", 0, Own())
    Own.measure = lambda self, u: u.clamp(min=0)
    assert small().draw("train", 0, Own()).y.min() == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrix": "gausian"}, "a file or one of gaussian"),
        ({"noise_var": (0.2, 0.1)}, r"\[low, high\]"),
        ({"noise_var": math.nan}, "noise_var must be"),
        ({"nonzero_fraction": 10}, "at most 1"),
        ({"batch_size": 0}, "batch_size must be 1"),
        ({"measurements": np.ones((3, 4))}, "need their matrix"),
        ({"matrix": np.ones((4, 3)), "measurements": np.ones((5, 4))}, "none to train on"),
        ({"signals": np.ones((20, 32))}, "none to train on"),
        ({"signals": np.ones((32, 32))}, "data.layout"),
        ({"signals": np.eye(40, 32)}, "Signal 33 of"),
        ({"signals": np.ones((40, 5))}, "of 32 entries"),
    ],
)
def test_bad_data_is_explained(tmp_path, changes, message):
    changes = {
        name: saved(tmp_path, name, value) if isinstance(value, np.ndarray) else value
        for name, value in changes.items()
    }
    with pytest.raises(ValueError, match=message):
        small(**changes).draw("train", 0, OneBit())


@pytest.mark.slow
def test_the_example_learns_a_better_matrix():
    example = Path(__file__).parents[2] / "examples" / "learn_sensing_matrix.py"
    with torch.random.fork_rng():
        scores = runpy.run_path(str(example))["main"](steps=40)
    assert scores["learned"] > scores["Gaussian"] + 0.3
