"""A physical quantity is a number, or the name of a parameter."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, Self, TypeAlias, TypeVar

import numpy as np

from bayesdyn.errors import ModelError

# A float or a str in a declaration. While a law is traced, the same field holds a symbol.
Quantity: TypeAlias = Any
Sign: TypeAlias = Literal["any", "positive", "non-negative", "between -1 and 1"]

Key = TypeVar("Key")
Value = TypeVar("Value")


def is_real(value: object) -> bool:
    """Tell whether a value is a real number. Python counts a bool as one, and NumPy a duration."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_number(value: Any) -> bool:
    """Tell whether a value is a finite real number."""
    return is_real(value) and math.isfinite(value)


def is_count(value: Any, least: int = 1) -> bool:
    """Tell whether a value is a whole number of at least `least`."""
    return is_real(value) and isinstance(value, Integral) and int(value) >= least


@dataclass(frozen=True)
class Use:
    """One place in a declaration where a quantity stands.

    A scale is a noise level or a statistic of an unknown load, and no part of the structure.
    """

    quantity: Quantity
    place: str
    sign: Sign = "any"
    is_scale: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.quantity, str):
            return
        if not is_number(self.quantity):
            raise ModelError(
                f"The {self.place} must be a finite number or a parameter's name, not "
                f"{self.quantity!r}. To estimate it, give it a name here and put its prior "
                "in Model(parameters={name: prior})."
            )
        self.check(self.quantity)

    def check(self, value: float) -> None:
        """Refuse a value of the wrong sign."""
        allowed = {
            "positive": value > 0,
            "non-negative": value >= 0,
            "between -1 and 1": abs(value) < 1,
        }
        if not allowed.get(self.sign, True):
            named = f" (parameter {self.quantity!r})" if isinstance(self.quantity, str) else ""
            raise ModelError(f"The {self.place}{named} is {value:g}. It must be {self.sign}.")


class Fields:
    """A base whose subclasses need only annotate their fields."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Make the subclass a frozen dataclass, unless its author already did."""
        if "__dataclass_fields__" not in vars(cls):
            dataclass(frozen=True)(cls)
        return super().__new__(cls)


class Frozen(Mapping[Key, Value]):
    """A read-only mapping that can be pickled."""

    def __init__(self, items: Mapping[Key, Value] | None = None) -> None:
        self._items = dict(items or {})

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)
