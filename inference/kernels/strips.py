"""Consecutive rows taken as one vector.

The probabilities of a single unit go eight rows to a strip, and the last strip of a range is masked. In the other
arithmetics a strip is one row. `left` counts the rows from the strip's first to the end of its range.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from inference.kernels.lanes import Lanes, Scaled, address, element, splat

ROWS = 8
_NUMBER, _INDEX, _SMALL = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def _strip(arithmetic: type) -> Lanes:
    return Lanes(arithmetic, ROWS if arithmetic is Scaled else 1)


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments, **options)


def _mask(builder: Any, left: Any) -> Any:
    rows = ir.Constant(ir.VectorType(_INDEX, ROWS), list(range(ROWS)))
    return builder.icmp_signed("<", rows, splat(builder, left, ROWS))


def _load(builder: Any, strip: Lanes, pointer: Any, left: Any) -> Any:
    """Whole strips go unmasked, since only some processors mask cheaply."""
    pointer = builder.bitcast(pointer, strip.vector.as_pointer())
    if strip.rows == 1:
        return builder.load(pointer, align=8, typ=strip.vector)
    result = cgutils.alloca_once(builder, strip.vector)
    with builder.if_else(builder.icmp_signed(">=", left, _INDEX(ROWS))) as (whole, part):
        with whole:
            builder.store(builder.load(pointer, align=8, typ=strip.vector), result)
        with part:
            given = pointer, _SMALL(8), _mask(builder, left), strip.all(0.0)
            builder.store(_call(builder, f"masked.load.v{ROWS}f64.p0", strip.vector, *given), result)
    return builder.load(result, typ=strip.vector)


@intrinsic
def strip_rows(_: Any, arithmetic: Any) -> Any:
    rows = _strip(arithmetic.instance_class).rows
    return types.intp(arithmetic), lambda context, *_: context.get_constant(types.intp, rows)


@intrinsic
def take(_: Any, arithmetic: Any, array: Any, row: Any, left: Any) -> Any:
    """Rows past the end of the range read as 0."""
    strip = _strip(arithmetic.instance_class)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return _load(builder, strip, address(context, builder, strip, array, *given[1:3]), given[3])

    return strip(arithmetic, array, types.intp, types.intp), generate


@intrinsic
def put(_: Any, array: Any, row: Any, left: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointer = address(context, builder, strip, array, *given[:2])
        if strip.rows == 1:
            builder.store(given[3], pointer, align=8)
            return context.get_dummy_value()
        with builder.if_else(builder.icmp_signed(">=", given[2], _INDEX(ROWS))) as (whole, part):
            with whole:
                builder.store(given[3], pointer, align=8)
            with part:
                masked = given[3], pointer, _SMALL(8), _mask(builder, given[2])
                _call(builder, f"masked.store.v{ROWS}f64.p0", ir.VoidType(), *masked)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, strip), generate


@intrinsic
def factors(_: Any, arithmetic: Any, values: Any, first: Any, left: Any) -> Any:
    """One value for each row, which all units share."""
    strip = _strip(arithmetic.instance_class)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        pointer = element(context, builder, values, *given[1:3])
        if strip.rows > 1:
            return _load(builder, strip, pointer, given[3])
        return splat(builder, builder.load(pointer, typ=_NUMBER), strip.width)

    return strip(arithmetic, values, types.intp, types.intp), generate


@intrinsic
def pick(_: Any, arithmetic: Any, values: Any, places: Any, row: Any, left: Any) -> Any:
    """One value for each row, which each unit finds from a place of its own."""
    strip = _strip(arithmetic.instance_class)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        if strip.rows < strip.width:
            return _from_places(context, builder, strip, (values, places), *given[1:4])
        first = builder.add(builder.load(element(context, builder, places, given[2], _INDEX(0)), typ=_INDEX), given[3])
        return _load(builder, strip, element(context, builder, values, given[1], first), given[4])

    return strip(arithmetic, values, places, types.intp, types.intp), generate


@intrinsic
def look_up(_: Any, values: Any, places: Any, first: Any) -> Any:
    """For a single unit: a value for each row of a whole strip, at its place after `first`."""
    strip = _strip(Scaled)

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return _from_places(context, builder, strip, (values, places), *given)

    return strip(values, places, types.intp), generate


def _from_places(context: Any, builder: Any, strip: Lanes, kinds: Any, values: Any, places: Any, first: Any) -> Any:
    found = strip.all(0.0)
    for number in range(strip.width):
        place = builder.load(element(context, builder, kinds[1], places, _INDEX(number)), typ=_INDEX)
        value = builder.load(element(context, builder, kinds[0], values, builder.add(place, first)), typ=_NUMBER)
        found = builder.insert_element(found, value, _SMALL(number))
    return found


@intrinsic
def times(_: Any, strip: Any, matrices: Any, number: Any) -> Any:
    """For a single unit: a whole strip times one of some square matrices, summed in pairs to shorten the wait."""

    def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
        def term(row: int) -> Any:
            first = builder.add(builder.mul(given[2], _INDEX(ROWS * ROWS)), _INDEX(row * ROWS))
            values = builder.load(
                address(context, builder, strip, matrices, given[1], first), align=8, typ=strip.vector
            )
            mass = splat(builder, builder.extract_element(given[0], _SMALL(row)), ROWS)
            return builder.fmul(mass, values, flags=["contract"])

        terms = list(map(term, range(ROWS)))
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(*terms[:2], flags=["contract"])]
        return terms[0]

    return strip(strip, matrices, types.intp), generate


@intrinsic
def widen(_: Any, lanes: Any) -> Any:
    """The same lanes in every row of a strip."""
    strip = _strip(lanes.arithmetic)
    return strip(lanes), lambda _, builder, __, given: splat(builder, given[0], strip.rows)


def _over_rows(name: str, *starts: float) -> Any:
    def declare(_: Any, strip: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, given: Any) -> Any:
            if strip.rows == 1:
                return given[0]
            arguments, flags = (*map(_NUMBER, starts), *given), ("reassoc", "nsz", *["nnan"] * (name == "fmin"))
            return _call(builder, f"vector.reduce.{name}.v{ROWS}f64", _NUMBER, *arguments, fastmath=flags)

        return Lanes(strip.arithmetic)(strip), generate

    declare.__name__ = declare.__qualname__ = name
    return intrinsic(declare)


sum_of, least_of = _over_rows("fadd", 0.0), _over_rows("fmin")
