"""Student's t distribution, for observations with heavy tails."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real

from dbn_engine.errors import ModelError


@dataclass(frozen=True)
class StudentT:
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

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (isinstance(value, Real) and isfinite(value) and (name == "mean" or float(value) > 0)):
                raise ModelError(
                    f"StudentT: {name} must be {'finite' if name == 'mean' else 'positive'}, not {value!r}"
                )
            object.__setattr__(self, name, float(value))

    def __str__(self) -> str:
        return f"StudentT(mean={self.mean:.4g}, scale={self.scale:.4g}, df={self.df:.4g})"
