"""Beliefs as small bars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dbn_engine.drawing.diagram import WHITE
from dbn_engine.drawing.text import capital, figure, percent, row, rows, short, styled, table
from dbn_engine.errors import EvidenceError, ModelError, suggest
from dbn_engine.network import DBN, Utility
from dbn_engine.variables import Discrete, Input

_BAR, _MOST_BARS, _BINS, _TALLEST, _UNSEEN = 50, 6, 20, 22, 5e-4
_DARK = "#1b4965"


class Bars:
    """A belief is one distribution, or a table of them by step. `step` labels a row; without one, `place` counts."""

    def __init__(self, network: DBN, beliefs: Mapping[Any, Any] | None, step: object, place: int) -> None:
        if not isinstance(beliefs, Mapping | None):
            raise EvidenceError("beliefs must be a Belief, or a mapping from names to probabilities")
        self.nodes, self.step, self.place = network.nodes, step, place
        self.beliefs = {str(name): beliefs[name] for name in beliefs if not isinstance(name, tuple)} if beliefs else {}
        for name in self.beliefs:
            if name not in self.nodes and name.removesuffix(".prev") not in self.nodes:
                raise ModelError(f"beliefs: {network.name!r} has no node {name!r}; {suggest(name, self.nodes)}")
        self.times: dict[int, object] = {}

    def span(self, steps: int) -> tuple[int, list[str]]:
        """The place of the chosen step among its unit's, and a title for it and for each that follows."""
        index = next((belief.index for belief in self.beliefs.values() if hasattr(belief, "columns")), None)
        if index is None:
            first = self.step if isinstance(self.step, int) else 0
            return first, [f"Step {first + later}" for later in range(steps)]
        place = self._place(index)
        own = [key for key in index if key[0] == index[place][0]] if index.nlevels > 1 else list(index)
        first, name = own.index(index[place]), capital(str(index.names[-1] or "step"))
        titles = [f"{name} {key[-1] if index.nlevels > 1 else key}" for key in own[first : first + steps]]
        return first, titles + [f"{later} later" for later in range(1, steps - len(titles) + 1)]

    def markup(self, name: str, later: int) -> str:
        """The rows of a node's label, so many steps after the chosen one."""
        node = self.nodes[name]
        try:
            if name not in self.beliefs or (belief := self._at(name, later)) is None:
                return ""
            if isinstance(node, Input):
                return rows([f"given {figure(float(belief))}"], 11)
            return _marginal(node, belief) if isinstance(node, Discrete) else rows(_numbers(belief), 11)
        except EvidenceError:
            raise
        except (TypeError, ValueError) as error:
            raise EvidenceError(f"beliefs: that of {name!r} cannot be drawn: {error}") from None

    def _at(self, name: str, later: int) -> Any:
        belief = self.beliefs[name]
        is_number = isinstance(self.nodes[name], Utility | Input)
        if isinstance(belief, Mapping) or np.ndim(belief) < 2 - is_number:
            return None if later else belief
        import pandas as pd

        steps = belief if hasattr(belief, "iloc") else np.asarray(belief)
        index = getattr(steps, "index", pd.RangeIndex(len(steps)))
        place = self._place(index) + later
        if not 0 <= place < len(index) or (index.nlevels > 1 and index[place][0] != index[place - later][0]):
            return None
        self.times[later] = index[place]
        return getattr(steps, "iloc", steps)[place]

    def _place(self, index: Any) -> int:
        if index.nlevels > 1 and not isinstance(self.step, tuple) and (self.step is not None or index.levshape[0] > 1):
            raise EvidenceError(f"these beliefs are by unit and time; choose both, as in step={index.tolist()[-1]!r}")
        if self.step is None:
            return self.place % max(len(index), 1)
        if self.step not in index or not isinstance(place := index.get_loc(self.step), int | np.integer):
            known = index.tolist()
            raise EvidenceError(f"the beliefs have no step {self.step!r}; they go from {known[0]} to {known[-1]}")
        return int(place)


def _numbers(belief: Any) -> list[str]:
    """A utility's expected value, or a continuous variable's mean and standard deviation."""
    if not hasattr(belief, "keys"):
        return [f"expected {figure(float(belief))}"]
    values = dict(belief)
    if values.keys() == {"mean", "variance"}:
        return [f"{figure(values['mean'])} \N{PLUS-MINUS SIGN} {figure(max(values['variance'], 0) ** 0.5)}"]
    named = [(" ".join(key) if isinstance(key, tuple) else key, value) for key, value in values.items()]
    return [f"{short(key, 24)}: {figure(float(value))}" for key, value in named[: 2 * _MOST_BARS]]


def _marginal(node: Discrete, belief: Any) -> str:
    if hasattr(belief, "keys"):
        probabilities = np.zeros(len(node.labels))
        for label, probability in belief.items():
            probabilities[node.domain.code(label, node)] = probability
    else:
        probabilities = np.asarray(belief, dtype=float)
    has_shape = probabilities.shape == (len(node.labels),)
    if not has_shape or not (probabilities >= 0).all() or abs(probabilities.sum() - 1) > 0.02:
        raise ValueError(f"it needs {len(node.labels)} probabilities that sum to 1")
    if len(probabilities) <= _MOST_BARS:
        return _bars(node.labels, probabilities)
    if node.domain.numeric and np.count_nonzero(probabilities) > 3:
        return _histogram(np.array(node.labels, dtype=float), probabilities)
    shown = min(_MOST_BARS - 1, np.count_nonzero(probabilities))
    likeliest = np.sort(np.argsort(-probabilities, kind="stable")[:shown])
    rest = np.delete(probabilities, likeliest).sum()
    labels = [node.labels[code] for code in likeliest] + ["(others)"] * bool(rest)
    return _bars(labels, np.append(probabilities[likeliest], rest)[: len(labels)])


def _block(width: int, height: int, colour: str) -> str:
    size = f'fixedsize="true" width="{width}" height="{height}"'
    return f'<td {size} bgcolor="{colour}"></td>' if width and height else ""


def _bars(labels: Sequence[object], probabilities: np.ndarray) -> str:
    lines = []
    for label, probability in zip(labels, probabilities, strict=True):
        length = round(_BAR * min(probability, 1))
        bar = table(f"<tr>{_block(length, 8, _DARK)}{_block(_BAR - length, 8, WHITE)}</tr>")
        name = ("no", "yes")[label] if isinstance(label, bool) else short(label, 14)
        lines.append(
            f'<tr><td align="right">{styled(f"{name} ", 11)}</td><td>{bar}</td>'
            f'<td align="right">{styled(f" {percent(probability)}", 11)}</td></tr>'
        )
    return row(table("".join(lines), 1))


def _column(width: int, height: int) -> str:
    blocks = (_block(width, _TALLEST + 2 - height, WHITE), _block(width, height, _DARK))
    return table("".join(f"<tr>{block}</tr>" for block in blocks if block))


def _histogram(values: np.ndarray, probabilities: np.ndarray) -> str:
    """Over the values that hold nearly all the mass, the same number of them to each bar."""
    order = np.argsort(values)
    values, probabilities, mean = values[order], probabilities[order], values @ probabilities / probabilities.sum()
    first, last = np.searchsorted(probabilities.cumsum() / probabilities.sum(), [_UNSEEN, 1 - _UNSEEN])
    bins = np.bincount(np.arange(last - first + 1) // -((first - last - 1) // _BINS), probabilities[first : last + 1])
    width, heights = 100 // len(bins), np.rint(_TALLEST * bins / bins.max()).astype(int)
    blocks = "".join(f"<td>{_column(min(width, 20), height)}</td>" for height in heights)
    scale = f"{figure(values[first])} to {figure(values[last])}"
    return row(table(f"<tr>{blocks}</tr>")) + rows([scale, f"mean {figure(mean)}"], 11)
