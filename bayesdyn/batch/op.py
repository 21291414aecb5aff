"""A problem's log-likelihood as a PyTensor Op, with its adjoint gradient."""

from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesdyn import stacks
from bayesdyn.compiler.problem import Problem


class LogLikelihood(Op):
    """Maps the parameters, then the initial coordinates, to the log-likelihood and its gradient."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def make_node(self, unknowns: Any) -> Apply:
        """Take one vector."""
        return Apply(
            self, [pt.as_tensor_variable(unknowns).astype("float64")], [pt.dscalar(), pt.dvector()]
        )

    def evaluate(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """Return both outputs from one forward and one backward pass."""
        count = len(self.problem.priors)
        value, *gradients = self.problem.gradient(np.array(unknowns[:count]), unknowns[count:])
        return float(value), np.concatenate(gradients)

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        """Fill PyTensor's storage."""
        value, outputs[1][0] = self.evaluate(inputs[0])
        outputs[0][0] = np.asarray(value)

    def _reverse(self, inputs: list, outputs: list, weights: list) -> list:
        if not isinstance(weights[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There are no second derivatives.")]
        return [weights[0] * outputs[1]]


def _numba_form(op: LogLikelihood, **options: Any) -> Any:
    # The time loops are native already; only the glue around them needs the interpreter.
    evaluate = op.evaluate

    def glue(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        return evaluate(unknowns)

    @numba.njit
    def log_likelihood(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = glue(unknowns)
        return np.array(value), gradient

    return log_likelihood


setattr(LogLikelihood, stacks.reverse_mode_method(), LogLikelihood._reverse)
stacks.register_numba(LogLikelihood, _numba_form)
