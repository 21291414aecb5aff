"""The same hinged frame in OpenSees, built from a model's graph, as an oracle and as a peer."""

import os
from dataclasses import dataclass
from itertools import count

import numpy as np

import bayesdyn as bd
from inference.nabiyan_frames import step

AXES = {"x": 1, "y": 2, "rotation": 3}
FIXITY = {"fixed": (1, 1, 1), "pinned": (1, 1, 0), "roller": (0, 1, 0)}


@dataclass(frozen=True)
class Twin:
    """A simulator's function. It takes Newmark's average acceleration, in `substeps` a sample."""

    model: bd.Model
    substeps: int = 1

    def build(self, parameters):
        """Return OpenSees with the frame in it, and the tags of the nodes and named edges."""
        import openseespy.opensees as ops

        def value(quantity):
            return float(parameters[quantity] if isinstance(quantity, str) else quantity)

        def material(law):
            given = [value(quantity) for quantity in law.quantities().values()]
            if isinstance(law, bd.Spring):
                ops.uniaxialMaterial("Elastic", tag := next(tags), *given)
            else:
                kind = {bd.Bilinear: "Steel01", bd.MenegottoPinto: "Steel02"}[type(law)]
                ops.uniaxialMaterial(kind, tag := next(tags), given[1], given[0], *given[2:6])
            return tag

        ops.wipe()
        ops.logFile(os.devnull, "-noEcho")
        ops.model("basic", "-ndm", 2, "-ndf", 3)
        ops.geomTransf("Linear", 1)
        graph, damping, tags = self.model.graph, self.model.damping or bd.Rayleigh(), count(1)
        nodes, edges = {node: next(tags) for node in graph}, {}
        for node, data in graph.nodes(data=True):
            mass = value(data.get("mass", 0))
            ops.node(nodes[node], *data["position"])
            ops.mass(nodes[node], mass, mass, value(data.get("inertia", 0)))
            if "support" in data:
                ops.fix(nodes[node], *FIXITY[data["support"]])
        for tail, head, data in graph.edges(data=True):
            (part,), ends = data["element"], [nodes[tail], nodes[head]]
            if not isinstance(part, bd.Beam):
                length = np.hypot(*np.subtract(*map(ops.nodeCoord, ends)))
                law = _scaled(ops, part, value, length, next(tags))
                ops.element("Truss", tag := next(tags), *ends, 1.0, law, "-doRayleigh", 1)
                edges[data.get("name")] = tag
                continue
            for i, node in enumerate((tail, head)):
                for law in part.hinge(node):
                    ops.node(end := next(tags), *ops.nodeCoord(nodes[node]))
                    if held := FIXITY.get(graph.nodes[node].get("support")):
                        ops.fix(end, *held[:2], 0)
                    else:
                        ops.equalDOF(nodes[node], end, 1, 2)
                    options = ("-mat", material(law), "-dir", 3, "-doRayleigh", int(damping.hinges))
                    ops.element("zeroLength", next(tags), nodes[node], end, *options)
                    ends[i] = end
            section = (value(part.EA), 1.0, value(part.EI), 1, "-mass", value(part.mass), "-cMass")
            ops.element("elasticBeamColumn", tag := next(tags), *ends, *section)
            edges[data.get("name")] = tag
        ops.rayleigh(value(damping.mass), 0.0, value(damping.stiffness), 0.0)
        ops.constraints("Transformation")
        ops.numberer("RCM")
        return ops, nodes, edges

    def frequencies(self, parameters, modes):
        """Return the lowest undamped frequencies in Hz."""
        return np.sqrt(self.build(parameters)[0].eigen(modes)) / (2 * np.pi)

    def __call__(self, parameters, record):
        if any(member.beam.mass for member in self.model.layout.frame.members):
            # Under a steady acceleration its cantilever sags twice as far as the closed form.
            raise ValueError("OpenSees counts a beam's own mass twice under a ground motion.")
        ops, nodes, edges = self.build(parameters)
        ((name, load),) = self.model.inputs.items()
        time, ground = record["time"].values, record[name].values
        dt = float(time[1] - time[0]) / self.substeps
        fine = _held(
            time, ground, time[0] + dt * np.arange((len(time) - 1) * self.substeps + 1), load.hold
        )
        ops.timeSeries("Path", 1, "-dt", dt, "-values", *map(float, fine), 0.0)
        ops.pattern("UniformExcitation", 1, AXES[load.direction], "-accel", 1)
        ops.system("BandSPD")
        ops.test("NormDispIncr", 1e-10, 30)
        ops.algorithm("Newton")
        ops.integrator("Newmark", 0.5, 0.25)
        ops.analysis("Transient")

        def reading(sensor, k):
            if isinstance(sensor, bd.BendingMoment):
                _, _, first, _, _, last = ops.eleResponse(edges[sensor.name], "localForce")
                return sensor.at * last - (1 - sensor.at) * first
            if isinstance(sensor, bd.ElementForce):
                return ops.basicForce(edges[sensor.name])[0]
            place = (nodes[sensor.node], AXES[sensor.direction])
            if isinstance(sensor, bd.Displacement):
                return ops.nodeDisp(*place)
            return ops.nodeAccel(*place) + ground[k] * (sensor.direction == load.direction)

        response = np.zeros((len(time), len(self.model.sensors)))
        for k in range(1, len(time)):
            for _ in range(self.substeps):
                step(ops, dt, 1e-10)
            response[k] = [reading(sensor, k) for sensor in self.model.sensors.values()]
        return response


def _scaled(ops, law, value, length, tag):
    """Make a brace's law a material of unit area, whose strain is the elongation over `length`."""
    if isinstance(law, bd.Spring):
        ops.uniaxialMaterial("Elastic", tag, value(law.k) * length)
    else:
        given = (value(law.yield_force), value(law.k) * length, value(law.alpha))
        ops.uniaxialMaterial("Steel01", tag, *given)
    return tag


def _held(time, values, fine, hold):
    from scipy.interpolate import CubicSpline

    return np.interp(fine, time, values) if hold == "linear" else CubicSpline(time, values)(fine)
