"""Priors, each a map from a standard normal, so that every method works in the same space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, astuple, dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesdyn.errors import ModelError
from bayesdyn.structure.quantities import is_number


class Prior(ABC):
    """The distribution of an unknown parameter."""

    @abstractmethod
    def value(self, standard: Any, functions: Any = special) -> Any:
        """Map a standard normal variable to the user's units.

        `functions` supplies ``exp2`` and ``ndtr`` for the type of `standard`.
        """

    @abstractmethod
    def standard(self, value: Any) -> Any:
        """Map a value in the user's units back to the standard normal variable."""

    @abstractmethod
    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""

    def weight_below_zero(self) -> float:
        """Return the probability of a negative value."""
        with np.errstate(divide="ignore"):
            return float(special.ndtr(self.standard(0.0)))


def _require(prior: Any, holds: Any, rule: str) -> None:
    if not all(is_number(field) for field in astuple(prior)):
        raise ModelError(f"{prior!r} needs finite numbers.")
    if not holds():
        raise ModelError(f"{prior!r} needs {rule}. To fix a parameter, give a plain number.")


@dataclass(frozen=True)
class LogNormal(Prior):
    """A positive quantity, known to within a factor.

    Parameters
    ----------
    median : float
        The best guess.
    sigma : float
        The standard deviation of the natural logarithm: 0.3 is about 30 %.
    """

    median: float
    sigma: float

    def __post_init__(self) -> None:
        _require(self, lambda: self.median > 0 and self.sigma > 0, "a positive median and sigma")

    def value(self, standard: Any, functions: Any = special) -> Any:
        """Return ``median exp(sigma standard)``."""
        return self.median * functions.exp2(self.sigma / math.log(2) * standard)

    def standard(self, value: Any) -> Any:
        """Invert `value`."""
        return np.log(value / self.median) / self.sigma

    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""
        return self.sigma * self.value(standard)


@dataclass(frozen=True)
class Normal(Prior):
    """A quantity of either sign.

    Parameters
    ----------
    mean, sd : float
        The mean and the standard deviation.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _require(self, lambda: self.sd > 0, "a positive sd")

    def value(self, standard: Any, functions: Any = special) -> Any:
        """Return ``mean + sd standard``."""
        return self.mean + self.sd * standard

    def standard(self, value: Any) -> Any:
        """Invert `value`."""
        return (value - self.mean) / self.sd

    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""
        return np.full_like(standard, self.sd, dtype=float)


@dataclass(frozen=True)
class Uniform(Prior):
    """A quantity between hard bounds.

    Parameters
    ----------
    lower, upper : float
        The bounds.
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        _require(self, lambda: self.lower < self.upper, "lower < upper")

    def value(self, standard: Any, functions: Any = special) -> Any:
        """Spread the normal distribution function between the bounds."""
        return self.lower + (self.upper - self.lower) * functions.ndtr(standard)

    def standard(self, value: Any) -> Any:
        """Invert `value`."""
        return special.ndtri(np.clip((value - self.lower) / (self.upper - self.lower), 0, 1))

    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""
        return (self.upper - self.lower) * np.exp(-0.5 * standard**2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Varying(Prior):
    """A parameter that differs between records, about a centre and along any covariates.

    A fit of ``k`` has the centre ``k``, which is its value at the records' mean covariates; a slope
    such as ``k.temperature``; the sd ``k.spread`` that is left; and each record's ``k[0]``,
    ``k[1]``, ... Under a `LogNormal` the slope and the spread are those of the logarithm, so 0.01
    is 1 %. Otherwise they are in the parameter's units.

    Parameters
    ----------
    prior : Prior
        The centre's.
    on : str or sequence of str
        Covariates, each a number in every ``record.attrs``.
    spread : Prior, optional
        By default, a wide log-normal about a tenth of the sd of `prior`.
    """

    prior: Prior
    on: str | Sequence[str] = ()
    _: KW_ONLY
    spread: Prior | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Prior) or isinstance(self.prior, Varying):
            raise ModelError(
                f"Varying takes a prior such as bd.LogNormal(9, 0.3), not {self.prior!r}."
            )
        on = tuple(self.on) if isinstance(self.on, list | tuple) else (self.on,)
        if not all(isinstance(name, str) for name in on) or len({*on, "spread"}) <= len(on):
            raise ModelError(f"on= takes distinct names other than 'spread', not {self.on!r}.")
        object.__setattr__(self, "on", on)
        if self.spread is not None and (
            not isinstance(self.spread, Prior) or self.spread.weight_below_zero() > 0
        ):
            raise ModelError(
                f"spread= takes a positive prior, such as bd.LogNormal, not {self.spread!r}."
            )

    def value(self, standard: Any, functions: Any = special) -> Any:
        """Return the value under the centre's prior."""
        return self.prior.value(standard, functions)

    def standard(self, value: Any) -> Any:
        """Invert `value`."""
        return self.prior.standard(value)

    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""
        return self.prior.slope(standard)


@dataclass(frozen=True)
class Shifted(Prior):
    """Another prior, whose standard variable has this `mean` and `sd`. No file holds one."""

    base: Prior
    mean: float
    sd: float = 1.0

    def value(self, standard: Any, functions: Any = special) -> Any:
        """Return the base's value at the shifted variable."""
        return self.base.value(self.mean + self.sd * standard, functions)

    def standard(self, value: Any) -> Any:
        """Invert `value`."""
        return (self.base.standard(value) - self.mean) / self.sd

    def slope(self, standard: Any) -> Any:
        """Return the derivative of `value`."""
        return self.sd * self.base.slope(self.mean + self.sd * standard)
