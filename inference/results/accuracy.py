"""How an answer was obtained. Every answer is given one; none has a default."""

from __future__ import annotations


class Accuracy(str):
    """Exact; approximate, and how; or simulated. It is the text that users read as an answer's `method`."""

    __slots__ = ()

    @staticmethod
    def approximate(how: str) -> Accuracy:
        return Accuracy(f"{APPROXIMATE} ({how})")

    def then_simulated(self) -> Accuracy:
        """That of a simulation which starts from a belief of this accuracy."""
        return SIMULATED if self == EXACT else Accuracy(f"{SIMULATED}, from a belief that is {self}")


EXACT, APPROXIMATE, SIMULATED = map(Accuracy, ("exact", "approximate", "simulated"))
