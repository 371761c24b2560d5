"""Problems from ten other fields, each beside the simple method that its users would try."""

import numpy as np
import pytest

import torchamp
from solver.unseen import KINDS

# The rival of network_loss knows that x is not negative. That of group_testing is exact.
HELD = [name for name in KINDS if name != "group_testing"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.parametrize("kind", HELD)
def test_it_is_level_with_the_usual_method_and_knows_its_error(kind):
    y, A, x, channel, rival = KINDS[kind](1)
    prior = torchamp.priors.NonNegative() if kind == "network_loss" else None
    got = torchamp.recover(y, A, channel=channel, prior=prior)
    ours, theirs, size = ((abs(v) ** 2).sum(-1) for v in (got.x.numpy() - x, rival - x, x))
    assert np.median(ours / size) < 2 * max(np.median(theirs / size), 1e-4)
    assert (ours < 10 * got.x_var.sum(-1).numpy()).all()
    assert not got.channel.fault_rate.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
def test_group_testing_finds_rare_ones_among_known_symbols():
    y, A, x, channel, _ = KINDS["group_testing"](1)
    got = torchamp.recover(y, A, channel=channel, prior=torchamp.priors.Symbols([0, 1]))
    wrong = ((got.x.numpy() > 0.5) != x).sum(-1)
    assert np.median(wrong) <= 1
    assert (((got.x.numpy() - x) ** 2).sum(-1) < 10 * got.x_var.sum(-1).numpy()).all()
