"""Hidden models by listing every path of modes and states. It reads a model's numbers, and uses none of its code."""

import itertools

import numpy as np
from scipy import stats

from networks import HMM, HSMM, GaussianReadings, MultiBranch


def random_readings(random, states, components=1, sensors=2, order=0, covariance="full", noise=0.0):
    root = random.normal(size=(states, components, sensors, sensors))
    cov = root @ root.swapaxes(2, 3) / sensors + 0.3 * np.eye(sensors)
    return GaussianReadings(
        random.normal(0, 1.5, (states, components, sensors)),
        {"full": cov, "diagonal": np.einsum("smdd->smd", cov), "tied": cov[0, 0]}[covariance],
        covariance=covariance,
        mixture=random.dirichlet(np.full(components, 3), states),
        lags=random.normal(0, 0.3, (states, components, sensors, sensors * order)),
        noise=noise,
    )


def random_model(random, timed, modes, states=2, **readings):
    def branch():
        start, moves = random.dirichlet(np.ones(states)), random.dirichlet(np.ones(states), states)
        own, hazard = random_readings(random, states, **readings), random.uniform(0.1, 0.5, states)
        if timed:
            return HSMM(start, random.dirichlet(np.ones(3), states).tolist(), own, transitions=moves, hazard=hazard)
        return HMM(start, moves, own, hazard=hazard)

    return MultiBranch([branch() for _ in range(modes)], weights=random.dirichlet(np.full(modes, 3)))


def _densities(readings, values):
    """By step and state."""
    result = np.zeros((len(values), len(readings.mean)))
    order = readings.lags.shape[-1] // values.shape[1]
    for step, (state, part) in itertools.product(range(len(values)), np.ndindex(readings.mixture.shape)):
        if step < order:
            mean, cov = readings.opening[0], np.diag(readings.opening[1])
        else:
            earlier = values[step - order : step][::-1].ravel()
            mean = readings.mean[state, part] + readings.lags[state, part] @ earlier
            cov = readings.cov if readings.covariance == "tied" else readings.cov[state, part]
            cov = (np.diag(cov) if cov.ndim == 1 else cov) + readings.noise * np.eye(len(mean))
        result[step, state] += readings.mixture[state, part] * stats.multivariate_normal.pdf(values[step], mean, cov)
    return result


def _sojourn_pmfs(branch):
    return branch.sojourn if isinstance(branch, HSMM) else [[1.0]] * len(branch.start)


def _ways(branch, steps):
    """Each way to work for so many steps: the states, the steps then left in the last sojourn, and the probability."""

    def extend(path, state, probability):
        for length, own in enumerate(_sojourn_pmfs(branch)[state], 1):
            longer = [*path, *[state] * length]
            if len(longer) >= steps:
                yield longer[:steps], len(longer) - steps + 1, probability * own
                continue
            for following, move in enumerate(branch.transitions[state]):
                yield from extend(longer, following, probability * own * (1 - branch.hazard[state]) * move)

    for state, probability in enumerate(branch.start):
        yield from extend([], state, probability)


def enumerate_paths(model, values, failed):
    """Rows of mode, path, steps left and joint density. A failure's reading comes from the state that it ended."""
    rows = []
    for mode, branch in enumerate(model.branches):
        densities = _densities(branch.readings, values)
        for path, left, probability in _ways(branch, len(values) - failed):
            whole = path + path[-1:] * failed
            ending = (left == 1) * branch.hazard[path[-1]] if failed else 1
            rows.append(
                (
                    mode,
                    whole,
                    left,
                    model.weights[mode] * probability * ending * densities[range(len(values)), whole].prod(),
                )
            )
    return rows


def mean_life_after_sojourn(branch):
    """By state: the mean number of further steps to failure, once a sojourn in it has ended."""
    means = np.array([np.arange(1, len(pmf) + 1) @ pmf for pmf in _sojourn_pmfs(branch)])
    onwards = (1 - branch.hazard)[:, None] * branch.transitions
    return np.linalg.solve(np.eye(len(means)) - onwards, onwards @ means)
