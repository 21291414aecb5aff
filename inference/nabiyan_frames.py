"""Nabiyan's steel moment frames in OpenSees, in N, m and s.

The paper shows its three-bay frame's sections in its Fig. 6, which was not available to us. Those
here are our own choice of AISC wide flanges, taken as three plates.
"""

import os
from dataclasses import dataclass

import numpy as np

GRAVITY = 9.81
STOREYS, HEIGHT, BAY = 3, 3.5, 6.0
SENSORS = ("a1", "a2", "a3")
TRUTH = {"Ec": 200e9, "Fyc": 350e6, "bc": 0.08, "Eb": 200e9, "Fyb": 250e6, "bb": 0.05}
# Depth, flange width, flange thickness and web thickness.
W14X145 = (0.375, 0.394, 0.0277, 0.0173)
W24X68 = (0.603, 0.228, 0.0149, 0.0105)
COLUMN, BEAM = 1, 2


@dataclass(frozen=True)
class Frame:
    """A simulator's function: the absolute floor accelerations under the record's "ag"."""

    bays: int
    element: str
    column: tuple
    beam: tuple
    mass: float  # at each joint
    points: int  # of integration along an element
    steel: str = "Steel02"

    def __call__(self, parameters, record):
        return self._run(parameters, record, None)

    def with_loops(self, parameters, record):
        """Also return the moment and the rotation at a column's base and at a beam's left end.

        The column is the first storey's inner one, if it has one, and its rotation is its chord's.
        """
        loops = np.zeros((record.sizes["time"], 4))
        return self._run(parameters, record, loops), loops

    def _loops(self, ops):
        line, first = min(self.bays, 2), self.bays + 2
        ends = {tuple(ops.eleNodes(tag)): tag for tag in ops.getEleTags()}
        column, beam = ends[line, first + line - 1], ends[first, first + 1]
        turn = ops.nodeDisp(first + line - 1, 1) / HEIGHT
        return -ops.eleForce(column, 3), turn, -ops.eleForce(beam, 3), ops.nodeDisp(first, 3)

    def _run(self, parameters, record, loops):
        import openseespy.opensees as ops

        ops.wipe()
        ops.logFile(os.devnull, "-noEcho")
        floors = self._build(ops, parameters)
        time, ag = record["time"].values, record["ag"].values
        dt = float(time[1] - time[0])
        _prepare(ops, dt, ag)
        response = np.zeros((len(time), STOREYS))
        for k in range(1, len(time)):
            step(ops, dt)
            response[k] = [ops.nodeAccel(node, 1) + ag[k] for node in floors]
            if loops is not None:
                loops[k] = self._loops(ops)
        return response

    def _build(self, ops, p):
        ops.model("basic", "-ndm", 2, "-ndf", 3)
        ops.geomTransf("Linear", 1)
        self._section(ops, COLUMN, self.column, p["Fyc"], p["Ec"], p["bc"])
        self._section(ops, BEAM, self.beam, p["Fyb"], p["Eb"], p["bb"])
        joints = np.arange((STOREYS + 1) * (self.bays + 1)).reshape(STOREYS + 1, -1) + 1
        for (level, line), node in np.ndenumerate(joints):
            ops.node(int(node), line * BAY, level * HEIGHT)
            if level == 0:
                ops.fix(int(node), 1, 1, 1)
            else:
                ops.mass(int(node), self.mass, self.mass, 0.0)
        for (level, line), node in np.ndenumerate(joints):
            if level:
                self._member(ops, int(joints[level - 1, line]), int(node), COLUMN)
            if level and line:
                self._member(ops, int(joints[level, line - 1]), int(node), BEAM)
        return [int(node) for node in joints[1:, 0]]

    def _section(self, ops, tag, shape, strength, modulus, hardening):
        transition = (20.0, 0.925, 0.15) if self.steel == "Steel02" else ()
        ops.uniaxialMaterial(self.steel, tag, strength, modulus, hardening, *transition)
        ops.section("WFSection2d", tag, tag, shape[0], shape[3], shape[1], shape[2], 10, 1)
        ops.beamIntegration("Lobatto", tag, tag, self.points)

    def _member(self, ops, tail, head, section):
        ops.element(self.element, len(ops.getEleTags()) + 1, tail, head, 1, section)


def _prepare(ops, dt, ag):
    """Set 2 % Rayleigh damping in the first two modes, and Newmark's average acceleration."""
    first, second = np.sqrt(ops.eigen(2))
    ops.wipeAnalysis()
    ops.rayleigh(0.04 * first * second / (first + second), 0.0, 0.04 / (first + second), 0.0)
    ops.timeSeries("Path", 1, "-dt", dt, "-values", *map(float, ag), 0.0)
    ops.pattern("UniformExcitation", 1, 1, "-accel", 1)
    ops.constraints("Plain")
    ops.numberer("RCM")
    ops.system("BandSPD")
    ops.test("NormDispIncr", 1e-8, 30)
    ops.algorithm("Newton")
    ops.integrator("Newmark", 0.5, 0.25)
    ops.analysis("Transient")


def step(ops, dt, tolerance=1e-8):
    """Advance by one time step."""
    if ops.analyze(1, dt) == 0:
        return
    # Newton's method can cycle at a corner of the steel's law; the initial stiffness cannot.
    ops.test("NormDispIncr", tolerance / 10, 5000)
    ops.algorithm("ModifiedNewton", "-initial")
    if ops.analyze(1, dt) != 0:
        raise RuntimeError(f"OpenSees did not converge at t = {ops.getTime():g} s")
    ops.test("NormDispIncr", tolerance, 30)
    ops.algorithm("Newton")


ONE_BAY = Frame(1, "forceBeamColumn", W14X145, W24X68, mass=40e3, points=4)
THREE_BAYS = Frame(3, "dispBeamColumn", W14X145, W24X68, mass=40e3, points=3)
