"""What a channel may lack: its wiring, a gain, a bias or a delay; and other kinds of noise."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesdyn.diagnostics.causes import LEAST_GAIN, SLIGHT, refitted, untangled
from bayesdyn.diagnostics.repairs import delay_repairs, wiring_repairs
from bayesdyn.diagnostics.rewiring import Wiring
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.estimation.noise_order import HIGHEST_ORDER, best_order, unpredictable_share
from bayesdyn.estimation.regression import Regression
from bayesdyn.estimation.whiteness import autocorrelation, coloured_sensors
from bayesdyn.io.models.formulas import channel_of
from bayesdyn.structure.inputs import Force, Motion
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Autoregressive, Noise
from bayesdyn.structure.priors import LogNormal, Normal, Prior
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.workflows.suggestions.screening import (
    Candidate,
    Changed,
    Score,
    free_name,
    score_test,
)

CHANGES = {"sensor_reversed": "reversal", "sensors_swapped": "swap", "sensor_delayed": "delay"}
SMALL = 1e-4  # of an input's sd: a bias with a linear effect
MOST_NOISY = 3  # channels, and nodes, that are tried with other noise, which takes a filter to fit


def channel_candidates(fit: Regression) -> Iterator[Candidate]:
    """Score a gain, a bias and a delay on each sensor, and a bias on each measured input."""
    model, names = fit.problem.model, list(fit.problem.model.sensors)
    sizes, responses = amplitudes(fit.readings), np.nan_to_num(_responses(fit))
    for i in np.flatnonzero(fit.counts):
        for field, column, size in (("gain", responses[:, i], 1.0), ("bias", 1.0, sizes[i])):
            if not isinstance(getattr(model.sensors[names[i]], field), str):
                readings = fit.readings.copy()
                readings[:, i] += column
                score = score_test(fit, fit.under(readings) - fit.innovations)
                build = partial(_freed, model, field, [names[i]], score.coefficient, 0.3 * size)
                yield Candidate(field, names[i], score, build)
    for name in fit.problem.system.equations.measured:
        records = fit.problem.data.records
        size = float(records[0][name].std())
        if size > 0 and not isinstance(model.inputs[name].bias, str):
            biased = tuple(r.assign({name: r[name] - SMALL * size}) for r in records)
            moved = Regression(fit.problem.with_data(records=biased), fit.point).moments[0]
            score = score_test(fit, (fit.innovations - fit.normalized(moved)) / (SMALL * size))
            yield Candidate(
                "bias",
                name,
                score,
                partial(_freed, model, "bias", [name], score.coefficient, 0.3 * size),
            )
    for repair in delay_repairs(fit):
        late = [names[i] for i in repair.sensors]
        if not any(isinstance(model.sensors[name].delay, str) for name in late):
            score = score_test(fit, fit.innovations - fit.under(repair.readings))
            build = partial(_freed, model, "delay", late, repair.size, fit.problem.data.dt)
            yield Candidate("delay", _place(late), score._replace(gain=repair.gain), build)


def _responses(fit: Regression) -> np.ndarray:
    """Return the predicted readings, which hold none of their own noise."""
    if not fit.problem.data.band:
        return fit.predictions
    return Regression(fit.problem.with_data(band=None), fit.point).predictions


def _place(names: list[str]) -> Any:
    return names[0] if len(names) == 1 else tuple(names)


def _freed(model: Model, field: str, names: list[str], change: float, width: float) -> Changed:
    """Give one field of some channels a shared prior, about its estimate."""
    channels: dict[str, Any] = {**model.inputs, **model.sensors}
    old, name = getattr(channels[names[0]], field), free_name(model, f"{names[0]}.{field}")
    centre = old * (1 + change) if field == "gain" else old + change
    width *= abs(old) if field == "gain" else 1.0
    prior = Normal(float(centre), float(max(width, abs(centre - old) / 2)))
    return Changed(
        _with(model, {n: replace(channels[n], **{field: name}) for n in names}, {name: prior}), {}
    )


def _with(model: Model, channels: dict[str, Any], priors: dict[str, Prior]) -> Model:
    sensors = {name: channels.get(name, sensor) for name, sensor in model.sensors.items()}
    inputs = {**model.inputs, **{n: c for n, c in channels.items() if n not in sensors}}
    return model.replace(sensors=sensors, inputs=inputs, parameters={**model.parameters, **priors})


def wiring_candidates(fit: Regression) -> Iterator[Candidate]:
    """Yield the reversals and swaps that help once refitted, since no score test can see them."""
    names, count = list(fit.problem.model.sensors), len(fit.counts)
    wiring, faults = untangled(fit)
    if wiring is not None:  # several faults hide one another, so they are mended together
        change = "wiring" if faults[1:] else CHANGES[faults[0].repair.code]
        where = tuple(dict.fromkeys(names[i] for fault in faults for i in fault.repair.sensors))
        late = [
            fault.repair.sensors[0] for fault in faults if fault.repair.code == "sensor_delayed"
        ]
        delays = wiring.delays * np.isin(wiring.channels, late)
        yield _rewiring(fit, faults[0].after, change, where, wiring._replace(delays=delays))
        return
    for repair, _, after, _ in refitted(fit, list(wiring_repairs(fit))):
        if fit.gain_of(after) > max(LEAST_GAIN, min(SLIGHT * fit.counts.max(), fit.excess / 2)):
            wiring = Wiring(np.arange(count), np.ones(count), np.zeros(count))
            own = list(repair.sensors)
            if repair.code == "sensor_reversed":
                wiring.signs[own] = -1
            else:
                wiring.channels[own] = own[::-1]
            yield _rewiring(
                fit,
                after,
                CHANGES[repair.code],
                _place([names[i] for i in own]),
                wiring,
            )


def _rewiring(
    fit: Regression, after: Regression, change: str, where: Any, wiring: Wiring
) -> Candidate:
    unknowns = after.problem.unknowns
    start = dict(zip(unknowns.names, unknowns.values(after.point), strict=True))
    for (name, sensor), power in zip(
        fit.problem.model.sensors.items(), after.powers[np.argsort(wiring.channels)], strict=True
    ):
        start[sensor.noise_quantity(name)] = np.sqrt(power)  # type: ignore[index]
    build = partial(_rewired, fit.problem.model, wiring, start, fit.problem.data.dt)
    return Candidate(change, where, Score(1.0, fit.gain_of(after), 1.0, np.inf), build)


def _rewired(model: Model, wiring: Wiring, start: dict[str, float], dt: float) -> Changed:
    names, channels, priors = list(model.sensors), {}, dict[str, Prior]()
    for sensor, index, sign, delay in zip(model.sensors.values(), *wiring, strict=True):
        # What is measured changes places; each channel keeps its own noise, gain, bias and delay.
        name = names[index]
        own = channel_of(model.sensors[name])
        if sign < 0 and isinstance(gain := own["gain"], str):
            old, own["gain"] = model.parameters[gain], free_name(model, f"{name}.gain")
            size = start.get(gain, old)
            priors[own["gain"]] = Normal(-size, abs(size) / 2)  # type: ignore[operator, arg-type]
        elif sign < 0:
            own["gain"] = -own["gain"]
        if delay and not isinstance(own["delay"], str):
            centre, own["delay"] = own["delay"] + delay, free_name(model, f"{name}.delay")
            priors[own["delay"]] = Normal(float(centre), dt)
        channels[name] = replace(
            sensor, **{k: v for k, v in own.items() if v != channel_of(sensor)[k]}
        )
    return Changed(_pruned(model, channels, priors), start)


def _pruned(model: Model, channels: dict[str, Any], priors: dict[str, Prior]) -> Model:
    """Change some sensors, and drop the parameters that only their old forms used."""
    uses = Counter(use.quantity for use in model.uses())
    for name, sensor in channels.items():
        uses.subtract(use.quantity for use in model.sensors[name].uses(name))
        uses.update(use.quantity for use in sensor.uses(name))
    kept = {name: value for name, value in model.parameters.items() if uses[name] > 0}
    return model.replace(sensors={**model.sensors, **channels}, parameters=kept | priors)


def noise_changes(fit: Regression) -> Iterator[tuple[str, Any, Changed]]:
    """Yield coloured noise on the worst channels, noise on each input, and a disturbance."""
    problem, model = fit.problem, fit.problem.model
    coloured = coloured_sensors(problem, problem.likelihood.innovations(fit.point))
    if not coloured or (problem.data.band and not problem.system.is_linear):
        return
    series = {
        n: e[w > 0] for n, e, w in zip(model.sensors, fit.innovations.T, fit.weights.T, strict=True)
    }
    worst = sorted(coloured, key=lambda name: unpredictable_share(series[name], HIGHEST_ORDER))[
        :MOST_NOISY
    ]
    for name in (name for name in worst if not isinstance(model.sensors[name].noise, Noise)):
        old, order = model.sensors[name].noise, 1 if problem.data.band else best_order(series[name])
        noise = Autoregressive(order, sd=old if isinstance(old, str) else None)
        start = {f"{name}.pacf1": float(autocorrelation(series[name], 1)[0])}
        yield (
            "Autoregressive",
            name,
            Changed(_with(model, {name: replace(model.sensors[name], noise=noise)}, {}), start),
        )
    for name, load in model.inputs.items():
        if load.unknown is None and load.noise == 0 and not isinstance(load, Motion):
            level = free_name(model, f"{name}.noise")
            size = float(problem.data.records[0][name].std())
            if size > 0:
                changed = _with(
                    model, {name: replace(load, noise=level)}, {level: LogNormal(0.05 * size, 1.5)}
                )
                yield "input noise", name, Changed(changed, {})
    loaded = [load.node for load in model.inputs.values() if isinstance(load, Force)]
    pushed = {
        load.node for load in model.inputs.values() if isinstance(load, Force) and load.unknown
    }
    nodes = [node for name in worst for node, *_ in model.sensors[name].motions()] + loaded
    usable = [n for n in dict.fromkeys(nodes) if n in model.layout.free_nodes and n not in pushed]
    for node in usable[:MOST_NOISY]:
        yield (
            "disturbance",
            node,
            Changed(
                _with(model, {f"disturbance on {node}": Force(node, unknown=WhiteNoise())}, {}), {}
            ),
        )
