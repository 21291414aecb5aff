"""Modal identification beside pyOMA2, and updating beside least squares, in CPU seconds."""

import resource
import time

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.dynamics.mac import mac
from benchmarks.timing import in_new_process
from inference import modal_cases as cases
from inference.common import parser
from tests.ambient_records import ambient


def timed(job):
    """Return the CPU time of a second call, and its result."""
    job()
    began = time.process_time()
    result = job()
    return time.process_time() - began, result


def heritage(data):
    records = cases.heritage_court(data)
    ours, _ = timed(lambda: [bd.identify_modes(r, band=cases.HERITAGE_BAND) for r in records])
    tables = [record.to_dataframe().to_numpy() for record in records]
    peer, found = timed(lambda: [cases.pyoma(table, 40, cases.HERITAGE)[0] for table in tables])
    print(f"Heritage Court, both setups: {ours:.2f} s; pyOMA2 {peer:.2f} s, {peer / ours:.1f} x")
    print(f"  pyOMA2's frequencies:\n{np.round(found, 4)}")


def least_squares(data, modes, priors):
    """Update the footbridge as an expert would: pairs by MAC, fixed errors, finite differences."""
    mass, parts, rows = cases.footbridge_matrices(data)
    shapes, sigmas = np.array(list(modes.shape.values())), [p.sigma for p in priors.values()]
    mass, start = sparse.csc_array(mass), np.ones(mass.shape[0])

    def residuals(shifted):
        z = shifted - 10  # since the finite differences are relative
        factors = np.exp(z * sigmas)
        stiffness = sum(f * part for f, part in zip(factors, parts.values(), strict=True))
        squares, vectors = eigsh(stiffness.tocsc(), 8, mass, 0.0, v0=start)
        pairs = optimize.linear_sum_assignment(-mac(shapes, vectors[rows]))[1]
        own = vectors[rows][:, pairs]
        own *= np.sum(own * shapes, 0) / np.sum(own**2, 0)
        errors = np.sqrt(squares[pairs]) / (2 * np.pi) / modes.frequency - 1
        return np.r_[errors / 0.003, (own - shapes).ravel() / 0.03, z]

    return optimize.least_squares(residuals, np.full(len(parts), 10.0), diff_step=1e-6, ftol=1e-6)


def footbridge(data):
    model, modes = cases.footbridge(data)
    ours, fit = timed(lambda: bd.infer(model, modes))
    peer, found = timed(lambda: least_squares(data, modes, model.parameters))
    print(f"Footbridge: {ours:.2f} s; least squares {peer:.2f} s, {peer / ours:.1f} x")
    worst = fit.pairing["error"].abs().max(), 0.003 * abs(found.fun[:5]).max()
    print(f"  their worst frequencies: {worst[0]:.2%} and {worst[1]:.2%}")


def long_record(minutes):
    """Print the time, the modes found and the peak memory, for 24 channels at 200 Hz."""
    rng, frequency = np.random.default_rng(0), np.geomspace(1.2, 60, 12)
    shapes = rng.standard_normal((24, 12))
    readings = ambient(frequency, np.full(12, 0.01), shapes, 60 * minutes, 200, rng)
    record = bd.record(dt=1 / 200, **{f"a{i}": column for i, column in enumerate(readings.T)})
    del readings
    began = time.process_time()
    modes = bd.identify_modes(record)
    spent, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found = np.isfinite(cases.nearest(modes.frequency[None], frequency)).sum()
    print(
        f"{minutes} min: {spent:.1f} s, {found} of 12 modes in {len(modes)}, {peak / 2**20:.2f} GB"
    )


def main():
    data = parser(__doc__).parse_args().data
    for minutes in (15, 60, 120):
        code = f"from benchmarks.modes import long_record; long_record({minutes})"
        print(in_new_process(code)[1], end="")
    with threadpool_limits(1):
        footbridge(data)
        heritage(data)


if __name__ == "__main__":
    main()
