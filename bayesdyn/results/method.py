"""What every inference method is."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import TYPE_CHECKING

from bayesdyn.compiler.problem import Problem
from bayesdyn.errors import MethodError
from bayesdyn.progress import Progress

if TYPE_CHECKING:
    from bayesdyn.results.fit import Fit


class Method(ABC):
    """A frozen dataclass of options that turns a problem into a fit."""

    @abstractmethod
    def run(self, problem: Problem, progress: Progress) -> "Fit":
        """Fit a problem. Users call `infer`."""

    def require_count(self, option: str, least: int = 1) -> None:
        """Refuse an option that is not a whole number of at least `least`."""
        value = getattr(self, option)
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise MethodError(
                f"{type(self).__name__}'s {option} must be a whole number of at least {least}, "
                f"not {value!r}."
            )
