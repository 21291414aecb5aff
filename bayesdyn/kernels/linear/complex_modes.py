"""The responses of a linear model's complex modes, and their sensitivities to the poles."""

import numpy as np

from bayesdyn.kernels.jit import kernel

TINY = 1e-100  # a free decay stops here, since subnormal numbers are slow


@kernel
def modal_responses(
    decays: np.ndarray,  # (kinds, poles), complex: exp(λ h)
    lengths: np.ndarray,  # (kinds,): h
    weights: np.ndarray,  # (kinds, 2, 4, poles), complex: of an input's derivatives, then by λ
    kinds: np.ndarray,  # (T,)
    inputs: np.ndarray,  # (T, inputs, 4): each one's derivatives at the start of the step
    responses: np.ndarray,  # (T + 1, inputs, 2, poles), complex: g and dg/dλ; row 0 is given
) -> None:
    """Solve ``g' = λ g + u`` exactly, for each pole λ and each input u."""
    for k in range(len(kinds)):
        decay, length, weight = decays[kinds[k]], lengths[kinds[k]], weights[kinds[k]]
        for a in range(inputs.shape[1]):
            before, after = responses[k, a], responses[k + 1, a]
            u0, u1, u2, u3 = inputs[k, a, 0], inputs[k, a, 1], inputs[k, a, 2], inputs[k, a, 3]
            for n in range(2):
                w = weight[n]
                for i in range(len(decay)):
                    x = before[n, i]
                    real, imag = x.real, x.imag
                    if n:
                        real += length * before[0, i].real
                        imag += length * before[0, i].imag
                    if abs(real) + abs(imag) < TINY:
                        real = imag = 0.0
                    after[n, i] = decay[i] * complex(real, imag) + complex(
                        u0 * w[0, i].real
                        + u1 * w[1, i].real
                        + u2 * w[2, i].real
                        + u3 * w[3, i].real,
                        u0 * w[0, i].imag
                        + u1 * w[1, i].imag
                        + u2 * w[2, i].imag
                        + u3 * w[3, i].imag,
                    )
