"""Section 4 of Foulliaron et al. (2017) again: its two tables, and figures 12 to 16.

python docs/examples/foulliaron_2017.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dbn_engine import Weibull
from inference import Engine
from networks import Inspections, MultiModeGDM, Prognosis, prognosis_network

STATES, INTERVAL, LIVES = [1, 2, 3, 4], 5, 1000
TRUTH = MultiModeGDM(
    STATES,
    {1: [Weibull(15, 2), Weibull(10, 6), Weibull(5, 6)], 2: [Weibull(33, 6), Weibull(25, 9), Weibull(15, 15)]},
    new_share=1.0,
)
# The paper's two sequences of diagnoses, their lives, and the "Global RUL" that it prints for them.
PUBLISHED = [
    ([1, 1, 2, 2, 3, 4], 22, [47, 42, 23, 18, 8, 0]),
    ([1] * 7 + [2] * 5 + [3] * 3 + [4], 74, [47, 42, 37, 32, 27, 32, 27, 22, 17, 12, 15, 10, 7, 2, 2, 0]),
]
ESTIMATES = ["Algorithm 1", "Algorithm 5", "posterior mean"]


def simulate():
    """Each life's mode, sojourns and diagnoses."""
    paths = Engine(TRUTH.network()).sample(140, LIVES, seed=0)
    health = paths["health"].unstack().to_numpy()
    sojourns = np.column_stack([(health == state).sum(axis=1) for state in STATES[:-1]])
    diagnoses = [row[: own.sum() + INTERVAL : INTERVAL].tolist() for row, own in zip(health, sojourns, strict=True)]
    return paths["mode"].xs(0, level="step").to_numpy(), sojourns, diagnoses


def posterior(histories):
    rows = [(unit, INTERVAL * place, state) for unit, own in enumerate(histories) for place, state in enumerate(own)]
    return TRUTH.remaining_life(Inspections(pd.DataFrame(rows, columns=["unit", "time", "grade"]), STATES))


def follow(sequences, lives):
    """A row for each diagnosis of each life, with the true remaining life and the three estimates."""
    plain, with_modes, rows = Prognosis(TRUTH.merged()), Prognosis(TRUTH), []
    for unit, (sequence, life) in enumerate(zip(sequences, lives, strict=True)):
        for place, state in enumerate(sequence):
            time = INTERVAL * place
            estimates = [one.update(state, time) if time else one.restart(0) for one in (plain, with_modes)]
            rows.append(
                [unit, time, state, max(life - time, 0), *estimates, with_modes.mode, tuple(sequence[: place + 1])]
            )
    table = pd.DataFrame(rows, columns=["unit", "time", "diagnosis", "true", *ESTIMATES[:2], "mode", "history"])
    places, histories = pd.factorize(table.pop("history"))
    return table.assign(**{ESTIMATES[2]: posterior(histories).mean.to_numpy()[places]})


def panels(titles, x_label, y_label):
    figure = Figure(figsize=(4.2 * len(titles), 3.4), layout="constrained")
    axes = figure.subplots(1, len(titles))
    for own, title in zip(axes, titles, strict=True):
        own.set(title=title, xlabel=x_label)
    axes[0].set_ylabel(y_label)
    return figure, axes


def save(figure, path):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def draw_sojourns(sojourns, path):
    learned, true = MultiModeGDM.from_sojourns(sojourns, STATES).stay_chances(100), TRUTH.stay_chances(100)
    figure, axes = panels([f"State {state}" for state in STATES[:-1]], "sojourn time", "probability")
    for state, own in enumerate(axes):
        steps = np.arange(sojourns[:, state].max() + 3)
        for mode in range(2):
            own.bar(
                steps, learned[mode, state, steps], color=f"C{mode}", alpha=0.5, label=f"mode {mode + 1}, two-stage"
            )
            own.plot(steps, true[mode, state, steps], color=f"C{mode}", label=f"mode {mode + 1}, true")
    save(figure, path)


def draw_tables(table, path):
    figure, axes = panels(["Sequence 1", "Sequence 2"], "time", "remaining life")
    for own, (_, rows) in zip(axes, table.groupby("unit"), strict=True):
        own.plot(rows["time"], rows["true"], "k--", label="true")
        own.plot(rows["time"], rows[ESTIMATES], marker=".", label=ESTIMATES)
    save(figure, path)


def draw_intervals(table, path):
    """Sequence 1 at times 10, 15 and 20."""
    life, estimates = posterior([PUBLISHED[0][0][:count] for count in (3, 4, 5)]), table[ESTIMATES[1]][2:5].to_numpy()
    (low, high), near = life.confidence_interval(estimates, 0.9), life.error_probability(estimates, 5)
    figure, axes = panels(
        [f"Time {10 + 5 * n}: P(error < 5) = {near[n]:.2f}" for n in range(3)], "remaining life", "probability"
    )
    for number, own in enumerate(axes):
        own.bar(range(45), life.probabilities.loc[number, :44], label="posterior")
        own.axvline(estimates[number], color="C1", label=ESTIMATES[1])
        own.axvspan(low[number] - 0.5, high[number] + 0.5, color="C1", alpha=0.15, label="90% interval")
    save(figure, path)


def draw_errors(errors, times, modes, path):
    figure, axes = panels(["Lives in mode 1", "Lives in mode 2"], "time", "root mean square error")
    for mode, own in enumerate(axes, 1):
        own.plot((errors[modes == mode] ** 2).groupby(times).mean() ** 0.5, marker=".", label=ESTIMATES)
    save(figure, path)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    sequences, lives, printed = zip(*PUBLISHED, strict=True)
    table = follow(sequences, lives).assign(**{"paper's Global RUL": np.concatenate(printed)})
    for unit, rows in table.groupby("unit"):
        print(
            f"Table {unit + 1}",
            rows.drop(columns="unit").set_index("time").T.to_string(float_format="%.0f"),
            "",
            sep="\n",
        )

    modes, sojourns, diagnoses = simulate()
    running = follow(diagnoses, sojourns.sum(axis=1)).query("true > 0")
    errors = running[ESTIMATES].sub(running["true"], axis=0)
    print(
        f"RMSE over all diagnoses before failure, {LIVES:,} lives",
        ((errors**2).mean() ** 0.5).round(1).to_string(),
        sep="\n",
    )

    prognosis_network(TRUTH, INTERVAL).network.draw(folder / "figure_12.png")
    draw_sojourns(sojourns, folder / "figure_13.png")
    draw_tables(table, folder / "figure_14.png")
    draw_intervals(table, folder / "figure_15.png")
    draw_errors(errors, running["time"], modes[running["unit"]], folder / "figure_16.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "foulliaron_2017"))
