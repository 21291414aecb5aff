"""Bayesian identification of vibrating structures.

Declare a `Model`, hand `infer` a record and a method, and read the `Fit`.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

# Names load on first use, so that `import bayesdyn` and `bayesdyn --help` are quick.
_DECLARATIONS = {
    "structure.model": "Model",
    "structure.simulator": "Simulator",
    "structure.builders": "shear_frame",
    "structure.elements": "Element Spring Damper CubicSpring BoucWen Bilinear Friction Gap Maxwell",
    "structure.baber_noori": "BaberNoori",
    "structure.damping": "Rayleigh ModalDamping",
    "structure.sensors": "Sensor Acceleration Velocity Displacement ElementForce Strain",
    "structure.inputs": "Force GroundMotion Motion",
    "structure.processes": "WhiteNoise RandomWalk Matern",
    "structure.priors": "LogNormal Normal Uniform",
}
_METHODS = {
    "sequential.kf": "KF",
    "sequential.ekf": "EKF",
    "sequential.ukf": "UKF",
    "sequential.em.method": "EM",
    "sequential.adaptive.adaptive_vb": "AdaptiveVB",
    "sequential.particles.bootstrap": "ParticleFilter",
    "sequential.particles.mutation": "MutationPF",
    "sequential.particles.sigma_point": "SigmaPointPF",
    "sequential.particles.mixture": "MixturePF",
    "sequential.particles.rao_blackwell": "RaoBlackwellPF",
    "sequential.loads.dual_ukf": "DualUKF",
    "sequential.loads.input_ukf": "InputUKF",
    "sequential.loads.residual_kf": "ResidualKF",
    "sequential.unbiased.mvu_filter": "MVUFilter",
    "sequential.unbiased.mvu_smoother": "MVUSmoother",
    "sequential.unbiased.universal": "UniversalSmoother",
    "batch.laplace": "Laplace",
    "batch.nuts": "NUTS",
    "batch.tempering.smc": "SMC",
    "campaigns.multistart": "MultiStart",
}
_OTHERS = {
    "errors": "BayesdynError DivergenceError MethodError ModelError RecordError",
    "io.records": "record",
    "io.reading": "read",
    "io.models.files": "read_model write_model",
    "compiler.simulate": "simulate",
    "compiler.modes": "modes",
    "compiler.state_space": "state_space",
    "compiler.reduction": "reduce",
    "compiler.simulators.calls": "SimulatorError",
    "infer": "infer",
    "loading": "load",
    "results.fit": "Fit",
    "results.comparison": "compare",
    "results.derived": "damage_probability",
    "sequential.identifiability": "identifiability",
    "sequential.streaming.stream": "stream",
    "batch.pymc_models": "to_pymc likelihood",
    "campaigns.many": "infer_many",
    "campaigns.calibration": "calibrate",
}
_EXPORTS = _DECLARATIONS | _METHODS | _OTHERS
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesdyn' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"bayesdyn.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `infer` must not hide the function of the same name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
