"""A mean over runs, and its confidence interval."""

from collections.abc import Sequence
from math import fsum, sqrt

# Student's t at 97.5%, for 1 to 5 degrees of freedom. Beyond, the series is within 0.001.
_T_TABLE = (12.706, 4.303, 3.182, 2.776, 2.571)
_T_SERIES = (1.959964, 2.372272, 2.822499, 2.555849, 1.589534)


def mean(values: Sequence[float]) -> float:
    return fsum(values) / len(values)


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Return the 95% confidence interval of the mean, or None for a single value."""
    if not (freedom := len(values) - 1):
        return None
    if freedom <= len(_T_TABLE):
        t = _T_TABLE[freedom - 1]
    else:
        t = sum(term / freedom**power for power, term in enumerate(_T_SERIES))
    middle = mean(values)
    half = t * sqrt(fsum((value - middle) ** 2 for value in values) / freedom / len(values))
    return middle - half, middle + half
