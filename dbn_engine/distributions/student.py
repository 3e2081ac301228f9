"""Student's t distribution, for observations with heavy tails."""

from dataclasses import dataclass

from dbn_engine.distributions.durations import NamedParameters


@dataclass(frozen=True)
class StudentT(NamedParameters):
    """Student's t, for an `Emission`: like a normal distribution, but a wild value moves neither a belief nor a fit.

    Parameters
    ----------
    mean : float
        The centre. It is the mean if `df` is above 1.
    scale : float
        The spread, which becomes the standard deviation as `df` grows.
    df : float, default 4
        The degrees of freedom. The fewer, the heavier the tails; at 2 or less the variance is infinite.

    Examples
    --------
    >>> from dbn_engine import StudentT
    >>> StudentT(20, 1.5)
    StudentT(mean=20.0, scale=1.5, df=4.0)
    """

    mean: float
    scale: float
    df: float = 4.0
    _signed = "mean"
