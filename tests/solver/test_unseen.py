"""Problems from ten other fields, each beside the simple method that its users would try."""

import numpy as np
import pytest

import torchamp
from solver.unseen import KINDS

# In the other two the rival knows that x is not negative, and docs/limits.md says what we lose.
HELD = [name for name in KINDS if name not in ("group_testing", "network_loss")]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchamp.ConvergenceWarning")
@pytest.mark.parametrize("kind", HELD)
def test_it_is_level_with_the_usual_method_and_knows_its_error(kind):
    y, A, x, channel, rival = KINDS[kind](1)
    got = torchamp.recover(y, A, channel=channel)
    ours, theirs, size = ((abs(v) ** 2).sum(-1) for v in (got.x.numpy() - x, rival - x, x))
    assert np.median(ours / size) < 2 * max(np.median(theirs / size), 1e-4)
    assert (ours < 10 * got.x_var.sum(-1).numpy()).all()
    assert not got.channel.fault_rate.any()
