"""The names of the inputs through which a model of sensors enters a study's network."""

SENSOR_RULES = ("when_level_above", "when_level_below", "when_rul_below", "when_risk_above")
LAST_CHANCE = "last chance"
"""A rule that only a replay adds: it stops a life whose record ends, or that foresight would."""
WEARS_OUT = "wears out"
_FLAGS = dict(zip(SENSOR_RULES, ("level is high", "level is low", "life is short", "risk is high"), strict=True))


def flag_name(rule: str) -> str:
    return _FLAGS.get(rule, rule)
