"""Decide how a stiff structure is run at a time step, or refuse one that float64 cannot serve."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import linalg

from bayesdyn.codegen.sparse import to_array
from bayesdyn.dynamics.assembly import Assembly, assemble
from bayesdyn.dynamics.coordinates import condensed, stiff_pivots, take_links, without_mass
from bayesdyn.dynamics.mechanics import dense, slopes_at_rest
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import ModelError, listed
from bayesdyn.structure.damping import Rayleigh
from bayesdyn.structure.inputs import Force, Motion
from bayesdyn.structure.layout import Layout, Scheme
from bayesdyn.structure.matrices import ASYMMETRY, MOST_COORDINATES
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior

# In radians a sample. A link is static from twice the Nyquist frequency on. A force that acts
# across it also shakes it, which is right to 1 % at the Nyquist frequency from ten times that on.
STATIC, STATIC_IF_PUSHED = 2 * math.pi, 10 * math.pi
EXPLICIT = 40.0  # radians a sample; past this, implicit steps cost less than Runge-Kutta's
GAP = 10.0  # the least ratio of the links' frequencies to the others'
DROPPED = 1e-6  # the share of a mode's kinetic energy that may go with the links' inertia
# Ratios of the highest frequency to the lowest. Eigenvalues lose their square times 1e-16.
ACCURATE, SERVED = 1e4, 1e6
LEAST_SD = 3.0  # a link must be stiff even this far into its prior's tail


def at_step(model: Model, dt: float | None, given: Mapping[str, float] | None = None) -> Model:
    """Return the model with the `Scheme` that suits a time step, or else its modes."""
    values, layout = point_values(model, given), model.layout
    scheme, plain = Scheme(), replace(layout, scheme=Scheme())
    if plain.needs_assembly or layout.basis is None or not all(e.is_plain for e in layout.edges):
        value = partial(_value, values)
        nominal = assemble(plain, value)
        if layout.masses and not (plain.is_lumped and _is_mild(model, nominal, dt, value)):
            scheme = _scheme(model, nominal, dt, values, {} if given is None else given)
    else:
        _require_served_matrices(layout, values)
    if scheme == layout.scheme:
        return model
    return model.replace(graph=replace(layout, scheme=scheme))


def scheme_log(problem: Any) -> list[str]:
    """Say in sentences what was done about a problem's stiffness."""
    if not isinstance(problem.model, Model):
        return []
    layout, system, log = problem.model.layout, problem.system, []
    if layout.scheme.links:
        parts = system.equations.assembly.parts
        names = listed(list(dict.fromkeys(parts[i].label for i in layout.scheme.links)))
        log += [f"The vibration of {names} is too fast for the record, and was taken as static."]
    if system.is_implicit and not system.is_linear:
        log += [
            "The structure is stiff or has massless nonlinear parts, so its steps were implicit."
        ]
    return log


def _value(values: Mapping[str, float], quantity: Any) -> float:
    return values[quantity] if isinstance(quantity, str) else float(quantity)


def _is_mild(model: Model, nominal: Assembly, dt: float | None, value: Any) -> bool:
    """Rule stiffness out by Gershgorin's bound, which is all that most models need."""
    masses = np.array([nominal.mass[i][i] for i in nominal.heavy])
    k, c = (
        2 * np.abs([matrix.get(i, {}).get(i, 0.0) for i in nominal.heavy]) / masses
        for matrix in (nominal.stiffness, nominal.damping)
    )
    springs = [abs(float(p.k + p.k0)) for p in nominal.parts if p.k + p.k0 != 0]
    lowest = min(springs, default=math.inf) / len(masses) / masses.sum()
    if k.max() > ACCURATE**2 * lowest:
        return False
    decay = max(c.max() + _lag(model, value) * k.max(), _relaxation(nominal, value))
    return dt is None or (math.sqrt(k.max()) * dt < STATIC and decay * dt < EXPLICIT)


def _lag(model: Model, value: Any) -> float:
    return value(model.damping.stiffness) if isinstance(model.damping, Rayleigh) else 0.0


def _relaxation(nominal: Assembly, value: Any) -> float:
    return max((slopes_at_rest(e, value)[2] for p in nominal.parts for e in p.laws), default=0.0)


def _scheme(
    model: Model, nominal: Assembly, dt: float | None, values: dict, given: Mapping[str, float]
) -> Scheme:
    spectrum = _Spectrum(model, nominal)
    omegas, links = spectrum.omegas, tuple[int, ...]()
    if not len(omegas):
        return Scheme()
    cutoff = ACCURATE * omegas[-1] if dt is None else STATIC / dt
    softest = _softest(model, values, given)
    for candidate in spectrum.candidates(cutoff):
        if _can_be_static(model, softest, candidate, cutoff, dt):
            links, omegas = candidate, omegas[len(candidate) :]
            break
    if len(omegas) and omegas[0] > SERVED * omegas[-1]:
        _refuse(
            spectrum.stiffest(len(links)),
            omegas,
            "give a negligible mass as 0, or use fewer segments",
        )
    value = partial(_value, values)
    rate = 0.0 if dt is None else _fastest(model, nominal, links, value) * dt
    return Scheme(links, bool(max(rate, _relaxation(nominal, value) * (dt or 0.0)) > EXPLICIT))


def _softest(model: Model, values: dict, given: Mapping[str, float]) -> Assembly:
    """Assemble with each linear part's stiffness at the low end of its prior."""
    priors = {n: v for n, v in model.parameters.items() if isinstance(v, Prior) and n not in given}
    low = values | {name: float(prior.value(-LEAST_SD)) for name, prior in priors.items()}
    usual, soft = (assemble(model.layout, partial(_value, v)) for v in (values, low))
    pairs = zip(usual.parts, soft.parts, strict=True)
    return replace(usual, parts=tuple(a._replace(k=max(b.k, 1e-6 * a.k)) for a, b in pairs))


class _Spectrum:
    """The undamped frequencies, highest first, and each part's share in them."""

    def __init__(self, model: Model, nominal: Assembly) -> None:
        self._parts = nominal.parts
        assembly = nominal.changed(stiff_pivots(model.layout, nominal)[0].change)
        columns = [*assembly.heavy, *assembly.light]
        weights = to_array(
            dict(enumerate(p.row for p in assembly.parts)), range(len(self._parts)), columns
        )
        k = np.array([0.0 if p.assembled else p.factor * abs(p.k + p.k0) for p in self._parts])
        terms = [_root(abs(q) * to_array(m, columns, columns), 1e-13) for q, m in assembly.springs]
        root, mass = np.vstack([np.sqrt(k)[:, None] * weights, *terms]), assembly.mass
        self.omegas, self._shares = _singular_modes(
            root, to_array(mass, assembly.heavy, assembly.heavy)
        )

    def candidates(self, cutoff: float) -> Iterator[tuple[int, ...]]:
        """Yield the links that hold the modes above each gap, the most first."""
        omegas = np.r_[self.omegas, 0.0]
        linear = np.flatnonzero([not (p.laws or p.assembled) and p.k != 0 for p in self._parts])
        for count in reversed(range(1, min(len(omegas), len(linear) + 1))):
            if omegas[count - 1] >= max(cutoff, GAP * omegas[count]):
                order = linalg.qr(self._shares[linear, :count].T, mode="r", pivoting=True)[1]
                chosen = linear[order[:count]].tolist()
                yield tuple(sorted(chosen, key=lambda i: -self._parts[i].k * self._parts[i].factor))

    def stiffest(self, mode: int) -> str:
        """Name the part that holds most of a mode's strain energy, unless the matrices do."""
        index = int(np.argmax(np.abs(self._shares[:, mode])))
        return f"The link {self._parts[index].label!r}" if index < len(self._parts) else "K"


def _root(matrix: np.ndarray, least: float) -> np.ndarray:
    """Return a matrix's root, less its eigenvalues below `least` on a unit diagonal."""
    scales = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return (vectors * np.sqrt(np.abs(values)))[:, values > least].T * np.sqrt(
        np.abs(np.diag(matrix))
    )


def _singular_modes(root: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, highest first, and each row's share, from a root of the stiffness.

    Its singular values keep twice the digits of the eigenvalues. Columns past the mass's have none.
    """
    heavy, light = np.hsplit(root, [len(mass)])
    followed = linalg.orth(_unit(light, 0), 1e-11) if light.size else root[:, :0]
    moving = heavy - followed @ (followed.T @ heavy)
    shares, omegas, _ = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(mass), moving.T).T, False)
    # Rigid motions are counted from the geometry, since rounding hides them among the rest.
    geometry = _unit(_unit(root, 1), 0)
    return omegas[: _rank(geometry) - _rank(geometry[:, len(mass) :])].clip(1e-300), shares


def _unit(matrix: np.ndarray, axis: int) -> np.ndarray:
    return matrix / np.linalg.norm(matrix, axis=axis, keepdims=True).clip(1e-300)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, rtol=1e-10)) if matrix.size else 0


def _with_links(model: Model, nominal: Assembly, parts: tuple[int, ...]) -> tuple:
    pivots = stiff_pivots(model.layout, nominal)[0]
    links = take_links(pivots, nominal, parts)
    return *without_mass(nominal.changed(pivots.change), links), links, set(pivots.taken)


def _held(assembly: Assembly, among: Any) -> list[int]:
    return [i for i in among if assembly.stiffness.get(i, {}).get(i, 0.0) != 0.0]


def _can_be_static(
    model: Model, nominal: Assembly, parts: tuple[int, ...], cutoff: float, dt: float | None
) -> bool:
    """Check that the links are fast, and that the other modes do not miss their inertia."""
    assembly, dropped, links, _ = _with_links(model, nominal, parts)
    if len(links) < len(parts) or not assembly.heavy:
        return False
    light = _held(assembly, assembly.light)
    own = condensed(assembly.stiffness, links, [i for i in light if i not in links])[0]
    stiffness, follow = condensed(assembly.stiffness, assembly.heavy, light)
    if not (np.isfinite(own).all() and np.isfinite(follow).all() and set(links) <= set(light)):
        return False
    inertia, viscous = (to_array(m, links, links) for m in (dropped, assembly.damping))
    try:
        slowest, lag = (linalg.eigvalsh(m, own)[-1] for m in (inertia, viscous))
    except linalg.LinAlgError:
        return False
    squares, shapes = linalg.eigh(
        stiffness, to_array(assembly.mass, assembly.heavy, assembly.heavy)
    )
    shown = squares < cutoff**2
    moved = follow[[light.index(i) for i in links]] @ shapes[:, shown]
    inputs = [load for load in model.inputs.values() if isinstance(load, Force | Motion)]
    pushed = any(
        isinstance(load, Force) and assembly.shape(model.point_of(load)).keys() & links
        for load in inputs
    )
    least = cutoff * (STATIC_IF_PUSHED / STATIC if pushed and dt else 1.0)
    return bool(
        slowest * least**2 <= 1
        and lag**2 * squares[shown].max(initial=0.0) <= 1e-2  # the lag is right to the first order
        and np.sum(moved * (inertia @ moved), axis=0).max(initial=0.0) <= DROPPED
    )


def _fastest(model: Model, nominal: Assembly, parts: tuple[int, ...], value: Any) -> float:
    """Estimate the greatest rate, in 1/s, that an explicit step would have to follow."""
    assembly, _, links, stiff = _with_links(model, nominal, parts)
    heavy, light = assembly.heavy, _held(assembly, assembly.light)
    mass, lag = to_array(assembly.mass, heavy, heavy), _lag(model, value)
    stiffness = np.nan_to_num(condensed(assembly.stiffness, heavy, light)[0])
    square = linalg.eigvalsh(stiffness, mass)[-1].clip(0.0)
    decay = linalg.eigvalsh(to_array(assembly.damping, heavy, heavy), mass)[-1] + lag * square
    rates = [math.sqrt(square), decay]
    for i in set(light) - set(links):
        if (c := assembly.damping.get(i, {}).get(i, 0.0)) > 0:
            rate = assembly.stiffness[i][i] / c
            rates += [] if i in stiff and rate > 1e3 * max(rates[:2]) else [rate]
    return max(rates)


def _require_served_matrices(layout: Layout, values: Mapping[str, float]) -> None:
    """Refuse a link inside the matrices, which cannot be told from the rest to be made static."""
    basis = layout.basis
    if basis is None or basis.mass is None or basis.shapes.shape[1] > MOST_COORDINATES:
        return
    size, masses = len(layout.masses), basis.mass.diagonal()
    terms = [abs(_value(values, q)) * dense(m) for q, m in basis.stiffness]
    squares = np.abs([np.diag(term)[:size] / masses for term in terms])
    if not squares.max(initial=0.0) > SERVED**2 * squares[squares > 0].min(initial=np.inf):
        return
    # Each term is split on its own, and what the rounding of an export could make is left out.
    root = np.vstack([_root(term, ASYMMETRY) for term in terms])
    omegas = _singular_modes(root, dense(basis.mass))[0]
    if len(omegas) and omegas[0] > SERVED * omegas[-1]:
        row = list(layout.masses)[np.argmax(squares.max(0))]
        _refuse(f"K at row {row!r}", omegas, "give a link by edges=, which takes any stiffness")


def _refuse(what: str, omegas: np.ndarray, remedy: str) -> NoReturn:
    high, low = omegas[[0, -1]] / (2 * np.pi)
    raise ModelError(
        f"{what} is too stiff beside the rest for float64: the modes run from {low:.3g} to "
        f"{high:.3g} Hz, and the fast ones cannot be taken as static. Make it "
        f"{(high / low / ACCURATE) ** 2:.0e} times softer, which is still rigid; or {remedy}."
    )
