"""One period's update of a Gaussian belief, from negative binomial counts (a Laplace approximation).

    state ~ N(prior, precision⁻¹),    count[place] ~ negative binomial with the log mean η(state)[place]

The mode is found by the Gauss-Newton method, which is Newton's where η is linear. The state has shape (size,), η and
the counts (places,), and η's Jacobian (places, size).
"""

from collections.abc import Callable

import numpy as np

from streamscan.arrays import Floats

SHAPE = 10.0  # of the negative binomial: it stops one large count from settling the state
_LONGEST_STEP = 3.0  # so that no trial step overflows


def laplace_update(
    prior: Floats, precision: Floats, predictor: Callable[[Floats], tuple[Floats, Floats]], counts: Floats
) -> tuple[Floats, Floats]:
    """The posterior's mode and covariance. `predictor` gives η and its Jacobian."""

    def log_posterior(state: Floats) -> float:
        log_mean, moved = predictor(state)[0], state - prior
        fit = counts @ log_mean - (counts + SHAPE) @ np.logaddexp(log_mean, np.log(SHAPE))
        return float(fit - moved @ precision @ moved / 2)

    state, best = prior, log_posterior(prior)
    for _ in range(30):
        log_mean, jacobian = predictor(state)
        share = np.exp(log_mean - np.logaddexp(log_mean, np.log(SHAPE)))
        gradient = jacobian.T @ (counts - (counts + SHAPE) * share) - precision @ (state - prior)
        weighted = jacobian * np.sqrt((counts + SHAPE) * share * (1 - share) + 1e-12)[:, None]
        curvature = weighted.T @ weighted + precision
        step = np.linalg.solve(curvature, gradient)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        while (reached := log_posterior(state + step)) < best - 1e-9:
            step /= 2
        state, gain, best = state + step, reached - best, reached
        if gain < 1e-2:
            break
    return state, np.linalg.inv(curvature)
