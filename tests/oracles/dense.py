"""Textbook forward-backward and Viterbi on dense matrices, in logarithms."""

import numpy as np
from scipy.special import logsumexp


def logs(values):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(values, dtype=float))


def forward_backward(start, transitions, log_weights):
    """The filtered laws, the smoothed laws, the expected transitions and the log-likelihood."""
    moves, alpha, beta = logs(transitions), [logs(start) + log_weights[0]], [np.zeros(len(start))]
    for weights in log_weights[1:]:
        alpha.append(logsumexp(alpha[-1][:, None] + moves, axis=0) + weights)
    for weights in log_weights[:0:-1]:
        beta.insert(0, logsumexp(moves + weights + beta[0], axis=1))
    alpha, beta, total = np.array(alpha), np.array(beta), logsumexp(alpha[-1])
    pairs = np.exp(alpha[:-1, :, None] + moves + (log_weights + beta)[1:, None] - total).sum(axis=0)
    return np.exp(alpha - logsumexp(alpha, axis=1, keepdims=True)), np.exp(alpha + beta - total), pairs, total


def best_score(start, transitions, log_weights):
    score = logs(start) + log_weights[0]
    for weights in log_weights[1:]:
        score = (score[:, None] + logs(transitions)).max(axis=0) + weights
    return score.max()


def duration_chain(stays, moves):
    """The transitions among (state, steps left - 1), flattened."""
    states, longest = stays.shape
    matrix = np.zeros((states, longest, states, longest))
    for state in range(states):
        matrix[state, 1:, state, :-1] = np.eye(longest - 1)
        matrix[state, 0] = moves[state][:, None] * stays
    return matrix.reshape(states * longest, -1)
