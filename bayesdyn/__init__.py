"""Bayesian identification of vibrating structures.

Declare a `Model`, hand `infer` a record and a method, and read the `Fit`.
"""

import importlib
from typing import Any

# Names load on first use, so that `import bayesdyn` and `bayesdyn --help` are quick.
_DECLARATIONS = {
    "structure.model": "Model",
    "structure.simulator": "Simulator",
    "structure.builders": "shear_frame moment_frame beam",
    "structure.frames": "Beam",
    "structure.elements": (
        "Element Spring Damper CubicSpring Polynomial BoucWen Bilinear Friction Gap Maxwell "
        "BaberNoori PowerDamper"
    ),
    "structure.hysteresis": "MenegottoPinto Pinching FlagShaped",
    "structure.damping": "Rayleigh ModalDamping",
    "structure.sensors": (
        "Sensor Acceleration Velocity Displacement ElementForce Strain BendingMoment BeamStrain "
        "HingeRotation"
    ),
    "structure.inputs": "Force GroundMotion Motion",
    "structure.processes": "WhiteNoise RandomWalk Matern",
    "structure.noise": "Autoregressive StudentT",
    "structure.priors": "LogNormal Normal Uniform Varying",
}
_METHODS = {
    "sequential.kalman.filters": "KF EKF UKF",
    "sequential.recursive.method": "RecursiveLaplace",
    "sequential.em.method": "EM",
    "sequential.adaptive.method": "AdaptiveVB",
    "sequential.particles.base": "ParticleFilter",
    "sequential.particles.mutation": "MutationPF",
    "sequential.particles.sigma_point": "SigmaPointPF",
    "sequential.particles.mixture": "MixturePF",
    "sequential.particles.rao_blackwell": "RaoBlackwellPF",
    "sequential.inputs.dual_ukf": "DualUKF",
    "sequential.inputs.input_ukf": "InputUKF",
    "sequential.inputs.residual_kf": "ResidualKF",
    "sequential.inputs.unbiased.methods": "MVUFilter MVUSmoother UniversalSmoother",
    "batch.laplace": "Laplace",
    "batch.nuts": "NUTS",
    "batch.tempering.smc": "SMC",
    "workflows.multistart": "MultiStart",
}
_OTHERS = {
    "errors": "BayesdynError DivergenceError MethodError ModelError RecordError SimulatorError",
    "io.records": "record",
    "io.reading": "read",
    "io.signals.preparing": "prepare",
    "io.signals.merging": "merge",
    "io.signals.spectra": "spectra",
    "io.models.files": "read_model write_model",
    "dynamics.simulate": "simulate",
    "dynamics.modes": "modes",
    "dynamics.state_space": "state_space",
    "dynamics.reduction": "reduce",
    "reports.shapes": "plot_modes",
    "modal.data": "ModalData",
    "modal.identify": "identify_modes",
    "inference": "infer",
    "loading": "load",
    "results.fit": "Fit",
    "results.comparison": "compare",
    "results.damage": "damage_probability",
    "diagnostics.identifiability": "identifiability",
    "sequential.streaming.stream": "stream",
    "batch.pymc_models": "to_pymc likelihood",
    "workflows.repeatability": "repeatability",
    "workflows.suggestions.suggest": "suggest improve",
    "workflows.cyclic": "cyclic_test",
    "workflows.placement": "place_sensors",
    "workflows.many": "infer_many",
    "workflows.calibration": "calibrate",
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
