"""How time and memory grow at ten times the samples, the storeys and the particles."""

import tracemalloc

import bayesdyn as bd
from bayesdyn.demo import frame_workload
from benchmarks import linear, tall
from benchmarks.timing import best_of

PARTICLE_SAMPLES = 400


def particles(count):
    return (*frame_workload(PARTICLE_SAMPLES), bd.ParticleFilter(count, seed=0))


# For each row, the sizes and what to infer at a size.
ROWS = {
    "UKF(), samples": ((4000, 40_000, 400_000), lambda n: (*frame_workload(n), bd.UKF())),
    "Laplace(), samples": ((4000, 40_000), lambda n: (*frame_workload(n), bd.Laplace())),
    "KF(), samples": ((10**4, 10**5, 10**6), lambda n: (*linear.case(n, unknown=False), bd.KF())),
    "UKF(smooth=False), storeys": (
        (2, 20, 200),
        lambda n: (*tall.case(n, 200), bd.UKF(smooth=False)),
    ),
    "ParticleFilter(), particles": ((1000, 10_000, 100_000), particles),
}


def measure(model, record, method):
    """Return the warm seconds of a fit with its states, and the megabytes that it allocates."""

    def job():
        return bd.infer(model, record, method).states.sd

    seconds = best_of(1, job=job)["job"]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main():
    print("A fit and its states: seconds, and peak memory beyond the libraries'")
    for label, (sizes, build) in ROWS.items():
        cells = ["{:>9,}: {:7.3f} s {:6.0f} MB".format(n, *measure(*build(n))) for n in sizes]
        print(f"  {label:<28}", *cells, flush=True)


if __name__ == "__main__":
    main()
