"""Says where a model's counter cuts off long times."""

from dataclasses import replace
from typing import NamedTuple

from dbn_engine.internal import warn_of_tail
from inference import RemainingLife
from inference.internal import EXACT, Accuracy

_WORTH_A_MARK, _WORTH_A_WARNING = 1e-6, 1e-2


class Cut(NamedTuple):
    """`what` is cut at so many `steps`, which loses this `share` of the mean life. `field` would allow more."""

    what: str
    steps: int
    share: float
    field: str

    def warn(self) -> None:
        if self.share > _WORTH_A_WARNING:
            warn_of_tail(
                f"{self.what} are cut at {self.steps:,} steps, which leaves out about {self.share:.0%} of the mean "
                f"life; give a longer step, or a model with a larger {self.field}",
                stacklevel=3,
            )

    def mark(self, life: RemainingLife) -> RemainingLife:
        self.warn()
        return self.label(life)

    def label(self, life: RemainingLife) -> RemainingLife:
        if self.share <= _WORTH_A_MARK:
            return life
        return approximate(life, f"{self.what} cut at {self.steps:,} steps")


def approximate(life: RemainingLife, reason: str) -> RemainingLife:
    own = Accuracy.approximate(reason)
    return replace(life, method=own if life.method == EXACT else Accuracy(f"{life.method}; {own}"))
