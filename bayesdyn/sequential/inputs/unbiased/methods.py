"""The minimum-variance unbiased filter and smoother, and the universal smoother."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import xarray as xr

from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.dynamics.track import CUBIC, Track
from bayesdyn.errors import DivergenceError, MethodError, RecordError
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs.unbiased.base import WindowMethod, first_overflow
from bayesdyn.sequential.inputs.unbiased.plant import Plant
from bayesdyn.sequential.inputs.unbiased.runs import Output, Run
from bayesdyn.structure.quantities import is_number

_ROWS = ("time", "drive", "readings")


@dataclass(frozen=True)
class MVUFilter(WindowMethod):
    """Loads and states of a known linear structure, each from the earliest readings that show it.

    With feedthrough of full rank, a load comes from the readings at its own sample. With none,
    it comes from the next. The process that an unknown input declares is ignored.

    Parameters
    ----------
    process_noise : float or matrix, optional
        See `UniversalSmoother`.
    """


@dataclass(frozen=True)
class MVUSmoother(WindowMethod):
    """`MVUFilter` with a fixed lag.

    It is the best linear unbiased estimate from the readings within the lag, and so equals
    ``UniversalSmoother(truncation=0)`` wherever the feedthrough is zero or of full rank. It is
    derived from that definition, and is not a transcription of the recursions of Maes et al. or
    of Ebrahimzadeh Hassanabadi et al., nor has it been compared with them.

    Parameters
    ----------
    window : int
        How many later samples each estimate uses.
    process_noise : float or matrix, optional
        See `UniversalSmoother`.
    """

    window: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("window", 0)

    def options(self) -> tuple[int, float | None, bool]:
        """Return the window; nothing is truncated, and loads hold forward."""
        return int(self.window), 0.0, False


@dataclass(frozen=True)
class UniversalSmoother(WindowMethod):
    """Loads and states of a known linear structure, with no model of the loads.

    The feedthrough to the sensors may be zero, of full rank or rank-deficient. The process that
    an unknown input declares is ignored. What was chosen is in ``fit.extras["tuning"]``.

    Parameters
    ----------
    window : int
        How many later samples each estimate uses. 0 is the universal filter.
    truncation : float, optional
        Singular values of the weighted map from loads to readings are dropped below this share
        of the largest, which trades noise for bias. 0 is unbiased. By default, directions are
        kept as far as the readings show more signal than noise.
    process_noise : float or matrix, optional
        The model's error: the spectral density of a white force on each mode of unit mass, or
        the covariance that one step adds to the states. By default it is learnt.
    hold : {"forward", "backward"}
        Whether a load's sample acts over the step after it, as everywhere in bayesdyn, or over
        the step before it, as in the paper.
    """

    window: int = 20
    _: KW_ONLY
    truncation: float | None = None
    hold: str = "forward"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_count("window", 0)
        share = self.truncation
        if share is not None and not (is_number(share) and 0 <= share < 1):
            raise MethodError(
                f"truncation is a share of the largest singular value, from 0 to below 1, not "
                f"{share!r}. Leave it out to have it chosen."
            )
        if self.hold not in ("forward", "backward"):
            raise MethodError(f"hold must be 'forward' or 'backward', not {self.hold!r}.")

    def options(self) -> tuple[int, float | None, bool]:
        """Return the window, the truncation, and whether a load holds backward from its sample."""
        return int(self.window), self.truncation, self.hold == "backward"

    def check_plant(self, plant: Plant) -> None:
        """Accept a feedthrough of any rank."""

    def online(self, problem: ModelProblem) -> "OnlineWindow":
        """Return the running smoother, tuned on a stream's first samples."""
        return OnlineWindow(self, problem)


class OnlineWindow:
    """Holds back the samples whose windows are not yet complete. It satisfies `Online`."""

    def __init__(self, method: WindowMethod, problem: ModelProblem) -> None:
        self._method, self._problem = method, problem
        self._setup = method.set_up(problem, SILENT)
        self._run = Run(self._setup.design, problem.data.initial_covariances[0])
        self._held = self._finished = {n: getattr(problem.data.tracks[0], n)[:0] for n in _ROWS}

    def advance(self, track: Track) -> None:
        """Consume the next samples."""
        self._method.require_complete(self._problem, track)
        self._run.output = output = Output()
        self._run.advance(track)
        rows = {name: np.concatenate([self._held[name], getattr(track, name)]) for name in _ROWS}
        self._finished = {name: array[: len(output.entries)] for name, array in rows.items()}
        self._held = {name: array[len(output.entries) :].copy() for name, array in rows.items()}
        if (row := first_overflow(output)) is not None:
            where = f"t = {self._finished['time'][row]:g} s"
            raise DivergenceError(self._method.overflow_message(where), row)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the estimates that the last `advance` completed, on their own times."""
        design, output = self._setup.design, self._run.output
        count = len(output.entries)
        if not count:
            raise RecordError(
                f"No window is complete yet: the first takes {design.window.length + 1} samples. "
                "Send more, or use a shorter window."
            )
        kinds = np.zeros(count, dtype=np.int64)
        track = replace(self._problem.data.tracks[0], kinds=kinds, **self._finished)
        trailing = latest.with_data(tracks=[track], records=(self._record(track),))
        # The filter, whose innovations these are, runs at the back of the window.
        behind = design.behind if self._run.done > count else 0
        return self._method.make_fit(trailing, self._setup, [output], design.plant.ahead - behind)

    def parameters(self) -> Gaussian:
        """Return no parameters, since the structure is known."""
        return Gaussian(np.empty(0), np.empty((0, 0)))

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return the filter's state and the samples held back."""
        return self._run.checkpoint() | {name: a.copy() for name, a in self._held.items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self._run.restore(checkpoint)
        self._held = {name: np.array(checkpoint[name]) for name in _ROWS}

    def _record(self, track: Track) -> xr.Dataset:
        measured = self._problem.system.equations.measured
        first = 2 + CUBIC * len(measured)
        columns = np.hstack([track.readings, track.drive[:, first::DERIVATIVES]]).T
        named = zip([*self._problem.model.sensors, *measured], columns, strict=True)
        return xr.Dataset({name: ("time", values) for name, values in named}, {"time": track.time})
