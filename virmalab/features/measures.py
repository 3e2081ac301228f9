"""The features of a signal. Samples lie along the last axis, and each result has the features there instead."""

import numpy as np
import pywt
from scipy.fft import next_fast_len, rfft

STATISTICS = ["rms", "mean", "peak", "crest", "skewness", "kurtosis"]
_SLIP = 0.01
_POINTS_PER_LINE = 8
_FEWEST_CYCLES = 2


def statistics(signals: np.ndarray) -> np.ndarray:
    """The STATISTICS. A ratio that a flat signal leaves undefined is NaN."""
    mean, peak, spread = signals.mean(axis=-1), np.abs(signals).max(axis=-1), np.ptp(signals, axis=-1)
    # Powers are taken of values near 1, so that they neither overflow nor vanish.
    crest = 1 / np.sqrt(np.square(_divide(signals, peak)).mean(axis=-1))
    centred = _divide(signals - mean[..., None], spread)
    squares = np.square(centred)
    variance = squares.mean(axis=-1)
    skewness = (squares * centred).mean(axis=-1) / variance**1.5
    kurtosis = np.square(squares).mean(axis=-1) / variance**2
    return np.stack([np.where(peak > 0, peak / crest, 0), mean, peak, crest, skewness, kurtosis], axis=-1)


def _divide(signals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return signals / np.where(sizes > 0, sizes, np.nan)[..., None]


def band_energies(signals: np.ndarray, wavelet: str, level: int) -> np.ndarray:
    """The energy per sample in each wavelet packet, lowest band first. Together they make the mean square."""
    samples = signals.shape[-1]
    # PyWavelets would fill an odd length by repeating a sample, which adds energy; zeros add none.
    packets = np.pad(signals, [(0, 0)] * (signals.ndim - 1) + [(0, -samples % 2**level)])[..., None, :]
    # WaveletPacket makes one call a node, and its tree holds cycles that keep every block in memory for a while.
    for _ in range(level):
        halves = np.stack(pywt.dwt(packets, wavelet, mode="periodization"), axis=-2)
        packets = halves.reshape(*signals.shape[:-1], -1, halves.shape[-1])
    # Each high-pass half comes out mirrored, so the bands lie in Gray-code order.
    bands = np.arange(2**level)
    return np.square(packets).sum(axis=-1)[..., bands ^ (bands >> 1)] / samples


def measurable(frequencies: np.ndarray, samples: int) -> np.ndarray:
    """Which frequencies, in cycles a sample, lie clear of their mirror images about 0 and one half."""
    return np.minimum(frequencies, 0.5 - frequencies) * samples >= _FEWEST_CYCLES - 1e-9


def amplitudes(signals: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The highest amplitude close to each frequency, in cycles a sample; NaN where it cannot be measured."""
    samples = signals.shape[-1]
    window, points = np.hanning(samples + 1)[:-1], next_fast_len(_POINTS_PER_LINE * samples, real=True)
    spectrum = rfft((signals - signals.mean(axis=-1, keepdims=True)) * window, points)
    heights = np.full((*signals.shape[:-1], len(frequencies)), np.nan)
    for place in np.flatnonzero(measurable(frequencies, samples)):
        low, high = (round(frequencies[place] * points * (1 + slip)) for slip in (-_SLIP, _SLIP))
        heights[..., place] = np.abs(spectrum[..., low : high + 1]).max(axis=-1)
    return 2 * heights / window.sum()
