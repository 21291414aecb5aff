"""Turn EM's options into an extended problem and its blocks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesdyn.diagnostics.unknown_loads import drifting_walks
from bayesdyn.dynamics.scales import load_covariance, motion_covariance
from bayesdyn.errors import MethodError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.em.covariances import Block, checked_covariance, make_block
from bayesdyn.structure.processes import RandomWalk
from bayesdyn.structure.sensors import InputProbe

BLOCKS = ("Q", "Q_parameters", "Q_inputs", "R", "R_pseudo")


def pseudo_measured_loads(problem: ModelProblem, wanted: bool | None) -> list[str]:
    """Return the loads that get pseudo-measurements: by default, those that would drift."""
    if wanted is not None:
        return list(problem.system.loads) if wanted else []
    return drifting_walks(problem, np.zeros(len(problem.unknowns)))


def with_pseudo_sensors(problem: ModelProblem, loads: list[str]) -> ModelProblem:
    """Add, after the real sensors, one that reads zero for each of some loads."""
    if not loads:
        return problem
    probes = {f"{name}.pseudo": InputProbe(name, noise=1.0) for name in loads}
    records = [
        r.assign({n: ("time", np.zeros(r.sizes["time"])) for n in probes})
        for r in problem.data.records
    ]
    model = problem.model.replace(sensors={**problem.model.sensors, **probes})
    return problem.changed(model=model).with_data(records=tuple(records))


def with_fixed_scales(problem: ModelProblem, values: Mapping[str, float]) -> ModelProblem:
    """Take some scales out of the unknowns."""
    if not values:
        return problem
    model = problem.model.replace(parameters={**problem.model.parameters, **values})
    return problem.changed(model=model, unknowns=problem.unknowns.without(values))


def without_load_noise(problem: ModelProblem) -> ModelProblem:
    """Silence the unknown loads' own processes, so that a discrete covariance alone drives them."""
    inputs = dict(problem.model.inputs)
    for name in problem.system.loads:
        walk = inputs[name].unknown
        if not isinstance(walk, RandomWalk) or walk.order != 1 or isinstance(walk.intensity, str):
            raise MethodError(
                f"Q_inputs is the variance of a load's step, so {name!r} must be a bd.RandomWalk() "
                "of order 1 with no named intensity. Declare it so, or leave Q_inputs out."
            )
        inputs[name] = replace(inputs[name], unknown=RandomWalk(0.0))
    gone = {f"{name}.intensity" for name in problem.system.loads}
    parameters = {name: v for name, v in problem.model.parameters.items() if name not in gone}
    model = problem.model.replace(inputs=inputs, parameters=parameters)
    return problem.changed(model=model, unknowns=problem.unknowns.without(gone))


def standard_units(problem: ModelProblem) -> np.ndarray:
    """Return the factors that turn a covariance of standard parameters into the user's units."""
    slopes = [prior.slope(np.zeros(())) for prior in problem.unknowns.priors.values()][
        : problem.unknowns.structural
    ]
    return np.outer(slopes, slopes)


def layout(
    problem: ModelProblem, held_near_zero: list[str]
) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """Return each block's row names, and where they lie in the joint state or among the sensors."""
    count = problem.unknowns.structural
    states = problem.system.states[: problem.system.structure_size]
    sensors = list(problem.model.sensors)
    names = [
        states,
        list(problem.unknowns.names[:count]),
        list(problem.system.loads),
        sensors,
        held_near_zero,
    ]
    rows = [
        count + np.arange(len(states)),
        np.arange(count),
        count + np.array([block.start for block in problem.system.loads.values()], dtype=int),
        np.arange(len(sensors)),
        len(sensors) + np.arange(len(held_near_zero)),
    ]
    return dict(zip(BLOCKS, names, strict=True)), dict(zip(BLOCKS, rows, strict=True))


def opening_blocks(
    problem: ModelProblem,
    p: np.ndarray,
    names: Mapping[str, list[str]],
    given: Mapping[str, Any],
    learn: Mapping,
) -> dict[str, Block]:
    """Make each block that was given, is to be learnt, or holds a load near zero."""
    blocks = {}
    for option in BLOCKS:
        if (
            given[option] is None
            and option not in learn
            and not (option == "R_pseudo" and names[option])
        ):
            continue
        if not names[option]:
            raise MethodError(f"This model has nothing for {option} to describe. Leave it out.")
        if option[0] == "Q" and any(len(track.steps) > 1 for track in problem.data.tracks):
            raise MethodError(
                f"{option} is a covariance for one step, but the record's steps are uneven. "
                "Declare unknown inputs in continuous time instead, or use bd.UKF(drift=...)."
            )
        free = np.ones(len(names[option]), dtype=bool)
        if given[option] is None:
            start = np.diag(_default_variances(problem, p, option, names[option]))
            if option == "R":
                free = np.array(
                    [
                        s.noise_quantity(n) in problem.unknowns.priors
                        for n, s in problem.model.sensors.items()
                    ]
                )
        else:
            start = checked_covariance(option, given[option], names[option])
            start = start / standard_units(problem) if option == "Q_parameters" else start
        form = learn.get(option, "full" if np.any(start - np.diag(np.diag(start))) else "diagonal")
        blocks[option] = make_block(option, names[option], start, form, free)
    return blocks


def _default_variances(
    problem: ModelProblem, p: np.ndarray, option: str, names: list[str]
) -> np.ndarray:
    """Start high: EM lowers a variance readily, but raises a tiny one very slowly."""
    system, track = problem.system, problem.data.tracks[0]
    if option == "R":
        return problem.noise(p) ** 2
    if option == "Q_parameters":
        return np.full(len(names), 0.1**2 / len(track))
    if option == "Q":
        loudest = int(np.nanargmax(np.nansum(track.readings[:-2] ** 2, axis=1)))
        sizes = np.diag(motion_covariance(system, p, track.rows(loudest, len(track))))
        return 1e-3**2 * sizes[: len(names)]
    sizes = np.diag(load_covariance(system, p, track, every=True))[
        [problem.system.loads[n].start for n in names]
    ]
    return 100 * sizes if option == "R_pseudo" else sizes / problem.period(np.zeros(len(p)))


def rates_of(walk: Block, dt: float) -> dict[str, float | str] | None:
    """Return a block of the parameters' steps as a filter's ``drift``, if any of it is learnt."""
    rates = np.sqrt(np.diag(walk.value) / dt).tolist()
    own = zip(walk.names, walk.free, rates, strict=True)
    return {name: "auto" if free else rate for name, free, rate in own} if walk.free.any() else None


def at_rates(walk: Block, values: Mapping[str, float], dt: float) -> Block:
    """Scale a block's learnt rows to the rates among some `values`, keeping its correlations."""
    sds = np.sqrt(np.diag(walk.value))
    own = zip(walk.names, walk.free, sds, strict=True)
    factors = [
        values[f"{name}.drift"] * np.sqrt(dt) / sd if free else 1.0 for name, free, sd in own
    ]
    return replace(walk, value=walk.value * np.outer(factors, factors))
