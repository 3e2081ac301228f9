"""What the prognosis algorithms and their network both read from a model."""

import numpy as np

from dbn_engine import ModelError
from networks.duration.declaration import likeliest_modes
from networks.duration.model import DurationModel


def round_down(mean: np.ndarray) -> np.ndarray:
    """A mean that is whole but for rounding error stays whole."""
    return np.floor(mean + 1e-9).astype(np.int64)


class SojournTables:
    """`pmf[mode, state, steps]`, padded with `room` impossible lengths, and the likeliest mode of each sojourn."""

    def __init__(self, model: DurationModel, guess: str, room: int = 0) -> None:
        if not isinstance(model, DurationModel):
            raise ModelError(f"a prognosis needs a duration model, not {type(model).__name__}")
        if guess not in ("mean", "sampled"):
            raise ModelError(f"guess is 'mean' or 'sampled', not {guess!r}")
        self.is_sampled = guess == "sampled"
        self.failed = len(model.states) - 1
        self.modes = model._mode_names
        self.pmf = model.stay_chances(model.counter_length + room)
        self.steps = np.arange(self.pmf.shape[2])
        self.likeliest = likeliest_modes(self.pmf, model._weights)
        self.mixtures = np.einsum("m,mxs->xs", model._weights, self.pmf)
