# Written by docs/reference.py, for editors and type checkers.
from bayesdyn.batch.laplace import Laplace as Laplace
from bayesdyn.batch.nuts import NUTS as NUTS
from bayesdyn.batch.pymc_models import likelihood as likelihood
from bayesdyn.batch.pymc_models import to_pymc as to_pymc
from bayesdyn.batch.tempering.smc import SMC as SMC
from bayesdyn.diagnostics.identifiability import identifiability as identifiability
from bayesdyn.dynamics.modes import modes as modes
from bayesdyn.dynamics.reduction import reduce as reduce
from bayesdyn.dynamics.simulate import simulate as simulate
from bayesdyn.dynamics.state_space import state_space as state_space
from bayesdyn.errors import BayesdynError as BayesdynError
from bayesdyn.errors import DivergenceError as DivergenceError
from bayesdyn.errors import MethodError as MethodError
from bayesdyn.errors import ModelError as ModelError
from bayesdyn.errors import RecordError as RecordError
from bayesdyn.errors import SimulatorError as SimulatorError
from bayesdyn.inference import infer as infer
from bayesdyn.io.models.files import read_model as read_model
from bayesdyn.io.models.files import write_model as write_model
from bayesdyn.io.reading import read as read
from bayesdyn.io.records import record as record
from bayesdyn.loading import load as load
from bayesdyn.results.comparison import compare as compare
from bayesdyn.results.damage import damage_probability as damage_probability
from bayesdyn.results.fit import Fit as Fit
from bayesdyn.sequential.adaptive.method import AdaptiveVB as AdaptiveVB
from bayesdyn.sequential.em.method import EM as EM
from bayesdyn.sequential.inputs.dual_ukf import DualUKF as DualUKF
from bayesdyn.sequential.inputs.input_ukf import InputUKF as InputUKF
from bayesdyn.sequential.inputs.residual_kf import ResidualKF as ResidualKF
from bayesdyn.sequential.inputs.unbiased.methods import MVUFilter as MVUFilter
from bayesdyn.sequential.inputs.unbiased.methods import MVUSmoother as MVUSmoother
from bayesdyn.sequential.inputs.unbiased.methods import UniversalSmoother as UniversalSmoother
from bayesdyn.sequential.kalman.filters import EKF as EKF
from bayesdyn.sequential.kalman.filters import KF as KF
from bayesdyn.sequential.kalman.filters import UKF as UKF
from bayesdyn.sequential.particles.base import ParticleFilter as ParticleFilter
from bayesdyn.sequential.particles.mixture import MixturePF as MixturePF
from bayesdyn.sequential.particles.mutation import MutationPF as MutationPF
from bayesdyn.sequential.particles.rao_blackwell import RaoBlackwellPF as RaoBlackwellPF
from bayesdyn.sequential.particles.sigma_point import SigmaPointPF as SigmaPointPF
from bayesdyn.sequential.streaming.stream import stream as stream
from bayesdyn.structure.builders import shear_frame as shear_frame
from bayesdyn.structure.damping import ModalDamping as ModalDamping
from bayesdyn.structure.damping import Rayleigh as Rayleigh
from bayesdyn.structure.elements import BaberNoori as BaberNoori
from bayesdyn.structure.elements import Bilinear as Bilinear
from bayesdyn.structure.elements import BoucWen as BoucWen
from bayesdyn.structure.elements import CubicSpring as CubicSpring
from bayesdyn.structure.elements import Damper as Damper
from bayesdyn.structure.elements import Element as Element
from bayesdyn.structure.elements import Friction as Friction
from bayesdyn.structure.elements import Gap as Gap
from bayesdyn.structure.elements import Maxwell as Maxwell
from bayesdyn.structure.elements import Polynomial as Polynomial
from bayesdyn.structure.elements import Spring as Spring
from bayesdyn.structure.inputs import Force as Force
from bayesdyn.structure.inputs import GroundMotion as GroundMotion
from bayesdyn.structure.inputs import Motion as Motion
from bayesdyn.structure.model import Model as Model
from bayesdyn.structure.noise import Autoregressive as Autoregressive
from bayesdyn.structure.noise import StudentT as StudentT
from bayesdyn.structure.priors import LogNormal as LogNormal
from bayesdyn.structure.priors import Normal as Normal
from bayesdyn.structure.priors import Uniform as Uniform
from bayesdyn.structure.priors import Varying as Varying
from bayesdyn.structure.processes import Matern as Matern
from bayesdyn.structure.processes import RandomWalk as RandomWalk
from bayesdyn.structure.processes import WhiteNoise as WhiteNoise
from bayesdyn.structure.sensors import Acceleration as Acceleration
from bayesdyn.structure.sensors import Displacement as Displacement
from bayesdyn.structure.sensors import ElementForce as ElementForce
from bayesdyn.structure.sensors import Sensor as Sensor
from bayesdyn.structure.sensors import Strain as Strain
from bayesdyn.structure.sensors import Velocity as Velocity
from bayesdyn.structure.simulator import Simulator as Simulator
from bayesdyn.workflows.calibration import calibrate as calibrate
from bayesdyn.workflows.many import infer_many as infer_many
from bayesdyn.workflows.multistart import MultiStart as MultiStart
from bayesdyn.workflows.repeatability import repeatability as repeatability

__all__: list[str]
__version__: str
_HOMES: dict[str, str]
_DECLARATIONS: dict[str, str]
_METHODS: dict[str, str]


from bayesdyn.workflows.suggestions.suggest import improve as improve
from bayesdyn.workflows.suggestions.suggest import suggest as suggest
