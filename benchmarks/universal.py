"""The universal smoother against a direct NumPy transcription of Liu et al.'s Table 1."""

import time

import numpy as np
import pandas as pd
from scipy import linalg

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from benchmarks.timing import best_of, row
from inference import liu
from inference.tables import write_table

SAMPLES, WINDOW = 4500, 20


def extended(a, g, c, h, window):
    """Return the matrices of Eqs. 8 to 10."""
    (n, m), d, count = g.shape, len(c), window + 1
    seen = [c @ np.linalg.matrix_power(a, i) for i in range(count)]
    big_h, big_d = np.kron(np.eye(count), h), np.zeros((count * d, count * n))
    for i in range(1, count):
        for j in range(1, i + 1):
            big_h[i * d : (i + 1) * d, j * m : (j + 1) * m] += seen[i - j] @ g
            big_d[i * d : (i + 1) * d, j * n : (j + 1) * n] = seen[i - j]
    return np.vstack(seen), big_h, big_d


def table_one(a, g, c, h, q, r, y, window):
    """Return each sample's state and load, and their variances, from rest.

    Step 17 takes the matrix of Eq. 62, and the identities have the sizes that their sums need.
    """
    (n, m), d, count = g.shape, len(c), window + 1
    big_c, big_h, big_d = extended(a, g, c, h, window)
    first_m, first_n, eye = np.eye(m, count * m), np.eye(n, count * n), np.eye(count * d)
    shift_n, shift_d = np.eye(count * n, k=n), np.eye(count * d, k=d)
    big_q, big_r = np.kron(np.eye(count), q), np.kron(np.eye(count), r)
    next_q, next_r = big_q @ shift_n.T, big_r @ shift_d.T
    breve_h, breve_d = big_h + big_c @ g @ first_m, big_d + big_c @ first_n
    x, p, xw, xv = np.zeros(n), np.zeros((n, n)), 0 * first_n, np.zeros((n, count * d))
    wv, means, variances = np.zeros((count * n, count * d)), [], []
    for k in range(len(y) - window):
        readings = y[k : k + count].ravel()
        gamma = big_c @ a
        sigma = np.hstack([gamma, breve_d, eye])
        lam = np.block([[p, xw, xv], [xw.T, big_q, wv], [xv.T, wv.T, big_r]])
        weight = np.linalg.inv(sigma @ lam @ sigma.T)
        load_covariance = np.linalg.inv(breve_h.T @ weight @ breve_h)
        load_gain = load_covariance @ breve_h.T @ weight
        loads = load_gain @ (readings - big_c @ a @ x)
        prior = a @ x + g @ first_m @ loads
        v = g @ first_m @ load_gain
        w, breve_a, theta = first_n - v @ breve_d, a - v @ gamma, big_h @ load_gain
        pi = np.hstack([breve_a, w, -v])
        omega = np.hstack(
            [
                big_c @ breve_a - theta @ gamma,
                big_c @ w - theta @ breve_d + big_d,
                eye - big_c @ v - theta,
            ]
        )
        upsilon, phi = -omega @ lam @ pi.T, omega @ lam @ omega.T
        u = np.linalg.svd(phi)[0][:, : count * (d - m)].T
        gain = -upsilon.T @ u.T @ np.linalg.inv(u @ phi @ u.T) @ u
        x = prior + gain @ (readings - big_c @ prior - big_h @ loads)
        p = pi @ lam @ pi.T + gain @ upsilon + upsilon.T @ gain.T + gain @ phi @ gain.T
        p = (p + p.T) / 2  # or rounding grows, step by step
        t = np.eye(n) - gain @ big_c
        by_x = t @ breve_a + gain @ theta @ gamma
        xw = by_x @ xw @ shift_n.T + (t @ w + gain @ theta @ breve_d - gain @ big_d) @ next_q
        xv = by_x @ xv @ shift_d.T + (gain @ theta - t @ v - gain) @ next_r
        means.append(np.r_[x, loads[:m]])
        variances.append(np.r_[np.diag(p), np.diag(load_covariance)[:m]])
    return np.array(means), np.array(variances)


def workload(samples):
    """Return the whole frame in configuration 1.2, a record, and the same as plain matrices."""
    truth = liu.respond(ground_motion(samples, liu.DT, 0, 5e3), shaken=False, backward=True)
    model, record = liu.experiment("1.2", truth, 0.05)
    eye, inverse = np.eye(8), np.linalg.inv(liu.MASS)
    rates = np.block([[0 * eye, eye], [-inverse @ liu.STIFFNESS, -inverse @ liu.DAMPING]])
    pushed = np.r_[np.zeros(8), inverse[:, 1]][:, None]
    step = linalg.expm(np.block([[rates, pushed], [np.zeros((1, 17))]]) * liu.DT)[:-1]
    # Readings in units of their noise, or the transcription's inverses lose their digits.
    noise = np.array([sensor.noise for sensor in model.sensors.values()])
    c = np.vstack([np.eye(16)[[0, 2, 4, 6]], rates[8]]) / noise[:, None]
    y = record[list(model.sensors)].to_dataarray().values.T / noise
    return model, record, (step[:, :-1], step[:, -1:], c, np.zeros((5, 1)), 0 * rates, np.eye(5), y)


def main():
    model, record, matrices = workload(SAMPLES)
    results = {}

    def ours():
        method = bd.UniversalSmoother(WINDOW, truncation=0, process_noise=0, hold="backward")
        fit = bd.infer(model, record, method, initial="rest")
        results["ours"] = fit.states.mean.assign(fit.inputs.mean).to_dataarray().values.T

    def tuned():
        fit = bd.infer(model, record, bd.UniversalSmoother(WINDOW), initial="rest")
        return fit.states, fit.inputs

    seconds = best_of(3, **{"bayesdyn": ours, "bayesdyn, tuning itself": tuned})
    began = time.perf_counter()  # once is enough: it compiles nothing, and takes long
    expected = table_one(*matrices, WINDOW)[0]
    seconds["its paper's table in NumPy"] = time.perf_counter() - began
    gap = np.max(np.abs(results["ours"][: len(expected)] - expected) / np.abs(expected).max(0))
    print(f"  largest difference, as a share of a channel's peak: {gap:.1e}")
    if not gap < 1e-5:
        raise SystemExit("The answers differ.")
    rows = [row(f"`UniversalSmoother({WINDOW})`, with the paper's settings", seconds, SAMPLES)]
    rows.append(row("the same, tuning itself", seconds, SAMPLES, "bayesdyn, tuning itself"))
    write_table("speed-universal", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
