"""Sensor noise that is coloured or has heavy tails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayesdyn.errors import ModelError
from bayesdyn.structure.priors import LogNormal, Prior, Uniform
from bayesdyn.structure.quantities import Quantity, Use, is_count


class Noise(ABC):
    """A sensor's noise model: a `level`, and the quantities that give it its shape."""

    @property
    @abstractmethod
    def level(self) -> Quantity:
        """The noise's size, or None if it is to be estimated."""

    @abstractmethod
    def shape_uses(self, sensor: str) -> list[Use]:
        """Return where the shape needs a quantity, under its default name if it was left out."""

    @abstractmethod
    def default_priors(self, sensor: str) -> dict[str, Prior]:
        """Return a prior for each quantity of the shape that was left out."""


@dataclass(frozen=True)
class Autoregressive(Noise):
    """Coloured noise: a stationary autoregression from one sample to the next.

    Parameters
    ----------
    order : int, optional
        The number of lags. Left out, `infer` chooses it from the residuals of a first fit.
    sd : float or str, optional
        The noise's standard deviation. Left out, it is the unknown ``"<sensor>.noise"``.
    pacf : sequence of float or str, optional
        The partial autocorrelation at each lag, between -1 and 1; at order 1, the autoregression's
        coefficient. Left out, they are the unknowns ``"<sensor>.pacf1"``, and so on.
    """

    order: int | None = None
    _: KW_ONLY
    sd: Quantity = None
    pacf: Sequence[Quantity] | None = None

    def __post_init__(self) -> None:
        if self.order is not None and not is_count(self.order):
            raise ModelError(
                f"Autoregressive's order is a whole number of lags, not {self.order!r}. Leave it "
                "out to have it chosen; a coefficient goes in pacf=."
            )
        if self.pacf is not None:
            pacf = tuple(self.pacf) if isinstance(self.pacf, list | tuple) else (self.pacf,)
            if not pacf or self.order not in (None, len(pacf)):
                raise ModelError(f"pacf needs one value for each lag, not {self.pacf!r}.")
            vars(self).update(order=len(pacf), pacf=pacf)

    @property
    def level(self) -> Quantity:
        """The standard deviation."""
        return self.sd

    def shape_uses(self, sensor: str) -> list[Use]:
        """Return the partial autocorrelations, of which there are none until the order is known."""
        place = f"partial autocorrelation of sensor {sensor!r}"
        return [
            Use(q, place, "between -1 and 1", True)
            for q in self.pacf or self.default_priors(sensor)
        ]

    def default_priors(self, sensor: str) -> dict[str, Prior]:
        """Return flat priors, which hold every stationary autoregression."""
        lags = range(0 if self.pacf else self.order or 0)
        return {f"{sensor}.pacf{lag + 1}": Uniform(-1.0, 1.0) for lag in lags}


@dataclass(frozen=True)
class StudentT(Noise):
    """White noise with heavy tails, for a record with outliers.

    Parameters
    ----------
    dof : float or str, optional
        The degrees of freedom: 4 is usual, and fewer allow wilder outliers. Left out, they are
        the unknown ``"<sensor>.dof"``.
    scale : float or str, optional
        The distribution's scale. Left out, it is the unknown ``"<sensor>.noise"``.
    """

    dof: Quantity = None
    _: KW_ONLY
    scale: Quantity = None

    @property
    def level(self) -> Quantity:
        """The scale."""
        return self.scale

    def shape_uses(self, sensor: str) -> list[Use]:
        """Return the degrees of freedom."""
        dof = f"{sensor}.dof" if self.dof is None else self.dof
        return [Use(dof, f"dof of sensor {sensor!r}", "positive", True)]

    def default_priors(self, sensor: str) -> dict[str, Prior]:
        """Return a prior from the Cauchy distribution, at 1, to nearly a Gaussian, at 60."""
        return {f"{sensor}.dof": LogNormal(8.0, 1.0)} if self.dof is None else {}


def durbin_levinson(pacf: Sequence[Any]) -> tuple[list[Any], list[Any], Any]:
    """Describe an autoregression of unit variance, given partial autocorrelations or symbols.

    Returns its coefficients, its autocorrelations from lag 0, and its driving noise's variance.
    """
    coefficients: list[Any] = []
    correlations, variance = [1.0], 1.0
    for partial in pacf:
        predicted = sum(c * r for c, r in zip(coefficients, correlations[::-1], strict=False))
        correlations.append(predicted + partial * variance)
        pairs = zip(coefficients, coefficients[::-1], strict=True)
        coefficients = [*(c - partial * mirrored for c, mirrored in pairs), partial]
        variance = variance * (1 - partial * partial)
    return coefficients, correlations, variance
