"""Eight float64 values as one Numba value, so that kernels state their vectorisation outright.

Numba vectorises long plain loops, but not the short ones and the recursions of these kernels.
The usual operators work lane by lane, with plain numbers broadcast; comparisons give masks for
`where`. LLVM maps the eight lanes onto whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class _Vector(types.Type):
    def __init__(self, name: str, layout: Any) -> None:
        super().__init__(name)
        self.layout = layout


_VALUES = _Vector("lanes", _FLOATS)
_MASK = _Vector("lane_mask", ir.VectorType(ir.IntType(1), LANES))
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.layout))


def _repeat(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    )


def _operation(result: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """A Numba function of lanes and numbers from a function that emits its instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def as_lanes(value: Any, kind: Any) -> Any:
            if isinstance(kind, _Vector):
                return value
            return _repeat(builder, context.cast(builder, value, kind, types.float64))

        return emit(builder, *map(as_lanes, values, signature.args))

    typers = {
        1: lambda context, a: (result(a), generate),
        2: lambda context, a, b: (result(a, b), generate),
        3: lambda context, a, b, c: (result(a, b, c), generate),
    }
    return intrinsic(typers[arity])


def _llvm(name: str, result: Any = _FLOATS, flags: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        signature = ir.FunctionType(result, [value.type for value in values])
        function = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.{name}.v{LANES}f64"
        )
        return builder.call(function, values, fastmath=flags)

    return emit


def _overload(symbols: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    operation = _operation(result, 2, emit)

    def choose(a: Any, b: Any) -> Any:
        def apply(a: Any, b: Any) -> Any:
            return operation(a, b)

        return apply if isinstance(a, _Vector) or isinstance(b, _Vector) else None

    for symbol in symbols:
        overload(symbol)(choose)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _overload(
        (getattr(operator, _name), getattr(operator, f"i{_name}")),
        _VALUES,
        lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=("contract",)),
    )
for _symbol, _text in ((operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">=")):
    _overload((_symbol,), _MASK, lambda builder, a, b, text=_text: builder.fcmp_ordered(text, a, b))


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0)
    )


def _on_bits(instruction: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = getattr(builder, instruction)(*(builder.bitcast(v, _INTEGERS) for v in (a, b)))
        return builder.bitcast(bits, _FLOATS)

    return _operation(_VALUES, 2, emit)


spread = _operation(_VALUES, 1, lambda builder, value: value)
where = _operation(_VALUES, 3, lambda builder, mask, a, b: builder.select(mask, a, b))
maximum = _operation(_VALUES, 2, lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))
sqrt = _operation(_VALUES, 1, _llvm("sqrt"))
magnitude = _operation(_VALUES, 1, _llvm("fabs"))
rint = _operation(_VALUES, 1, _llvm("rint"))
any_lane = _operation(types.boolean, 1, _any)
largest = _operation(
    types.float64, 1, _llvm("vector.reduce.fmax", ir.DoubleType(), ("nnan", "nsz"))
)
total = _operation(
    types.float64,
    1,
    lambda builder, value: _llvm("vector.reduce.fadd", ir.DoubleType(), ("reassoc",))(
        builder, ir.DoubleType()(0), value
    ),
)
# These treat the bits of both arguments as 64-bit integers.
bits_and, bits_or, bits_left, bits_right = map(_on_bits, ("and_", "or_", "shl", "lshr"))


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    index = [context.cast(builder, part, own, types.intp) for part, own in parts]
    element = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(element, _FLOATS.as_pointer())


def _load(context: Any, array: Any, index: Any) -> Any:
    """The eight values of a C-ordered float64 array from ``index`` (a tuple) on. Not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=8, typ=_FLOATS)

    return _VALUES(array, index), generate


def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values), align=8)

    return types.void(array, index, _VALUES), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
