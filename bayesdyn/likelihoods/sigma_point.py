"""The likelihood of a nonlinear model with unknown loads, by a sigma-point filter."""

from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.discretization import Discrete, discretize
from bayesdyn.dynamics.system import System
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.adjoint import pull_back_filter
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.kernels.linear.kalman import Matrices
from bayesdyn.likelihoods.filtering import Filter, Keep, default_rule, make_samples
from bayesdyn.likelihoods.mixture import Mixture
from bayesdyn.likelihoods.record import ModelLikelihood, log_densities


@dataclass(frozen=True, eq=False)
class SigmaPointLikelihood(ModelLikelihood):
    """The unscented filter over the states, with the process noise of the model at rest."""

    rule: Rule

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter's innovations and their sds."""
        trace = self._run(p, x, Keep.NOTHING)[0]
        return trace.innovations, trace.innovation_sds

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradient by `p`; the initial state is not free."""
        trace, samples, discrete = self._run(p, x, Keep.ALL)
        value = float(log_densities(trace.innovations, trace.innovation_sds).sum())
        if not np.isfinite(value):
            return -np.inf, np.zeros_like(p), np.zeros_like(x)
        system, estimator = self.system, self._filter()
        lanes = estimator.lanes(p, samples)
        by_process, by_sensor, by_initial = pull_back_filter(
            estimator.functions(pullbacks=True), estimator.rule, samples, lanes, trace
        )
        weights = Matrices(*map(np.zeros_like, discrete.matrices))._replace(
            process_noise=by_process
        )
        by_p = lanes.p_weights.sum(1) + system.at_rest.pullback(
            p, discrete.pullback(weights, by_initial)
        )
        by_p += system.noise_pullback(2 * system.white_noise(p) * np.diag(by_sensor))
        return value, by_p, np.zeros_like(x)

    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the mixture of the draws' smoothers or filters."""
        mixture, estimator = Mixture(), Filter(observer, default_rule(len(observer.states)))
        for q, y in zip(p.T, x.T, strict=True):
            trace = self._run(q.copy(), y, Keep.ALL)[0]
            if smooth:
                estimator.smooth(trace)
            mixture.add(*estimator.observe(self.track, q, trace.means, trace.roots))
        return mixture.moments()

    def _filter(self) -> Filter:
        return Filter(self.system, self.rule)

    def _run(self, p: np.ndarray, x: np.ndarray, keep: Keep) -> tuple[Trace, Samples, Discrete]:
        discrete = discretize(self.system, self.track, p)
        noises = (discrete.matrices.process_noise, discrete.matrices.sensor_noise)
        samples = make_samples(self.system, self.track, self.max_step, p, *noises)
        root = root_of(self.initial + discrete.initial)
        return self._filter().run(samples, p, x.copy(), root, keep)[0], samples, discrete
