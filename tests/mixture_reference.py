"""The exact posterior of a Gaussian mixture, by Gibbs sampling in NumPy."""

import numpy as np


def gibbs(
    data,
    start,
    *,
    weights=None,
    variances=None,
    mean_prior=None,
    variance_prior=None,
    num_chains=40,
    num_sweeps=500,
    seed=0,
):
    """Draws of each unknown parameter, as rows, with the labels that the chains gave them.

    Every chain begins at the means `start`, and its first fifth is dropped. `mean_prior` is a
    normal's (mean, sd), and `variance_prior` an inverse gamma's (shape, rate). Weights are flat.
    """
    rng, data, size = np.random.default_rng(seed), np.asarray(data, float), len(start)
    span = np.ptp(data)
    centre, width = mean_prior or (data.min() + span / 2, span / 2)
    shape, rate = variance_prior or (2, 50 / 25.1**2 * (span / 25.1) ** 2)
    ones = np.ones((num_chains, size))
    state = {
        "weights": ones * (1 / size if weights is None else weights),
        "means": ones * start,
        "variances": ones * (data.var() / size**2 if variances is None else variances),
    }
    draws = []
    for _ in range(num_sweeps):
        share, mean, variance = (values[..., None] for values in state.values())
        log_odds = np.log(share) - np.log(variance) / 2 - (data - mean) ** 2 / (2 * variance)
        odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True)).cumsum(axis=1)
        labels = np.sum(odds < rng.random((num_chains, 1, len(data))) * odds[:, -1:], axis=1)
        members = labels[:, None] == np.arange(size)[:, None]
        counts = members.sum(axis=-1)
        if weights is None:
            gammas = rng.gamma(1 + counts)
            state["weights"] = gammas / gammas.sum(axis=1, keepdims=True)
        precision = counts / state["variances"] + width**-2.0
        pull = (members * data).sum(axis=-1) / state["variances"] + centre / width**2
        state["means"] = rng.normal(pull / precision, precision**-0.5)
        if variances is None:
            squares = (members * (data - state["means"][..., None]) ** 2).sum(axis=-1)
            state["variances"] = (rate + squares / 2) / rng.gamma(shape + counts / 2)
        draws.append(dict(state))
    known = {"weights": weights, "means": None, "variances": variances}
    return {
        name: np.concatenate([draw[name] for draw in draws[num_sweeps // 5 :]])
        for name, value in known.items()
        if value is None
    }


def ordered(draws, by="means"):
    order = np.argsort(draws[by], axis=1)
    return {name: np.take_along_axis(values, order, axis=1) for name, values in draws.items()}


def discrepancy(posterior, means, sds):
    """The largest error of a mean, in exact sds, and the largest relative error of an sd."""
    shifts = [(posterior.mean()[name] - means[name]) / sds[name] for name in means]
    ratios = [posterior.std()[name] / sds[name] for name in means]
    return np.abs(shifts).max(), np.abs(np.subtract(ratios, 1)).max()


def moments(draws):
    return (
        {name: values.mean(axis=0) for name, values in draws.items()},
        {name: values.std(axis=0) for name, values in draws.items()},
    )


def draw_mixture(rng, size, weights, means, sds):
    labels = rng.choice(len(weights), size, p=weights)
    return rng.normal(np.take(means, labels), np.take(sds, labels))


def prior_draws(data, num_components, rate, num_draws=200_000):
    """From the default prior, with variances ~ InverseGamma(2, rate), in no order."""
    rng, span, shape = np.random.default_rng(0), np.ptp(data), (num_draws, num_components)
    return {
        "weights": rng.dirichlet(np.ones(num_components), num_draws),
        "means": rng.normal(np.min(data) + span / 2, span / 2, shape),
        "variances": rate / rng.gamma(2, size=shape),
    }


def prior_errors(posterior, draws):
    """The error of the weight below each marginal's 10%, 50% and 90% points, in standard errors."""
    levels = np.array([0.1, 0.5, 0.9])[:, None]
    errors = []
    for name, values in draws.items():
        is_below = posterior.particles[name][:, None] < np.quantile(values, levels[:, 0], axis=0)
        gaps = np.tensordot(posterior.weights, is_below, 1) - levels
        variance = np.tensordot(posterior.weights**2, (is_below - levels) ** 2, 1)
        errors.append(gaps / np.sqrt(np.maximum(variance, levels * (1 - levels) / posterior.ess)))
    return np.abs(errors)
