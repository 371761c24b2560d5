"""How often `recover` waits for a device, and that no answer depends on when it does."""

import warnings

import pytest
from torch import nn
from torch.testing import assert_close

import torchamp
from problems import case
from torchamp import EPLayer, GAMPLayer, GVAMPLayer, Status
from torchamp._kernels.library import switched_off
from torchamp._solver import driver
from torchamp.benchmarks.speed._census import Census
from torchamp.priors import Denoiser


def quietly(*arguments, **options):
    with switched_off(), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchamp.ConvergenceWarning)
        return torchamp.recover(*arguments, **options)


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize(("kind", "outside"), [("sign", 9), ("bins", 10), ("linear", 10)])
def test_a_call_waits_a_few_times_and_then_once_in_three_iterations(kind, outside, count):
    c = case(kind, m=768, n=256, count=count)
    with Census() as census:
        got = quietly(c.y, c.A, channel=c.channel)
    assert (got.status == Status.CONVERGED).all()
    looks = int(got.iterations.max()) // 3 + 2
    assert 0 < census.waits <= outside + looks


def one_matrix_each(c):
    return c.y, c.A.expand(len(c.y), -1, -1)


CALLS = {
    "a batch": (lambda c: (c.y.view(2, 4, -1), c.A), {}),
    "one signal": (lambda c: (c.y[0], c.A), {}),
    "a matrix each": (one_matrix_each, {}),
    "too few iterations": (lambda c: c[:2], {"max_iterations": 13}),
    "a pool": (lambda c: c[:2], {"pool": True}),
    "GVAMP": (lambda c: c[:2], {"algorithm": "gvamp"}),
    "EP": (lambda c: c[:2], {"algorithm": "ep"}),
    "a network": (lambda c: c[:2], {"algorithm": torchamp.UnrolledAMP(3, damping=0.9)}),
    "divergence": (lambda c: (c.y, c.A + 1), {"algorithm": GAMPLayer(), "max_iterations": 20}),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_answer_depends_on_when_the_host_looks(name, monkeypatch):
    (arguments, options), answers = CALLS[name], []
    for interval in 1, 2, 7, 25:
        monkeypatch.setattr(driver, "_is_time_to_look", lambda *at, k=interval: at[-1] % k == 0)
        answers.append(quietly(*arguments(case(m=160, n=40, double=True)), tries=1, **options))
    for other in answers[1:]:
        assert_close(other, answers[0])


@pytest.mark.parametrize(
    "layer",
    [
        EPLayer(),
        GVAMPLayer(),
        type("Own", (GAMPLayer,), {})(),
        GAMPLayer(Denoiser(nn.Softshrink(0.1))),
        GAMPLayer(),
    ],
    ids=["EP", "GVAMP on a CPU", "a subclass", "a denoiser", "a large problem"],
)
def test_no_costly_iteration_runs_in_vain(layer, request, monkeypatch):
    (y, A, *_), sizes = case(m=160, n=40), []
    if "large" in request.node.name:
        monkeypatch.setattr(driver, "_COSTLY", A.numel())
    with layer.register_forward_hook(lambda _, given, state: sizes.append(len(state.x))):
        got = quietly(y, A, algorithm=layer)
    assert sum(sizes) == got.iterations.sum()


def test_shapes_change_only_at_a_look():
    (y, A, *_), layer, sizes = case(count=32), GAMPLayer(damping=None), []
    layer.register_forward_hook(lambda _, given, state: sizes.append(len(state.x)))
    stops = quietly(y, A, algorithm=layer).iterations
    looks = 0, 4, 6, 8, 10, *range(12, len(sizes), 3)
    last = [max(look for look in looks if look <= done) for done in range(len(sizes))]
    assert sizes == [(stops > look).sum() for look in last]
    assert len(set(sizes)) > 2
