"""Answers by listing every path. It uses only a case's plain functions, and none of the product."""

import itertools
import math

import numpy as np


class Enumeration:
    def __init__(self, case):
        self.case = case
        codes = itertools.product(*(range(len(case.labels[name])) for name in case.order))
        self.slices = [dict(zip(case.order, values, strict=True)) for values in codes]
        self.first = np.array([self._chance(None, now) for now in self.slices])
        self.later = np.array([[self._chance(before, now) for now in self.slices] for before in self.slices])

    def _chance(self, before, now):
        return math.prod(self.case.laws[name][before is not None](before, now)[now[name]] for name in now)

    def weight(self, evidence, step, now):
        weight = 1.0
        for name, values in evidence.items():
            value = values[step] if step < len(values) else None
            if value is not None and name == "heat":
                mean, variance = self.case.heat(now)
                weight *= math.exp(-((value - mean) ** 2) / variance / 2) / math.sqrt(2 * math.pi * variance)
            elif value is not None:
                weight *= value[now[name]] if isinstance(value, list) else value == self.case.labels[name][now[name]]
        return weight

    def paths(self, evidence, steps):
        """The joint probability of every path and the evidence: one axis for each step."""
        joint = None
        for step in range(steps):
            weights = np.array([self.weight(evidence, step, now) for now in self.slices])
            joint = self.first * weights if joint is None else joint[..., None] * self.later * weights
        return joint

    def column(self, name):
        return np.array([now[name] for now in self.slices])

    def law(self, joint, *dated):
        """The normalised law of some (name, step) pairs, as a dense array."""
        result = np.zeros([len(self.case.labels[name]) for name, _ in dated])
        paths = np.indices(joint.shape).reshape(joint.ndim, -1)
        np.add.at(result, tuple(self.column(name)[paths[step]] for name, step in dated), joint.ravel())
        return result / joint.sum()

    def mean(self, joint, step, function):
        """The expectation of a function of the previous slice and the current one."""
        if step == 0:
            return (
                np.dot(joint.reshape(len(joint), -1).sum(axis=1), [function(None, now) for now in self.slices])
                / joint.sum()
            )
        pair = joint.sum(axis=tuple(set(range(joint.ndim)) - {step - 1, step}))
        return np.sum(pair * [[function(before, now) for now in self.slices] for before in self.slices]) / joint.sum()

    def limit(self, matrix):
        """The limit of the average of a matrix's powers, as a very high power of its lazy form."""
        power = (matrix + np.eye(len(matrix))) / 2
        for _ in range(70):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return power
