import pytest
import torch
from torch.testing import assert_close

from torchamp._simulation import seeded
from torchamp.benchmarks.unfolding._problems import Problem
from torchamp.benchmarks.unfolding._rivals import ALISTA, LAMP, LISTA, shrink
from torchamp.priors import BernoulliGaussianMixture

PROBLEM = Problem.of("analogue", 500, 0, "cpu")


def test_the_standard_problem_has_the_published_error_on_the_true_support():
    y, x = PROBLEM.draw(seeded("test"), 100)
    fitted = torch.zeros_like(x)
    for row, values, support in zip(fitted, y, x != 0, strict=True):
        row[support] = torch.linalg.lstsq(PROBLEM.A[:, support], values).solution
    assert PROBLEM.nmse_db([fitted], x).item() == pytest.approx(-45.97, abs=0.4)


def test_lamps_shrinkage_is_the_posterior_mean_and_its_slope():
    r, var = torch.linspace(-3, 3, 41).double().requires_grad_(), torch.tensor([0.2]).double()
    x, slope = shrink(r, var, torch.tensor(1.0).double(), torch.tensor(9.0).double().log())
    prior = BernoulliGaussianMixture(nonzero_fraction=0.1, means=[0], variances=[1], fixed=True)
    assert_close(x, prior.posterior(r, var, prior.start(r, 0.1 + 0 * var))[0])
    assert_close(slope, torch.autograd.grad(x.sum(), r)[0])


def test_alistas_matrix_has_unit_diagonal_and_less_coherence_than_a():
    product = ALISTA(PROBLEM.A, 1).W.T @ PROBLEM.A
    assert_close(product.diagonal(), torch.ones(500))
    assert product.norm() < 0.85 * (PROBLEM.A.T @ PROBLEM.A).norm()


@pytest.mark.parametrize(("kind", "least"), [(LISTA, 8), (ALISTA, 20), (LAMP, 35)])
@torch.no_grad()
def test_each_rival_starts_from_a_working_algorithm(kind, least):
    y, x = PROBLEM.draw(seeded("test"), 64)
    assert PROBLEM.nmse_db(kind(PROBLEM.A, 10)(y), x)[-1] < -least
