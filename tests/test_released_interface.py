"""What a release offered must stay: its names, arguments, defaults and command-line flags.

released_interface.json was written by `interface` on the release. A new release may only add to it.
"""

import argparse
import copy
import inspect
import json
from pathlib import Path

import pytest

import bayesdyn as bd
from bayesdyn import cli
from bayesdyn.demo import frame_workload

RELEASED = Path(__file__).with_name("released_interface.json")


def arguments(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[a.name, a.kind.name, _default(a.default)] for a in found if a.name != "self"]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def members(item):
    """Describe what bayesdyn itself defines on a class, and an instance's own attributes."""
    kind = item if isinstance(item, type) else type(item)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bayesdyn")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    names |= set() if item is kind else set(vars(item))
    public = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: arguments(m) if callable(m) else [] for name, m in public.items()}


def results():
    """Return one of each kind of object that the exported functions hand back."""
    model, record = frame_workload(200)
    fit, quiet = bd.infer(model, record, bd.UKF()), {"executor": 1}
    return {
        "Bands": fit.states,
        "Calibration": bd.calibrate(model, record, bd.UKF(), 1, **quiet),
        "Comparison": bd.compare([fit]),
        "Finding": bd.infer(model, record.isel(time=slice(20)), bd.UKF()).checks[0],
        "Fits": bd.infer_many(model, [record], bd.UKF(), **quiet),
        "Identifiability": bd.identifiability(model, record),
        "Modes": bd.modes(model),
        "StateSpace": bd.state_space(model),
        "Stream": bd.stream(model, bd.UKF(), 0.01),
    }


def flags():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"bayesdyn {name} {flag}": [[action.dest, f"nargs={action.nargs}", str(action.default)]]
        for name, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


def interface():
    exported = {name: getattr(bd, name) for name in bd.__all__}
    found = {name: arguments(item) for name, item in exported.items()}
    # A method's interface is its options; its other members serve `infer`.
    owners = {n: c for n, c in exported.items() if isinstance(c, type) and not hasattr(c, "run")}
    for owner, item in (owners | results()).items():
        found |= {f"{owner}.{name}": described for name, described in members(item).items()}
    return found | {"demo.frame_workload": arguments(frame_workload)} | flags()


def keeps(old, new):
    """Tell whether every call that `old` took still means the same."""
    old_order, new_order = ([a for a in listed if a[1] != "KEYWORD_ONLY"] for listed in (old, new))
    defaults, known = {name: default for name, _, default in new}, {a[0] for a in old}
    return (
        [a[:2] for a in new_order[: len(old_order)]] == [a[:2] for a in old_order]
        and all(n in defaults and d in (defaults[n], "required") for n, _, d in old)
        and all(n in known or d != "required" or kind.startswith("VAR") for n, kind, d in new)
    )


def losses(released, present):
    return [n for n, old in released.items() if n not in present or not keeps(old, present[n])]


@pytest.fixture(scope="module")
def released():
    return json.loads(RELEASED.read_text("utf-8"))


def test_nothing_released_is_lost(released):
    assert losses(released, interface()) == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("infer", lambda found: found.pop()),
        ("infer", lambda found: found.reverse()),
        ("UKF", lambda found: found.insert(0, ["new", "POSITIONAL_OR_KEYWORD", "1"])),
        ("UKF", lambda found: found.append(["new", "KEYWORD_ONLY", "required"])),
        ("Fit.predict", lambda found: found[-1].__setitem__(2, "True")),
        ("bayesdyn fit --strict", lambda found: found.clear()),
    ],
)
def test_a_loss_is_noticed(released, name, change):
    present = copy.deepcopy(released)
    change(present[name])
    assert losses(released, present) == [name]
