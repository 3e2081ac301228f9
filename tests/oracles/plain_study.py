"""A plain step-by-step simulator of a study, given as a dict with one setting. It shares no code with the product.

Every component has modes with stays as lists, or transitions. A stay is drawn whole when it begins.
"""

import math
from collections import defaultdict


def pick(random, chances):
    return random.choices(range(len(chances)), chances)[0]


def laws_of(wear):
    return (
        [(mode["weight"], mode["sojourn"]) for mode in wear["mode"]] if "mode" in wear else [(1, wear.get("sojourn"))]
    )


def mean_within(law, low, high=10**6):
    inside = [(stay, chance) for stay, chance in enumerate(law, 1) if low <= stay <= high and chance]
    if not inside:
        return high if any(law[high:]) else low
    return math.floor(sum(stay * chance for stay, chance in inside) / sum(chance for _, chance in inside) + 1e-9)


class Estimate:
    """The prognosis algorithm with mean sojourns."""

    def __init__(self, modes, state, time, spent=0):
        self.modes, self.state, self.time, self.spent, self.mode = modes, state, time, spent, 0
        mean = sum(
            weight * stay * chance for weight, laws in modes for stay, chance in enumerate([*laws, []][state], 1)
        )
        self.judge(state, math.floor(mean + 1e-9))
        self.guess()

    def judge(self, state, stay):
        scores = [weight * sum(law[stay - 1 : stay]) for weight, laws in self.modes for law in laws[state : state + 1]]
        self.mode = scores.index(max(scores)) if any(scores) else self.mode

    def guess(self):
        laws = self.modes[self.mode][1]
        self.left = mean_within(laws[self.state], self.spent + 1) - self.spent if self.state < len(laws) else 0

    def update(self, reading, time):
        gap, passed, laws = time - self.time, max(reading - self.state, 0), self.modes[self.mode][1]
        if passed == 0:
            self.spent += gap
            self.judge(self.state, self.spent)
        elif passed == 1:
            ended = (
                self.spent + self.left
                if self.left <= gap
                else mean_within(laws[self.state], self.spent + 1, self.spent + gap)
            )
            self.spent += gap - ended
            self.judge(self.state, ended)
        else:
            self.spent = max(gap - passed, 0) // 2
        self.state, self.time, self.left = self.state + passed, time, self.left - gap
        if passed or self.left <= 0:
            self.guess()

    def at(self, time):
        later = sum(mean_within(law, 1) for law in self.modes[self.mode][1][self.state + 1 :])
        return max(self.left + later - (time - self.time), 0)


class Life:
    """How a situation (state, mode, time spent, length of the stay, state failed from) can change."""

    def __init__(self, wear, size):
        self.modes, self.transitions, self.failed = laws_of(wear), wear.get("transitions"), size - 1

    def enter(self, state, mode, spent=0):
        if self.transitions:
            return [((state, 0, 0, 0, 0), 1.0)]
        law = self.modes[mode][1][state]
        later = [(stay, chance) for stay, chance in enumerate(law, 1) if stay > spent] or [(spent + 1, 1.0)]
        return [((state, mode, spent, stay, 0), chance / sum(p for _, p in later)) for stay, chance in later]

    def new(self):
        return [
            (one, weight * chance) for mode, (weight, _) in enumerate(self.modes) for one, chance in self.enter(0, mode)
        ]

    def act(self, situation, action, states):
        state, mode, spent, _, origin = situation
        if action.get("minimal"):
            return self.enter(origin, mode, spent) if state == self.failed else [(situation, 1.0)]
        return self.enter(states.index(action["to"]), mode) if action.get("to", states[0]) != states[0] else self.new()

    def wear(self, situation):
        state, mode, spent, stay, _ = situation
        if state == self.failed:
            return [(situation, 1.0)]
        if self.transitions:
            return [((after, 0, 0, 0, state), chance) for after, chance in enumerate(self.transitions[state])]
        if spent + 1 < stay:
            return [((state, mode, spent + 1, stay, 0), 1.0)]
        return [((self.failed, mode, stay, 0, state), 1.0)] if state + 1 == self.failed else self.enter(state + 1, mode)


def draw(random, outcomes):
    return outcomes[pick(random, [chance for _, chance in outcomes])][0]


def spread(belief, change):
    result = defaultdict(float)
    for situation, chance in belief:
        for after, weight in change(situation):
            result[after] += chance * weight
    return list(result.items())


class Unit:
    def __init__(self, study, kind, random):
        (policy,) = study["policy"].values()
        self.kind, self.keys = kind, study["component"][kind]
        self.rules, self.states = policy | policy.get("component", {}).get(kind, {}), self.keys["states"]
        self.life, self.failed = Life(self.keys, len(self.states)), len(self.states) - 1
        self.believed = Life(self.rules.get("believes", self.keys), len(self.states))
        self.age, self.order, self.due, self.repair, self.known = (
            self.keys.get("start", {}).get("age", 0),
            None,
            0,
            0,
            False,
        )
        self.renewal, self.renewal_due = None, 0
        self.now = draw(random, self.start(self.life))
        self.belief = self.start(self.believed) if "when_risk_above" in self.rules else []
        law = self.start(self.life)
        spent = math.floor(sum(one[2] * chance for one, chance in law) / sum(chance for _, chance in law) + 1e-9)
        self.estimate = Estimate(self.believed.modes, self.now[0], 0, spent) if "when_rul_below" in self.rules else None
        self.actions = {
            name: {key: value[kind] if isinstance(value, dict) else value for key, value in action.items()}
            for name, action in study["action"].items()
        }

    def start(self, life):
        law, state = life.new(), self.states.index(self.keys.get("start", {}).get("state", self.states[0]))
        for _ in range(self.age):
            law = spread(law, life.wear)
        return [one for one in law if one[0][0] == state and one[1]]

    def learn(self, likelihoods):
        weighed = [(one, chance * likelihoods[one[0]]) for one, chance in self.belief if chance * likelihoods[one[0]]]
        self.belief = weighed or self.belief

    def worn(self, law):
        """At the speed that the contexts of this step give."""
        for _ in range(int(self.pace)):
            law = spread(law, self.believed.wear)
        share = self.pace % 1
        return spread(
            law, lambda one: [(one, 1 - share), *((after, share * p) for after, p in self.believed.wear(one))]
        )

    def risk(self, within):
        law = self.belief
        if self.known and self.replaces_patch(self.rules["when_risk_above"]["do"]):
            law = spread(law, lambda one: self.believed.act(one, {"minimal": True}, self.states))
        for _ in range(within):
            law = self.worn(law)
        return sum(chance for one, chance in law if one[0] == self.failed) / sum(chance for _, chance in law)

    def replaces_patch(self, name):
        return self.actions[self.rules["on_failure"]].get("minimal") and not self.actions[name].get("minimal")

    def observe(self, study, time, contexts, random, totals):
        state, size, worst = self.now[0], len(self.states), None
        self.pace = math.prod(self.keys["speed"].get(name, {}).get(own, 1) for name, own in contexts.items())
        is_hidden = self.keys.get("failure") == "hidden"
        likelihoods = [is_hidden or (other == self.failed) == (state == self.failed) for other in range(size)]
        for name, interval in self.rules.get("inspect", {}).items():
            if time and time % interval == 0 and not self.repair:
                matrix = study["device"][name].get("confusion") or [
                    [row == one for one in range(size)] for row in range(size)
                ]
                if isinstance(matrix, dict):
                    ((context, matrices),) = matrix.items()
                    matrix = matrices[contexts[context]]
                reading = pick(random, matrix[state])
                worst, likelihoods = (
                    max(worst or 0, reading),
                    [own * row[reading] for own, row in zip(likelihoods, matrix, strict=True)],
                )
                totals["inspection"] += study["device"][name]["cost"]
                totals["false_alarm"] += reading > state
        self.learn(likelihoods)
        if worst is not None and self.estimate:
            self.estimate.update(worst, time)
        self.known = (
            (worst == self.failed or (self.known and self.order is not None)) if is_hidden else state == self.failed
        )
        return worst

    def called_for(self, reading, time):
        """The actions of the preventive rules that fire, in their order."""
        rules = self.rules
        fires = {
            "when_rul_below": lambda rule: (
                self.estimate.at(time) <= rule["steps"] and not (self.known and self.estimate.state == self.failed)
            ),
            "when_risk_above": lambda rule: self.risk(rule["within"]) > rule["probability"],
            "at_age": lambda rule: self.age >= rule["steps"],
            "every": lambda rule: time and time % rule["steps"] == 0,
        }
        if reading is not None and self.states[reading] in rules.get("when_diagnosed", {}):
            yield rules["when_diagnosed"][self.states[reading]]
        yield from (rules[name]["do"] for name in fires if name in rules and fires[name](rules[name]))

    def decide(self, reading, time):
        wanted = None
        if self.known:
            if self.order != self.rules["on_failure"]:
                self.order = self.rules["on_failure"]
                self.due = time + self.actions[self.order]["delay"]
            if self.renewal is None and self.actions[self.order].get("minimal"):
                wanted = next(filter(self.replaces_patch, self.called_for(reading, time)), None)
        elif self.order is None and self.renewal is None:
            wanted = next(self.called_for(reading, time), None)
        if wanted and self.replaces_patch(wanted):
            self.renewal, self.renewal_due = wanted, time + self.actions[wanted]["delay"]
        elif wanted:
            self.order, self.due = wanted, time + self.actions[wanted]["delay"]

    def work_due(self, time):
        orders = [] if self.repair else [(self.renewal, self.renewal_due), (self.order, self.due)]
        return [name for name, due in orders if name and due <= time]

    def act(self, name, time, random, totals):
        action, self.order = self.actions[name], None
        self.renewal = None if name == self.renewal else self.renewal
        self.repair = action["duration"]
        totals["corrective" if self.known and name == self.rules["on_failure"] else "preventive"] += action["cost"]
        totals["action"] += 1
        if random.random() < action["success"]:
            self.now = draw(random, self.life.act(self.now, action, self.states))
            self.belief = spread(self.belief, lambda one: self.believed.act(one, action, self.states))
            self.age *= bool(action.get("minimal"))
            self.estimate = self.estimate and Estimate(self.believed.modes, self.now[0], time)


def start_work(system, units, time, random, totals):
    chosen, crewed = {}, {unit for unit in units if unit.repair}

    def choose(unit, name):
        takes_time = unit.actions[name]["duration"] > 0
        if takes_time and len(crewed | {unit}) > system.get("crew", len(units)):
            return False
        chosen[unit] = name
        crewed.update([unit] * takes_time)
        return True

    for unit in sorted(units, key=lambda one: not one.known):
        for name in unit.work_due(time):
            if choose(unit, name):
                break
    ordered = set(chosen)
    for unit in units:
        if (rule := unit.rules.get("opportunity")) and ordered - {unit} and not (unit.repair or unit.renewal):
            is_free = unit.order is None or (unit.known and unit.replaces_patch(rule["do"]))
            if is_free and unit.age >= rule["from_age"]:
                choose(unit, rule["do"])
    for unit, name in chosen.items():
        unit.act(name, time, random, totals)
    totals["setup"] += system["setup_cost"] * bool(chosen)


def wear_all(units, contexts, random, totals):
    felt = [(unit, unit.kind, unit.states[-1 if unit.repair else unit.now[0]]) for unit in units]
    felt += [(None, name, state) for name, state in contexts.items()]
    for unit in units:
        if unit.repair:
            unit.repair -= 1
            continue
        speed = math.prod(
            unit.keys.get("speed", {}).get(name, {}).get(state, 1) for other, name, state in felt if other is not unit
        )
        worked, unit.age, unit.belief = (
            unit.now[0] != unit.failed,
            unit.age + 1,
            unit.worn(unit.belief),
        )
        for _ in range(int(speed) + (random.random() < speed % 1)):
            unit.now = draw(random, unit.life.wear(unit.now))
        totals["failure"] += worked and unit.now[0] == unit.failed


def next_context(context, state, time, random):
    if "cycle" in context:
        round_trip = [name for name, stay in zip(context["states"], context["cycle"], strict=True) for _ in range(stay)]
        return round_trip[(time + 1) % len(round_trip)]
    return context["states"][pick(random, context["transitions"][context["states"].index(state)])]


def one_path(study, random):
    """The mean per step of each kind of cost and event."""
    units = [
        Unit(study, kind, random) for kind, keys in study["component"].items() for _ in range(keys.get("count", 1))
    ]
    contexts, totals = {name: keys["states"][0] for name, keys in study["context"].items()}, defaultdict(float)
    for time in range(study["horizon"]):
        opened = [unit.now[0] for unit in units]
        for unit in units:
            reading = unit.observe(study, time, contexts, random, totals)
            if not unit.repair:
                unit.decide(reading, time)
        start_work(study["system"], units, time, random, totals)
        running = [(unit, state) for unit, state in zip(units, opened, strict=True) if not unit.repair]
        totals["running"] += sum(unit.keys["running_cost"].get(unit.states[state], 0) for unit, state in running)
        is_up = sum(state != unit.failed for unit, state in running) >= study["system"]["needs"]
        totals["available"] += is_up
        totals["downtime"] += study["system"]["down_cost"] * (not is_up)
        wear_all(units, contexts, random, totals)
        contexts = {name: next_context(study["context"][name], state, time, random) for name, state in contexts.items()}
    return {name: total / study["horizon"] for name, total in totals.items()}
