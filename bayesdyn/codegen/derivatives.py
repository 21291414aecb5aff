"""The chain rule on scalar expressions, forwards and backwards."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayesdyn.codegen.expressions import Expr, Scalar, ancestors, apply, select, substitute


def _reciprocal(x: Scalar) -> Scalar:
    return apply("div", 1.0, x)


def _erf_slope(x: Scalar) -> Scalar:
    return 2 / math.sqrt(math.pi) * apply("exp", -x * x)


# For each operation, its partial derivatives from its result y and its arguments.
_PARTIALS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "add": lambda y, a, b: (1.0, 1.0),
    "sub": lambda y, a, b: (1.0, -1.0),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (_reciprocal(b), -y * _reciprocal(b)),
    "neg": lambda y, x: (-1.0,),
    "select": lambda y, c, a, b: (0.0, 1.0, 1.0),
    "abs": lambda y, x: (apply("sign", x),),
    "sqrt": lambda y, x: (select(apply("eq", x, 0.0), 0.0, 0.5 * _reciprocal(y)),),
    "exp": lambda y, x: (y,),
    "expm1": lambda y, x: (y + 1.0,),
    "log": lambda y, x: (_reciprocal(x),),
    "log1p": lambda y, x: (_reciprocal(1.0 + x),),
    "sin": lambda y, x: (apply("cos", x),),
    "cos": lambda y, x: (-apply("sin", x),),
    "tan": lambda y, x: (1.0 + y * y,),
    "asin": lambda y, x: (_reciprocal(apply("sqrt", 1.0 - x * x)),),
    "acos": lambda y, x: (-_reciprocal(apply("sqrt", 1.0 - x * x)),),
    "atan": lambda y, x: (_reciprocal(1.0 + x * x),),
    "sinh": lambda y, x: (apply("cosh", x),),
    "cosh": lambda y, x: (apply("sinh", x),),
    "tanh": lambda y, x: (1.0 - y * y,),
    "asinh": lambda y, x: (_reciprocal(apply("sqrt", 1.0 + x * x)),),
    "erf": lambda y, x: (_erf_slope(x),),
    "erfc": lambda y, x: (-_erf_slope(x),),
}


def pullback(
    outputs: Sequence[Scalar], weights: Sequence[Scalar], inputs: Sequence[Expr]
) -> list[Scalar]:
    """Return the gradient of the weighted sum of the outputs, by the adjoint (reverse) sweep."""
    nodes = ancestors(outputs)
    varying: set[Scalar] = set(inputs)
    for node in nodes:
        if node.op in _PARTIALS and any(arg in varying for arg in node.args):
            varying.add(node)
    sums: dict[Scalar, Scalar] = {}
    for output, weight in zip(outputs, weights, strict=True):
        sums[output] = sums.get(output, 0.0) + weight
    # A branch that was not taken may hold NaN, which its zero weight must not let through.
    unguarded = _always_used(nodes, outputs)
    for node in reversed(nodes):
        weight = sums.get(node, 0.0)
        if weight == 0.0 or node not in varying or not node.args:
            continue
        shares = [weight * partial for partial in _PARTIALS[node.op](node, *node.args)]
        if node.op == "select":
            shares = [0.0, select(node.args[0], weight, 0.0), select(node.args[0], 0.0, weight)]
        elif node not in unguarded and node.op not in ("add", "sub", "neg", "abs"):
            shares = [select(apply("eq", weight, 0.0), 0.0, share) for share in shares]
        for arg, share in zip(node.args, shares, strict=True):
            if arg in varying:
                sums[arg] = sums.get(arg, 0.0) + share
    return [sums.get(variable, 0.0) for variable in inputs]


def _always_used(nodes: Sequence[Expr], outputs: Sequence[Scalar]) -> set[Scalar]:
    """Return the nodes that reach an output whichever branches are taken, as their NaN would."""
    used = set(outputs)
    for node in reversed(nodes):
        if node in used and node.op in _PARTIALS and node.op != "select":
            used.update(node.args)
    return used


def jacobian(
    outputs: Sequence[Scalar], inputs: Sequence[Expr], at: Mapping[Any, Scalar]
) -> list[dict[int, Scalar]]:
    """Return each output's nonzero derivatives by the index of the input, at a given point."""
    nodes = ancestors(outputs)
    values: dict[Scalar, Scalar] = dict(zip(nodes, substitute(nodes, at), strict=True))
    rows: dict[Scalar, dict[int, Scalar]] = {x: {index: 1.0} for index, x in enumerate(inputs)}
    for node in nodes:
        if node.op not in _PARTIALS or not any(arg in rows for arg in node.args):
            continue
        args = [values.get(arg, arg) for arg in node.args]
        if node.op == "select":
            taken, other = (rows.get(arg, {}) for arg in node.args[1:])
            row = {i: select(args[0], taken.get(i, 0.0), other.get(i, 0.0)) for i in taken | other}
        else:
            row, partials = {}, _PARTIALS[node.op](values[node], *args)
            for arg, partial in zip(node.args, partials, strict=True):
                if partial == 1.0 and not row:
                    row = dict(rows.get(arg, {}))
                    continue
                for index, slope in rows.get(arg, {}).items():
                    row[index] = row.get(index, 0.0) + apply("mul", partial, slope)
        rows[node] = row
    return [{i: s for i, s in rows.get(y, {}).items() if s != 0.0} for y in outputs]


def pushforward(outputs: Sequence[Scalar], tangents: Mapping[Expr, Scalar]) -> list[Scalar]:
    """Return the outputs' derivatives along one direction, by the forward sweep."""
    slopes: dict[Scalar, Scalar] = {x: t for x, t in tangents.items() if t != 0.0}
    for node in ancestors(outputs):
        if node.op not in _PARTIALS or not any(arg in slopes for arg in node.args):
            continue
        given = [slopes.get(arg, 0.0) for arg in node.args]
        if node.op == "select":
            slope = select(node.args[0], *given[1:])
        else:
            partials = _PARTIALS[node.op](node, *node.args)
            slope = sum((_times(a, b) for a, b in zip(partials, given, strict=True)), 0.0)
        if slope != 0.0:
            slopes[node] = slope
    return [slopes.get(output, 0.0) for output in outputs]


def _times(partial: Scalar, slope: Scalar) -> Scalar:
    return -slope if partial == -1.0 else apply("mul", partial, slope)
