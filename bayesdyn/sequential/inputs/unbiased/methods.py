"""The minimum-variance unbiased filter and smoother, and the universal smoother."""

from dataclasses import KW_ONLY, dataclass

from bayesdyn.errors import MethodError
from bayesdyn.estimation.method import Online
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.inputs.unbiased.base import WindowMethod
from bayesdyn.sequential.inputs.unbiased.online import OnlineWindow
from bayesdyn.sequential.inputs.unbiased.plant import Plant
from bayesdyn.structure.quantities import is_number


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

    It is the estimator of Maes et al. if the feedthrough has full rank, and that of Ebrahimzadeh
    Hassanabadi et al. if there is none.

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

    def online(self, problem: ModelProblem) -> Online:
        """Return the running smoother, tuned on a stream's opening samples."""
        return OnlineWindow(self, problem)
