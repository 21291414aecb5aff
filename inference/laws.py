"""Each law beside OpenSees' material of its kind: the largest difference, over the peak force."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy import signal

import bayesdyn as bd
from inference.tables import write_table


def growing(points=40):
    """Return two cycles at each of eight amplitudes, from half the yield deformation to twelve."""
    peaks = [0, *(s * a for a in (0.5, 1, 1.5, 2, 4, 6, 9, 12) for s in (1, -1, 1, -1))]
    return np.interp(np.arange(points * (len(peaks) - 1) + 1) / points, range(len(peaks)), peaks)


def wandering(seed, samples=8000):
    """Return filtered noise from rest, with an sd of four yield deformations."""
    noise = np.random.default_rng(seed).standard_normal(samples)
    path = signal.sosfilt(signal.butter(2, 0.01, output="sos"), noise)
    return np.r_[0.0, 4 * path / path.std()]


RANDOM = wandering(0)


def forces(law, path):
    """Return a law's force along a path of deformations."""
    graph = nx.DiGraph([("ground", "end", {"element": law, "name": "law"})])
    model = bd.Model(graph, {"d": bd.Motion("end", hold="linear")}, {"f": bd.ElementForce("law")})
    return bd.simulate(model, bd.record(dt=1.0, d=path), substeps=2)["f"].values


def opensees_forces(material, path, substeps=1):
    """Return the same of a uniaxial material, given as its name and its arguments."""
    import openseespy.opensees as ops

    ops.wipe()
    ops.uniaxialMaterial(material[0], 1, *map(float, material[1:]))
    ops.testUniaxialMaterial(1)
    found = []
    for d in np.interp(
        np.arange((len(path) - 1) * substeps + 1) / substeps, range(len(path)), path
    ):
        ops.setStrain(float(d))
        found.append(ops.getStress())
    return np.array(found[::substeps])


# Each yields at a deformation of 1.
STEEL = ("Steel02", 1, 1, 0.02, 20, 0.925, 0.15)
ENVELOPE = (1, 1, 1.98, 50)
PAIRS = {
    "Bilinear": (bd.Bilinear(1, 1, 0.02), ("Steel01", 1, 1, 0.02), 1),
    "MenegottoPinto": (bd.MenegottoPinto(1, 1, 0.02), STEEL, 1),
    "MenegottoPinto(memory=1e-9)": (bd.MenegottoPinto(1, 1, 0.02, memory=1e-9), STEEL, 1),
    "FlagShaped": (bd.FlagShaped(1, 1, 0.1, 0.6), ("SelfCentering", 1, 0.1, 1, 0.6), 100),
    "BoucWen": (
        bd.BoucWen(1, 0.7, 0.3, 1.5, 0.1),
        ("BoucWen", 0.1, 1, 1.5, 0.3, 0.7, 1, 0, 0, 0),
        20,
    ),
    "Pinching": (
        bd.Pinching(1, 1, 0.02, n=50, pinch=0.5, pinch_at=0.5),
        ("Hysteretic", *ENVELOPE, *(-v for v in ENVELOPE), 0.5, 0.25, 0, 0, 0),
        1,
    ),
}


def main():
    rows = []
    for name, (law, material, substeps) in PAIRS.items():
        found = []
        for path in (growing(), *map(wandering, range(10))):
            expected = opensees_forces(material, path, substeps)
            found.append(100 * np.abs(forces(law, path) - expected).max() / np.abs(expected).max())
        shares = (found[0], np.median(found[1:]), max(found[1:]))
        rows.append([f"`{name}`", f"`{material[0]}`", *(f"{round(v, 4):.2g}" for v in shares)])
    columns = ["law", "OpenSees' material", "growing", "random, median", "random, worst"]
    write_table("laws", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
