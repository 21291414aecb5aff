"""What every inference method is, and the checks of options that methods share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError, listed, suggest
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.progress import Progress
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import Prior, Varying
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.structure.quantities import Frozen, is_count, is_number
from bayesdyn.structure.simulator import Simulator


class Method(ABC):
    """A frozen dataclass of options that turns a problem into a fit."""

    # Whether it asks only for responses, and so serves a Simulator, which has no state to step.
    serves_simulators: ClassVar[bool] = False
    # Whether it serves Autoregressive and StudentT noise, and noise on a measured input.
    serves_noise_models: ClassVar[bool] = False
    # Whether it asks only for the likelihood, and so serves a band and an unknown delay.
    is_batch: ClassVar[bool] = False
    # Whether it takes "auto" for a rate in ``drift``.
    learns_drift: ClassVar[bool] = False
    # Whether it holds each unknown load over a step, and so honours any hold.
    holds_loads: ClassVar[bool] = False

    @abstractmethod
    def run(self, problem: Any, progress: Progress) -> Any:
        """Return the `Fit` of a problem. Users call `infer`."""

    def admit(self, model: Model | Simulator) -> None:
        """Refuse a declaration that `run` would otherwise not follow."""
        name = type(self).__name__
        if not hasattr(self, "run_varying"):
            refuse_varying(model, name)
        if not isinstance(model, Model):
            if not self.serves_simulators:
                raise MethodError(
                    f"{name} needs a structure's equations, and a Simulator gives only its "
                    "responses. Use bd.AdaptiveVB(), bd.Laplace() or bd.SMC(), or a bd.Model."
                )
            return
        if not self.serves_noise_models:
            refuse_noise_models(model, name)
        if not self.is_batch:
            refuse_unknown_delays(model, name)
        if not self.holds_loads:
            refuse_held_loads(model, name)

    @property
    def fits_declared_likelihood(self) -> bool:
        """Whether it fits the problem's own likelihood, with constant parameters."""
        return not self.drifts

    @property
    def drifts(self) -> bool:
        """Whether it lets some parameter drift."""
        return any((getattr(self, "drift", None) or {}).values())

    def recentred(
        self, problem: Any, mean: np.ndarray, sd: np.ndarray, wider: np.ndarray
    ) -> np.ndarray:
        """Return the standard mean that keeps the method's estimate when `sd` becomes `wider`."""
        return mean

    def require_count(self, option: str, least: int = 1) -> None:
        """Refuse an option that is not a whole number of at least `least`."""
        require_count(f"{type(self).__name__}'s {option}", getattr(self, option), least)

    def require_between(self, option: str, low: float, high: float) -> None:
        """Refuse an option that is not a number within bounds."""
        value = getattr(self, option)
        if not (is_number(value) and low <= value <= high):
            raise MethodError(
                f"{type(self).__name__}'s {option} must be a number from {low:g} to {high:g}, "
                f"not {value!r}."
            )

    def require_polish(self) -> None:
        """Check the option ``polish``."""
        polish = getattr(self, "polish", False)
        if polish != "auto" and polish is not False:
            raise MethodError(
                f"polish is 'auto' or False, not {polish!r}. For the optimiser, use bd.Laplace()."
            )

    def freeze_drift(self) -> None:
        """Check the option ``drift``, and make it read-only."""
        drift = vars(self)["drift"]
        if drift is None:
            return
        rates: list[Any] = list(drift.values()) if isinstance(drift, Mapping) else [None]
        numbers = [rate for rate in rates if not (isinstance(rate, str) and rate == "auto")]
        if not all(is_number(rate) and rate >= 0 for rate in numbers):
            raise MethodError(
                f"drift takes {{name: rate}} with rates of 0 or more, or 'auto', not {drift!r}."
            )
        if len(numbers) < len(rates) and not self.learns_drift:
            raise MethodError(
                f"{type(self).__name__} cannot learn a drift rate. Give it the one that bd.UKF() "
                "or bd.RecursiveLaplace() learns."
            )
        vars(self)["drift"] = Frozen(drift)

    def drift_rates(self, problem: Problem) -> np.ndarray:
        """Return the ``drift`` of each of the structure's parameters, and NaN for "auto"."""
        drift = vars(self)["drift"] or {}
        known = problem.unknowns.names[: problem.unknowns.structural]
        for name in set(drift) - set(known):
            raise MethodError(
                f"drift names {name!r}, which is not a parameter of the structure with a prior. "
                f"{suggest(name, known)}"
            )
        rates = [drift.get(name, 0.0) for name in known]
        return np.array([np.nan if rate == "auto" else rate for rate in rates], dtype=float)


def require_method(method: Any) -> None:
    """Refuse what is not a method, such as its class."""
    if not isinstance(method, Method):
        hint = f"bd.{method.__name__}()" if isinstance(method, type) else "such as bd.UKF()"
        raise MethodError(f"method must be a method object, {hint}, not {method!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not is_count(value, least):
        raise MethodError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_noise(problem: Problem, consequence: str) -> None:
    """Refuse exact sensors, and say what would follow from them."""
    levels = zip(problem.model.sensors, problem.noise(problem.unknowns.medians), strict=True)
    if exact := [name for name, level in levels if level == 0]:
        raise MethodError(
            f"With noise=0 on {listed(exact)} {consequence}. State a small noise, leave it out to "
            "have it estimated, or use bd.UKF()."
        )


def refuse_varying(model: Model | Simulator, user: str) -> None:
    """Refuse a parameter that differs between records."""
    if names := [name for name, prior in model.parameters.items() if isinstance(prior, Varying)]:
        raise MethodError(
            f"{user} cannot serve the Varying prior of {listed(names)}. Fit the records together "
            "with bd.Laplace() or bd.NUTS(), or give a plain prior."
        )


def refuse_noise_models(model: Model, user: str) -> None:
    """Refuse any noise but white Gaussian noise on the sensors."""
    found = [
        f"noise on the input {name!r}" for name, load in model.inputs.items() if load.noise != 0
    ]
    for name, sensor in model.sensors.items():
        if isinstance(sensor.noise, Noise):
            found.append(f"{type(sensor.noise).__name__} noise of {name!r}")
    if found:
        raise MethodError(
            f"{user} cannot serve the {found[0]}. Use bd.Laplace(), bd.NUTS() or bd.UKF(), or "
            "leave it out: robust= still widens the fit."
        )


def refuse_unknown_delays(model: Model, user: str) -> None:
    """Refuse a delay that has a prior."""
    for name, sensor in model.sensors.items():
        if isinstance(model.parameters.get(sensor.channel_delay), Prior):  # type: ignore[arg-type]
            raise MethodError(
                f"{user} cannot estimate the delay of {name!r}, since it takes each reading at its "
                "time. Estimate it with bd.Laplace(), and then give it as a number."
            )


def refuse_held_loads(model: Model, user: str) -> None:
    """Reject a zero-order hold, where a load is taken to follow its process in continuous time."""
    for name, load in model.inputs.items():
        if load.hold == "zero" and not isinstance(load.unknown, WhiteNoise | None):
            raise MethodError(
                f"{user} takes {name!r} to follow its {type(load.unknown).__name__} between "
                "samples, so it cannot honour hold='zero'. Leave the hold out, which shifts a held "
                "load by up to half a step; or declare bd.WhiteNoise(); or, if the "
                "structure is linear and known, use bd.UniversalSmoother()."
            )


class Online(Protocol):
    """A running estimator of constant size. A method's ``online(problem)`` makes one.

    The problem holds the stream's opening samples, which set the default priors; none of them has
    been consumed yet. The result must not depend on how the samples are cut into chunks.
    """

    def advance(self, track: Track) -> None:
        """Consume the next samples. Only the stream's very first has a step of length 0."""

    def fit(self, latest: ModelProblem) -> Any:
        """Return the present estimate, with its paths over the samples of the last `advance`.

        `latest` is the problem with those samples as its record. A fixed-lag method's paths
        trail them by its lag.
        """

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters at the end of the last `advance`."""

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return all that `restore` needs, random state included, as numeric arrays."""

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint of an estimator made from the same method and problem."""
