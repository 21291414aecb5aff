"""Modal identification beside pyOMA2, and updating beside least squares, in CPU seconds."""

import resource
import time

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.dynamics.mac import mac
from benchmarks.timing import in_new_process, rounded
from inference import modal_cases as cases
from inference.common import parser
from inference.tables import write_table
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
    print(f"pyOMA2's frequencies:\n{np.round(found, 4)}")
    beside = f"pyOMA2, with its uncertainty on, takes {rounded(peer / ours)} times as long"
    return "the modes of Heritage Court, both setups", f"{ours:.1f} s; {beside}"


def least_squares(data, modes, priors):
    """Update the footbridge as an expert would: pairs by MAC, fixed errors, finite differences."""
    mass, parts, rows = cases.footbridge_matrices(data)
    shapes, sigmas = np.array(list(modes.shape.values())), [p.sigma for p in priors.values()]
    shapes /= np.linalg.norm(shapes, axis=0)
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
    worst = fit.pairing["error"].abs().max(), 0.003 * abs(found.fun[:5]).max()
    beside = f"least squares takes {rounded(peer / ours)} times as long, for {100 * worst[1]:.1f} %"
    return "updating the footbridge", f"{ours:.1f} s, to within {100 * worst[0]:.1f} %; {beside}"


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
    print(f"{spent:.1f} s and {peak / 2**20:.1f} GB, for {found} of 12 modes")


def main():
    data, rows = parser(__doc__).parse_args().data, []
    for minutes in (15, 60, 120):
        code = f"from benchmarks.modes import long_record; long_record({minutes})"
        job = f"the modes of 24 channels at 200 Hz, {minutes} minutes"
        rows.append((job, in_new_process(code)[1].strip()))
    with threadpool_limits(1):
        rows += [heritage(data), footbridge(data)]
    write_table("speed-modes", pd.DataFrame(rows, columns=["job", "CPU time"]))


if __name__ == "__main__":
    main()
