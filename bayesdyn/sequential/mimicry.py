"""Find the changes of a structure that another history of its unknown loads would undo.

A change is hidden if, at every frequency, what it does to the readings is something that the
loads could do too. This is exact for small motions, whatever the record and the noise.
"""

from collections.abc import Sequence

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.scales import amplitudes, input_responses, slowest_rate

NUDGE = 1e-4
HIDDEN = 1e-5  # the share of a change's effect, left after the loads' mimicry, that counts as none


def hidden_directions(problem: Problem, standard: np.ndarray, loads: Sequence[str]) -> np.ndarray:
    """Return orthonormal columns, in the standard parameters, that arbitrary `loads` would hide."""
    system, track, count = problem.system, problem.tracks[0], problem.structural
    slowest = slowest_rate(system, problem.values(standard), track)
    rates = (0.1 + 1j) * np.geomspace(slowest / 2, max(np.pi / track.dt / 2, slowest), 16)
    sizes = amplitudes(np.vstack([t.readings for t in problem.tracks]))

    def responses(point: np.ndarray) -> np.ndarray:
        return (input_responses(system, problem.values(point), rates) / sizes[:, None])[
            :, sizes > 0
        ]

    with np.errstate(all="ignore"):
        base = responses(standard)
        norms = np.linalg.norm(base, axis=1, keepdims=True).clip(1e-300)
        nudges = NUDGE * np.eye(count, len(standard))
        changes = np.array(
            [(responses(standard + e) - responses(standard - e)) / norms for e in nudges]
        )
    reach = (base / norms)[:, :, [list(system.model.inputs).index(name) for name in loads]]
    left = changes - reach @ np.linalg.pinv(reach) @ changes
    whole, left = (np.hstack([a.real, a.imag]).reshape(count, -1) for a in (changes, left))
    # Keep the directions that change the response at all, each scaled to a unit change.
    axes, effects, _ = np.linalg.svd(whole, full_matrices=False)
    felt = effects > 1e-5 * effects.max()
    axes = axes[:, felt] / effects[felt]
    mixes, remains, _ = np.linalg.svd(axes.T @ left, full_matrices=False)
    return np.linalg.qr(axes @ mixes[:, remains < HIDDEN])[0]
