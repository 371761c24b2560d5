"""The public steps of GVAMP and EP, and what can be read of a layer."""

import warnings

import pytest
import torch
from torch.testing import assert_close

from problems import case, whole_graphs
from torchamp import EPLayer, GAMPLayer, GVAMPLayer, UnrolledAMP
from torchamp.layers._mean_removal import MeanRemovalLayer

STEPS = "channel_extrinsic", "linear_estimate", "prior_extrinsic", "linear_prediction"
exact = pytest.mark.parametrize("kind", [GVAMPLayer, EPLayer])


def run(kind, problem, depth=3, **options):
    layers = [kind(channel=problem.channel, **options) for _ in range(depth)]
    return UnrolledAMP.from_layers(layers)(problem.y, problem.A).x


@exact
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("part", [0, 1])
def test_the_mean_and_the_variance_of_each_step_are_used(kind, step, part):
    def replaced(self, *arguments):
        result = list(getattr(kind, step)(self, *arguments))
        result[part] = 0.8 * result[part] + 0.01 * (1 - part)
        return tuple(result)

    problem = case(m=120, n=40)
    assert (
        run(type("Variant", (kind,), {step: replaced}), problem) - run(kind, problem)
    ).abs().max() > 1e-4


@exact
@pytest.mark.parametrize("field", ["real", "complex"])
def test_the_linear_steps_are_the_textbook_ones_for_any_messages(kind, field):
    class Checked(kind):
        def linear_estimate(self, x, x_var, z, z_var, A):
            x, x_var, z, z_var = x + 0.1, 2 * x_var, 0.9 * z, 3 * z_var
            B = A(torch.eye(20, dtype=x.dtype)).T
            precision = B.mH @ (B / z_var[..., None]) + (1 / x_var).expand(x.shape).diag_embed()
            covariance = torch.linalg.inv(precision)
            mean = (covariance @ (x / x_var + A.H(z / z_var))[..., None])[..., 0]
            var = covariance.diagonal(0, -2, -1).real
            var = var.mean(-1, keepdim=True) if kind is GVAMPLayer else var
            r_var = 1 / (1 / var - 1 / x_var)
            found = super().linear_estimate(x, x_var, z, z_var, A)
            assert_close(found, (r_var * (mean / var - x / x_var), r_var), rtol=1e-5, atol=1e-7)
            assert_close(A.svd().values.sort().values, torch.linalg.svdvals(B).sort().values)
            calls.append(found)
            return found

    calls = []
    run(Checked, case("linear", double=True, m=30, n=20, count=2, field=field), 2, estimate=False)
    assert len(calls) == 2


@exact
def test_analogue_values_are_their_own_extrinsic_message(kind):
    class Seen(kind):
        def channel_extrinsic(self, q, q_var, s, s_var, noise_var):
            seen.append((*super().channel_extrinsic(q, q_var, s, s_var, noise_var), noise_var))
            return seen[-1][:2]

    seen, problem = [], case("linear", double=True, m=60, n=20)
    run(Seen, problem)
    z, z_var, noise_var = seen[-1]
    assert_close(z, problem.y * 60**0.5 / problem.A.norm(), rtol=1e-4, atol=1e-6)
    assert_close(z_var, noise_var.expand_as(z_var), rtol=1e-4, atol=0)


@pytest.mark.parametrize("kind", [GAMPLayer, MeanRemovalLayer, GVAMPLayer, EPLayer])
def test_r_is_the_signal_plus_noise_of_the_stated_variance(kind):
    y, A, x, channel, noise_var = case("linear", 1e-2, m=300, n=200)
    state, problem = (layer := kind(channel=channel)).start(y, A)
    for _ in range(12):
        state = layer(state, problem)
    r, r_var = layer.cavity(state, problem)
    assert float(((r - x) ** 2 / r_var).mean()) == pytest.approx(1, abs=0.2)
    found = state.channel.noise_var.mean() * A.square().sum() / 300
    assert float(found) == pytest.approx(noise_var, rel=0.2)


@pytest.mark.parametrize(
    ("kind", "step", "options", "remedy"),
    [
        (GVAMPLayer, "input_linear", {}, "linear_estimate"),
        (EPLayer, "onsager", {}, "prior_extrinsic"),
        (GAMPLayer, "linear_estimate", {}, "input_linear"),
        (GAMPLayer, "update_prior", {"estimate": False}, "estimate=False"),
    ],
)
def test_a_step_that_is_never_called_gets_a_warning(kind, step, options, remedy):
    with pytest.warns(UserWarning, match=f"Mine defines `{step}`.*{remedy}"):
        type("Mine", (kind,), {step: lambda *_: None})(**options)
    with warnings.catch_warnings(action="error"):
        type("Mine", (kind,), {step: lambda *_: None, "forward": lambda *_: None})(**options)


@whole_graphs
@pytest.mark.slow
@exact
def test_a_variant_compiles_as_one_graph(kind):
    class Variant(kind):
        def linear_estimate(self, x, x_var, z, z_var, A):
            return super().linear_estimate(x, x_var, z, 2 * z_var, A)

    y, A, *_ = case(m=60, n=20)
    eager = (network := UnrolledAMP.from_layers([Variant()] * 2))(y, A).x
    network.compile(fullgraph=True, backend="eager")
    assert_close(network(y, A).x, eager, atol=1e-4, rtol=1e-3)
