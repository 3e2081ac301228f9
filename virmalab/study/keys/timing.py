"""Brings the models of a study to their units' covariates and to the study's own step."""

from math import isclose
from typing import Any, TypeVar

from networks.internal import DAYS, TOLERATED_BIAS, Span, at_step, in_words, mean_life, span_in, speaks_of_time
from virmalab.study.keys.component import AnyWear, degradation_of, time_unit_of, with_degradation
from virmalab.study.keys.covariates import for_its_unit
from virmalab.study.keys.policy import Rules
from virmalab.study.keys.top import StudyKeys

AnyRules = TypeVar("AnyRules", bound=Rules)
_ALIKE = 0.02
"""Steps this close are the same, as are a month and 30 days."""


def in_study_steps(study: StudyKeys) -> tuple[dict[str, Any], list[str]]:
    """The study's components and policies with their models converted, and notes on what that had to assume."""
    timing = _Timing(study)
    components = {name: timing.wear(f"component.{name}", one) for name, one in study.component.items()}
    policies = {}
    for name, policy in study.policy.items():
        own = {part: timing.rules(f"policy.{name}.component.{part}", one) for part, one in policy.component.items()}
        policy = timing.rules(f"policy.{name}", policy)
        policies[name] = policy.model_copy(update={"component": own}) if own else policy
    timing.compare_unnamed()
    return {"component": components, "policy": policies}, timing.notes


class _Timing:
    def __init__(self, study: StudyKeys) -> None:
        self.study = study
        self.step = span_in(study.step)
        self.notes: list[str] = []
        self._unnamed: dict[str, Span] = {}

    def rules(self, key: str, rules: AnyRules) -> AnyRules:
        if rules.believes is None:
            return rules
        return rules.model_copy(update={"believes": self.wear(f"{key}.believes", rules.believes)})

    def wear(self, key: str, wear: AnyWear) -> AnyWear:
        if wear.model is None:
            return wear
        wear, notes = for_its_unit(key, wear)
        self.notes += notes
        model, unit = degradation_of(wear), time_unit_of(wear)
        length = wear.time_per_step or self._length(key, model, unit)
        if isclose(length, model.step, rel_tol=_ALIKE if wear.time_per_step is None else 1e-9):
            return wear
        if wear.sensors is not None:
            raise ValueError(
                f"{key}: a step of its model of sensors is {in_words(model.step, unit)}, and one of the study "
                f"({self.study.step}) is {in_words(length, unit)}; fit the model with --step {length:.10g}, or count "
                f'the study in the model\'s steps with step = "{in_words(model.step, unit).replace(",", "")}"'
            )
        converted: Any = at_step(model, length)
        if (lost := converted.cut.share - model.cut.share) > TOLERATED_BIAS:
            raise ValueError(
                f"{key}: at {in_words(length, unit)} a step, the {converted.longest_stay:,} steps that are counted "
                f"would leave out {lost:.0%} of its life; give the study a longer step, or the component "
                "time_per_step, the model's time that passes in one"
            )
        if (change := mean_life(converted) / mean_life(model) - 1) > TOLERATED_BIAS:
            self.notes.append(
                f"{key}: counting its life in whole steps of the study ({self.study.step}) adds {change:.0%} to the "
                "mean; a shorter step would be more accurate"
            )
        return with_degradation(wear, converted)

    def _length(self, key: str, model: Any, unit: str | None) -> float:
        """Of a step of the study, in the model's unit of time."""
        if (length := self.step.length_in(unit)) is not None:
            return length
        usual = getattr(model, "usual_step", None) or model.step
        if self.step.unit not in DAYS:
            return self._unconverted(key, usual, unit)
        if unit is None and usual == self.step.amount:
            return usual
        own = in_words(usual, unit)
        problem = f"a step of the study is {in_words(*self.step)}, and one of the model's records {own}"
        advice = "give the component time_per_step, the model's time that passes in one step of the study"
        advice = f"fit the model with --time-unit, or {advice}" if unit is None else advice
        if getattr(model, "usual_step", None) and usual != 1 and not self._is_usual_ratio(usual):
            raise ValueError(f"{key}: {problem}; {advice}")
        if unit is not None or usual != 1:
            self.notes.append(f"{key}: {problem}, which is taken to be the same. If it is not, {advice}")
        return usual

    def _is_usual_ratio(self, length: float) -> bool:
        """Whether so many of some standard unit make a step of the study, as 7 do a week."""
        ratios = (self.step.length_in(unit) or 0 for unit in DAYS if unit != "quarter")
        return any(isclose(length, ratio, rel_tol=_ALIKE) for ratio in ratios)

    def _unconverted(self, key: str, usual: float, unit: str | None) -> float:
        """A step that is no standard unit is the gap between the model's records, unless the calendar says more."""
        if self.study.steps_per_year and unit in DAYS:
            length = DAYS["year"] / self.study.steps_per_year / DAYS[unit]
            if DAYS[unit] >= DAYS["day"]:  # Hours may be those of running, which no calendar counts.
                return length
            if not isclose(length, usual, rel_tol=_ALIKE):
                self.notes.append(
                    f"{key}: a step is taken to be {in_words(usual, unit)} of its model, though steps_per_year makes "
                    f"it {in_words(length, unit)} of the calendar; time_per_step says how many are meant"
                )
        elif unit is not None and speaks_of_time(self.step.unit):
            self.notes.append(
                f"{key}: a step of the study ({self.study.step}) is taken to be {in_words(usual, unit)} of its model; "
                "if it is not, give the component time_per_step"
            )
        if unit is not None:
            self._unnamed[key] = Span(usual, unit)
        return usual

    def compare_unnamed(self) -> None:
        """Where the models say what a step is, they should agree."""
        spans = iter(self._unnamed.items())
        first, span = next(spans, ("", Span(1, "")))
        for key, own in spans:
            if not isclose(own.length_in(span.unit) or span.amount, span.amount, rel_tol=_ALIKE):
                self.notes.append(
                    f"a step is {in_words(*span)} for {first} and {in_words(*own)} for {key}; give the study a step "
                    'such as "month", to which both are converted'
                )
