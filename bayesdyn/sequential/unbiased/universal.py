"""The universal smoother of Liu, Ebrahimzadeh Hassanabadi and Dias-da-Costa."""

from dataclasses import KW_ONLY, dataclass

from bayesdyn.compiler.problem import Problem
from bayesdyn.errors import MethodError
from bayesdyn.sequential.streaming.online import Online
from bayesdyn.sequential.unbiased.base import WindowMethod
from bayesdyn.sequential.unbiased.online import OnlineWindow
from bayesdyn.sequential.unbiased.plant import Plant
from bayesdyn.structure.quantities import is_number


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

    def online(self, problem: Problem) -> Online:
        """Return the running smoother, tuned on a stream's opening samples."""
        return OnlineWindow(self, problem)
