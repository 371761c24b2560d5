"""In words, how a signal's answer was found."""

from torchamp._sampling.coherent import MOST_COLUMNS
from torchamp._sampling.fits import Fit, Sampler
from torchamp._solution import Solution, Status
from torchamp.layers._gaussian_model import Iterated
from torchamp.layers._windows import Windowed
from torchamp.priors._envelope import Envelope, Stationary

_LAYERS = {
    "GAMPLayer": "GAMP",
    "MeanRemovalLayer": "GAMP with mean removal",
    "GVAMPLayer": "GVAMP",
    "AlignedLayer": "GVAMP",
    "EPLayer": "EP",
}
_SOLVERS = {Windowed: " in windows", Iterated: " by conjugate gradients"}
_FORMS = {
    Envelope: "a Gaussian prior with a fitted envelope",
    Stationary: "a smooth Gaussian prior",
}
_ENDINGS = {
    Status.CONVERGED: "converged in",
    Status.MAX_ITERATIONS: "had not converged after",
    Status.DIVERGED: "diverged, or failed its check, after",
}


def described(fit: Fit, solution: Solution, place: int) -> str:
    """The signal has this `place` in the solution's flat batch."""
    name, model = type(fit.layer).__name__, fit.task.posed.model
    method = _LAYERS.get(name, name) + _SOLVERS.get(
        type(getattr(fit.prepared.A, "solver", None)), ""
    )
    prior = type(fit.task.options.prior).__name__
    if fit.is_compressible:
        prior = _FORMS.get(type(fit.prior), "a Laplace prior")
    status, count = (int(each.flatten()[place]) for each in (solution.status, solution.iterations))
    offset, faults = (
        getattr(solution.channel, name, 0 * solution.status).flatten()[place].item()
        for name in ("offset", "fault_rate")
    )
    findings = {
        f"an offset of {offset:.3g}": offset,
        f"outliers in {faults:.1%} of the measurements": faults,
        "correlated noise": model.reflections is not None,
        "uneven noise": model.sigma is not None,
        "a flat background": model.background,
        "columns in units of their own": model.evens_above is not None,
        "entries that dwarf the rest": model.largest is not None,
    }
    found = ", ".join(text for text, holds in findings.items() if holds)
    is_partial = fit.sampler is Sampler.GIBBS and fit.choice.n > MOST_COLUMNS
    return (
        f"{method} with {prior} {_ENDINGS[Status(status)]} {count} iterations"
        f"{f', and found {found}' if found else ''}. Samples come from {fit.sampler.value}"
        f"{f', for the {MOST_COLUMNS} likeliest entries alone' if is_partial else ''}."
    )
