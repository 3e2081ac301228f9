"""The scaled forward-backward loops that a user would write in Numba for just one model."""

import numpy as np
from numba import njit

from tests.benchmarks.speed.models import CONFUSION, WEAR


@njit(error_model="numpy")
def _hidden_markov(start, moves, arrivals, emissions, readings):  # noqa: C901
    (units, steps), states = readings.shape, len(start)
    beliefs, scales, beta, ahead = np.zeros((units, steps, states)), np.empty(steps), np.empty(states), np.empty(states)
    for unit in range(units):
        alpha = beliefs[unit]
        for step in range(steps):
            for source in range(states if step else 0):
                mass = alpha[step - 1, source]
                for state in range(states):
                    alpha[step, state] += mass * moves[source, state]
            total = 0.0
            for state in range(states):
                alpha[step, state] = (alpha[step, state] if step else start[state]) * emissions[
                    readings[unit, step], state
                ]
                total += alpha[step, state]
            scales[step] = 1 / total
            for state in range(states):
                alpha[step, state] *= scales[step]
        beta[:] = 1.0
        for step in range(steps - 1, -1, -1):
            for state in range(states):
                alpha[step, state] *= beta[state]
                ahead[state] = beta[state] * emissions[readings[unit, step], state] * scales[step]
                beta[state] = 0.0
            for state in range(states):
                mass = ahead[state]
                for source in range(states):
                    beta[source] += mass * arrivals[state, source]
    return beliefs


@njit(error_model="numpy", fastmath={"reassoc", "contract"})
def _durations(stays, wear, confusion, readings):  # noqa: C901
    (units, steps), (states, longest) = readings.shape, stays.shape
    beliefs, scales = np.empty((units, steps, states)), np.empty(steps)
    alpha, beta = np.zeros((steps + 1, states, longest + 1)), np.empty((2, states, longest + 1))
    entering = np.empty(states)
    for unit in range(units):
        for step in range(steps):
            total = 0.0
            for state in range(states):
                mass, weight = 1.0 * (step == state == 0), confusion[state, readings[unit, step]]
                for source in range(states):
                    mass += alpha[step, source, 0] * wear[source, state]
                now, before, stay = alpha[step + 1, state], alpha[step, state, 1:], stays[state]
                weight *= scales[step - 1] if step else 1.0
                for left in range(longest):
                    now[left] = (before[left] + mass * stay[left]) * weight
                    total += now[left]
            scales[step] = 1 / total
        beta[(steps - 1) % 2] = 1.0
        for step in range(steps - 1, -1, -1):
            later, earlier = beta[step % 2], beta[1 - step % 2]
            for state in range(states):
                now, own, stay, back = alpha[step + 1, state], later[state], stays[state], earlier[state, 1:]
                weight, share, fresh = confusion[state, readings[unit, step]] * scales[step], 0.0, 0.0
                for left in range(longest):
                    share += now[left] * own[left]
                    fresh += stay[left] * own[left]
                    back[left] = own[left] * weight
                beliefs[unit, step, state], entering[state] = share * scales[step], fresh * weight
            for source in range(states):
                earlier[source, 0] = 0.0
                for state in range(states):
                    earlier[source, 0] += wear[source, state] * entering[state]
    return beliefs


def hidden_markov(chain, readings):
    arrivals, emissions = chain.moves.T.copy(), chain.emissions.T.copy()
    return [lambda: _hidden_markov(chain.start, chain.moves, arrivals, emissions, readings)]


def durations(stays, readings):
    return [lambda: _durations(stays, WEAR, CONFUSION, readings)]
