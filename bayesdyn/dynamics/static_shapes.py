"""What the modes of `CondensedEquations` need beyond their state matrix, at given parameters."""

from collections.abc import Mapping

import numpy as np

from bayesdyn.codegen.derivatives import pushforward
from bayesdyn.codegen.expressions import Expr, substitute, variables
from bayesdyn.codegen.sparse import Matrix, to_array
from bayesdyn.dynamics.condensation import CondensedEquations
from bayesdyn.dynamics.coordinates import condensed, uniform_lag
from bayesdyn.structure.damping import ModalDamping, Rayleigh

Values = Mapping[Expr, float]


def _numbers(matrix: Matrix, values: Values) -> Matrix:
    entries = iter(substitute([entry for row in matrix.values() for entry in row.values()], values))
    return {i: {j: next(entries) for j in row} for i, row in matrix.items()}


def static_states(equations: CondensedEquations, values: Values) -> np.ndarray:
    """Return the states after the velocities, (states, coordinates), with every damper at rest."""
    assembly, size = equations.assembly, equations.size
    heavy, light, stiffness = assembly.heavy, assembly.light, _numbers(assembly.stiffness, values)
    own, coupling = to_array(stiffness, light, light), to_array(stiffness, light, heavy)
    roots = np.sqrt(np.abs(np.diag(own))).clip(1e-150)[:, None]
    # Between two dampers a spring may float, so the block can be singular.
    follow = -np.linalg.lstsq(own / roots / roots.T, coupling / roots)[0] / roots
    order, moved = [*heavy, *light], np.vstack([np.eye(size), follow])
    states = np.zeros((equations.structure_size, size))
    states[list(equations.place.values())] = moved[[order.index(c) for c in equations.place]]
    (v,) = variables("rate", 1)
    for index, blocks in equations.laws:
        row = _numbers({0: assembly.parts[index].row}, values)
        deformation = to_array(row, [0], [c if c in equations.place else -1 for c in order]) @ moved
        for law, at in blocks:
            rates = equations.outcome(law, 0.0, v, [0.0] * len(law.states)).rates
            slopes = substitute(pushforward(rates, {v: 1.0}), {**values, v: 0.0})
            states[at] = np.reshape(np.array(slopes), (-1, 1)) * deformation
    return states[2 * size :]


def link_modes(equations: CondensedEquations, values: Values) -> tuple[np.ndarray, ...]:
    """Return the links' own frequencies in rad/s, their damping ratios, and their shapes."""
    assembly, links = equations.assembly, equations.coordinates.links
    stiffness, damping = _numbers(assembly.stiffness, values), equations.model.damping
    others = [i for i in assembly.light if i not in links and stiffness.get(i, {}).get(i)]
    own, follow = condensed(stiffness, links, others)
    inertia = to_array(_numbers(equations.coordinates.link_mass, values), links, links)
    # The singular values of a root keep links of very different stiffness apart.
    root = np.linalg.cholesky(inertia)
    _, omegas, turned = np.linalg.svd(np.linalg.solve(root, np.linalg.cholesky(own)).T)
    shapes = np.linalg.solve(root.T, turned.T)
    order, shapes = [*links, *others], np.vstack([shapes, follow @ shapes])
    given = (
        uniform_lag(equations.model),
        damping.mass if isinstance(damping, Rayleigh) else 0,
        damping.ratios[-1] if isinstance(damping, ModalDamping) else 0,
    )
    lag, by_mass, ratio = substitute([*map(equations.value, given)], values)
    viscous = to_array(_numbers(assembly.damping, values), order, order)
    decay = np.sum(shapes * (viscous @ shapes), axis=0) + by_mass + lag * omegas**2
    every = range(len(assembly.names))
    origin = {i: {i: 1.0} for i in every} | _numbers(assembly.origin, values)
    return omegas, decay / (2 * omegas) + ratio, to_array(origin, every, order) @ shapes
