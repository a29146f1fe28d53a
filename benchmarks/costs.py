"""What a traced program would ask of an accelerator, counted without running it.

JAX's loops lower one for one, so this walks the program as it stands just before lowering. A loop's
trips come from its bounds where those follow from known arguments. Otherwise they are assumed.
"""

import math
from typing import NamedTuple

import numpy as np
from jax.extend import core

# By the name of the loop's body. The log-space redraw is rare, and work that is seldom needed is
# counted in full. The others are Newton steps, rejection rounds and occupied regimes.
ASSUMED_TRIPS = {"redraw": 0, "once": 1, "trip": 1}
USUAL_TRIPS = 3

_SLICES = {"dynamic_slice", "gather"}
_WRITES = {"dynamic_update_slice": 1, "scatter": 2, "scatter-add": 2, "scatter_add": 2}
_COMBINING = ("reduce_", "arg", "cum", "sort", "dot_general")
_FREE = {
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "iota", "split"),
    *("convert_element_type", "concatenate", "pad", "stack", "unstack", "copy", "tile"),
}
_PASSING = {"same", "broadcast_in_dim", "convert_element_type", "stop_gradient"}
_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "sqrt": np.sqrt,
}


class Cost(NamedTuple):
    operations: float = 0  # arithmetic on one number each
    bytes: float = 0  # through memory, if every chain of elementwise operations is fused
    steps: float = 0  # of loops, one after another; unrolling does not lessen them
    trips: float = 0  # of loops, which the host launches; unrolling does
    kernels: float = 0  # results that cannot be fused away

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


def cost_of(traced, known):
    """`known` has each argument's value if it is one number in all lanes, and otherwise None."""
    return _walk(traced.jaxpr, traced.consts, known)[0]


def _walk(program, constants, arguments):
    values = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

    def read(variable):
        return variable.val if isinstance(variable, core.Literal) else values.get(variable)

    total = Cost()
    for equation in _needed(program):
        cost, results = _one(equation, [read(variable) for variable in equation.invars])
        total = total.plus(cost)
        values.update(zip(equation.outvars, results or (), strict=False))
    return total, [read(variable) for variable in program.outvars]


def _needed(program):
    live, kept = {id(variable) for variable in program.outvars}, []
    for equation in reversed(program.eqns):
        if live & set(map(id, equation.outvars)):
            live |= set(map(id, equation.invars))
            kept.append(equation)
    return reversed(kept)


def _inside(program, arguments):
    blank = [None] * (len(getattr(program, "jaxpr", program).invars) - len(arguments))
    return _walk(
        getattr(program, "jaxpr", program), getattr(program, "consts", ()), arguments + blank
    )


def _one(equation, given):
    name, options = equation.primitive.name, equation.params
    if name == "scan":
        shared, length = options["num_consts"], options["length"]
        body = _loop_body(options["jaxpr"], given[:shared])
        trips = -(-length // (options["unroll"] or max(length, 1)))
        return Cost(steps=length, trips=trips).plus(body, length), None
    if name == "while":
        first, last = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        trips, body = _trips(options, given), _loop_body(options["body_jaxpr"], given[first:last])
        if options["cond_jaxpr"].out_avals[0].ndim:  # lanes end apart, so all the carry is selected
            body = body.plus(Cost(_size(equation.outvars), 3 * _bytes(equation.outvars)))
        return Cost(steps=trips, trips=trips).plus(body, trips), None
    if name == "cond":
        return max((_inside(branch, given[1:]) for branch in options["branches"]), key=_first)
    if inner := options.get("jaxpr") or options.get("call_jaxpr"):
        return _inside(inner, given)
    return _plain(name, equation), _evaluate(name, equation, given)


def _first(pair):
    return pair[0]


def _loop_body(program, shared):
    """What a trip computes for the next is written, and read again."""
    written = {id(v) for e in program.jaxpr.eqns if e.primitive.name in _WRITES for v in e.outvars}
    passed = written | set(map(id, program.jaxpr.invars))
    results = [variable for variable in program.jaxpr.outvars if id(variable) not in passed]
    return _inside(program, shared)[0].plus(Cost(bytes=2 * _bytes(results), kernels=len(results)))


def _trips(options, given):
    test, body = options["cond_jaxpr"].jaxpr, options["body_jaxpr"].jaxpr
    first, last = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    values = dict(zip(test.invars, given[:first] + given[last:], strict=True))
    if [equation.primitive.name for equation in test.eqns] == ["lt"]:
        start, end = (
            getattr(v, "val", None) if isinstance(v, core.Literal) else values[v]
            for v in test.eqns[0].invars
        )
        if start is not None and end is not None:
            return max(int(np.max(np.asarray(end, int) - np.asarray(start, int))), 0)
    return ASSUMED_TRIPS.get(body.debug_info.func_name, USUAL_TRIPS)


def _plain(name, equation):
    if name in _FREE:
        return Cost()
    if name in _SLICES:
        return Cost(bytes=_bytes(equation.outvars))
    if name in _WRITES:
        return Cost(bytes=2 * _bytes([equation.invars[_WRITES[name]]]), kernels=1)
    if not name.startswith(_COMBINING):
        return Cost(_size(equation.outvars))
    work = _size(equation.invars[:1])
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        work = (
            2
            * _size(equation.outvars)
            * math.prod(equation.invars[0].aval.shape[a] for a in summed)
        )
    return Cost(work, 2 * _bytes(equation.outvars), kernels=1)


def _evaluate(name, equation, given):
    """Only what could become a loop's bound, as one number for all lanes."""
    if name == "optimization_barrier":
        return given
    if name == "select_n":
        given, name = given[1:], "same"
    if any(value is None or np.ndim(value) for value in given) or not given:
        return None
    if name in _PASSING and len(set(map(float, given))) == 1:
        return [np.asarray(given[0]).astype(equation.outvars[0].aval.dtype)]
    return [_ARITHMETIC[name](*given)] if name in _ARITHMETIC else None


def _size(variables):
    return sum(math.prod(variable.aval.shape) for variable in variables)


def _bytes(variables):
    return sum(math.prod(v.aval.shape) * v.aval.dtype.itemsize for v in variables)
