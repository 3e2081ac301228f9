"""Which orders start when the crew is short, and which components take the opportunity."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from dbn_engine import minimum
from dbn_engine.laws.cases import first_of
from networks.duration.declaration import NONE
from virmalab.study.keys.resources import of_component
from virmalab.study.modules.asset import YES_NO, Asset
from virmalab.study.modules.plant import Plant, total

_TERMS_AT_ONCE = 8


class _Count:
    """A running count, exact up to `most`. In a large system it is carried by nodes, so that no formula is long."""

    def __init__(self, plant: Plant, name: str, most: int, terms: Sequence[Any] = ()) -> None:
        self.plant, self.name, self.most, self.terms, self.added = plant, name, most, list[Any](), 0
        for term in terms:
            self.add(term)

    @property
    def value(self) -> Any:
        return total(self.terms)

    def add(self, term: Any) -> None:
        if len(self.terms) == _TERMS_AT_ONCE:
            carried = self.plant.variable(f"{self.name}, of the first {self.added}", range(self.most + 1))
            carried.define(minimum(self.value, self.most))
            self.terms = [carried]
        if term is not False:
            self.terms, self.added = [*self.terms, term], self.added + 1


def _flag(asset: Asset, name: str, law: Any, initial: Any = None) -> Any:
    flag = asset.variable(name, YES_NO)
    flag.define(law, initial=initial)
    return flag


def starts_of(plant: Plant, assets: Sequence[Asset], crew: int | None) -> list[Any]:
    """Whether each component's order starts: known failures first, then the rest, each in the components' order."""
    if crew is None:
        return [asset.is_due for asset in assets]
    free = plant.variable("crew free", range(crew + 1))
    free.define(crew - total([asset.is_busy for asset in assets if asset.is_busy is not False]), initial=crew)
    needs = [_flag(asset, "needs crew", asset.is_due & (asset.of(asset.order, "duration") > 0)) for asset in assets]
    queue, ahead = _Count(plant, "orders in the queue", crew), [0] * len(assets)
    for is_urgent in (1, 0):
        for place, (asset, need) in enumerate(zip(assets, needs, strict=True)):
            is_turn = 1 * asset.is_known == is_urgent
            ahead[place] += is_turn * queue.value
            queue.add(is_turn is not False and need & is_turn)
    return [
        _flag(asset, "order starts", asset.is_due & (~need | (free > before)))
        for asset, need, before in zip(assets, needs, ahead, strict=True)
    ]


def opportunities_of(plant: Plant, assets: Sequence[Asset], starts: Sequence[Any], crew: int | None) -> Iterator[Any]:
    if len(assets) == 1 or not any("opportunity" in asset.rules for asset in assets):
        yield from [False] * len(assets)
        return
    begun, taken = _Count(plant, "orders that start", 1, starts), _Count(plant, "crews taken", crew or 1)
    for asset, start in zip(assets, starts, strict=True) if crew else ():
        taken.add(start & (asset.of(asset.order, "duration") > 0))
    for asset in assets:
        if not (rule := asset.rules.get("opportunity")):
            yield False
            continue
        law = (begun.value > 0) & (asset.order == NONE) & (asset.age >= rule["from_age"])
        needs_crew = crew is not None and of_component(asset.actions[rule["do"]].duration, asset.member.kind) > 0
        law = law & (taken.value < plant.net["crew free"]) if needs_crew else law
        takes = _flag(asset, "takes opportunity", first_of([(asset.is_busy, False)], law), law)
        taken.add(needs_crew and takes)
        yield takes
