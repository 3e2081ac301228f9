"""An order for work: what is ordered, and how it waits until it is due."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dbn_engine import maximum, when
from networks.internal import NONE

if TYPE_CHECKING:
    from virmalab.study.modules.asset import Asset


class Order:
    """`work` is the action on order. `pending` carries it to the next step, and is None if no order can wait."""

    def __init__(self, asset: Asset, prefix: str, can_wait: bool) -> None:
        self.asset, self.prefix = asset, prefix
        self.work = asset.variable(f"{prefix}order", asset.action.labels)
        self.pending = asset.variable(f"{prefix}order still waiting", asset.action.labels) if can_wait else None
        self.is_waiting: Any = self.pending is not None and self.pending.prev != NONE
        self.kept: list[tuple[Any, Any]] = [] if self.pending is None else [(self.is_waiting, self.pending.prev)]
        self.is_due = self.work != NONE

    def place(self, work: object, first: object) -> None:
        """Define what is on order, in later steps and at step 0, and count down its delay."""
        self.work.define(work, initial=first)
        if (longest := max(self.asset.values("delay"))) and self.pending is not None:
            wait = self.asset.variable(f"{self.prefix}wait", range(longest + 1))
            delay = self.asset.of(self.work, "delay")
            is_kept = self.work == self.pending.prev
            wait.define(when(is_kept).then(maximum(wait.prev - 1, 0)).otherwise(delay), initial=delay)
            self.is_due = self.is_due & (wait == 0)

    def carry_over(self, condition: object) -> None:
        """The order waits for the next step where the condition holds."""
        if self.pending is not None:
            self.pending.define(when(condition).then(self.work).otherwise(NONE))
