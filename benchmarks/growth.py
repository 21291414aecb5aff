"""How time and memory grow at ten times the samples, storeys, records and particles."""

import tracemalloc

import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import frame_workload
from benchmarks import linear, tall
from benchmarks.buildings import building
from benchmarks.timing import best_of, rounded
from inference.tables import write_table

PARTICLE_SAMPLES = 400


def particles(count):
    return (*frame_workload(PARTICLE_SAMPLES), bd.ParticleFilter(count, seed=0))


def default(kind, storeys, samples=None, records=1):
    model, record, _ = building(kind, storeys, samples)
    return model, [record] * records if records > 1 else record, bd.Laplace()


# For each row, the first size and what to infer at a size.
ROWS = {
    "default fit, linear, 10 storeys; samples": (4000, lambda n: default("linear", 10, n)),
    "default fit, hysteretic, 10 storeys; samples": (4000, lambda n: default("hysteretic", 10, n)),
    "default fit, output only, 5 storeys; samples": (36_000, lambda n: default("ambient", 5, n)),
    "default fit, linear; storeys": (5, lambda n: default("linear", n)),
    "default fit, hysteretic; storeys": (5, lambda n: default("hysteretic", n)),
    "default fit, output only; storeys": (3, lambda n: default("ambient", n)),
    "default fit, linear, 10 storeys; records": (1, lambda n: default("linear", 10, records=n)),
    "default fit, hysteretic, 10 storeys; records": (
        1,
        lambda n: default("hysteretic", 10, records=n),
    ),
    "default fit, output only, 5 storeys; records": (1, lambda n: default("ambient", 5, records=n)),
    "`UKF()`, the frame; samples": (4000, lambda n: (*frame_workload(n), bd.UKF())),
    "`KF()`, the linear model; samples": (
        10**5,
        lambda n: (*linear.case(n, unknown=False), bd.KF()),
    ),
    "`UKF(smooth=False)`, 200 samples; storeys": (
        20,
        lambda n: (*tall.case(n, 200), bd.UKF(smooth=False)),
    ),
    "`ParticleFilter()`, the frame, 400 samples; particles": (10_000, particles),
}


def measure(model, record, method):
    """Return the warm seconds of a fit, and the megabytes that it allocates.

    A default fit has its checks read, and a filter its states.
    """

    def job():
        fit = bd.infer(model, record, method)
        return fit.checks if isinstance(method, bd.Laplace) else fit.states.sd

    seconds = best_of(1, job=job)["job"]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main():
    rows = []
    for label, (size, build) in ROWS.items():
        first, grown = (measure(*build(n)) for n in (size, 10 * size))
        cells = [
            f"{rounded(seconds)} s, {rounded(memory)} MB" for seconds, memory in (first, grown)
        ]
        rows.append([label, f"{size:,}", *cells, rounded(grown[0] / first[0])])
        print(rows[-1], flush=True)
    columns = ["job; what grows", "from", "at that size", "at ten times", "ratio of times"]
    write_table("speed-growth", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
