"""A cache line of numbers as one Numba value, so that kernels state their vectorisation outright.

Numba vectorises long plain loops, but not the short ones and the recursions of these kernels.
A value has 8 float64 or 16 float32 lanes, after the array that it was loaded from. The usual
operators work lane by lane, with plain numbers broadcast; comparisons give masks for `where`.
LLVM maps the lanes onto whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchbci import fixes

ir, cgutils = fixes.code_generation()

LINE_BYTES = 64
LANES = LINE_BYTES // 8
# An instruction with flags of its own is spared the kernels' licence to reorder.
IN_ORDER = ("contract",)

Emit = Callable[..., Any]


class _Vector(types.Type):
    def __init__(self, number: Any, element: Any) -> None:
        super().__init__(f"lanes({number}, {element})")
        self.number = number
        self.layout = ir.VectorType(element, 8 * LINE_BYTES // number.bitwidth)


_VALUES = {
    types.float64: _Vector(types.float64, ir.DoubleType()),
    types.float32: _Vector(types.float32, ir.FloatType()),
}
_MASKS = {number: _Vector(number, ir.IntType(1)) for number in _VALUES}
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.layout))


def _number(kinds: Any) -> Any:
    """The type of the lanes among some arguments; float64 if all are plain numbers."""
    return next((kind.number for kind in kinds if isinstance(kind, _Vector)), types.float64)


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), count)(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, number: Any) -> Any:
    if isinstance(kind, _Vector):
        return value
    scalar = context.cast(builder, value, kind, number)
    return _repeat(builder, scalar, _VALUES[number].layout.count)


def _generator(emit: Emit) -> Emit:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number, pairs = _number(signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, number) for pair in pairs))

    return generate


def operation(arity: int, emit: Emit, result: Callable[[Any], Any] = _VALUES.get) -> Any:
    """A Numba function of lanes and numbers from a function that emits its instructions."""

    def typed(*kinds: Any) -> Any:
        return result(_number(kinds))(*kinds), _generator(emit)

    typers = {
        1: lambda context, a: typed(a),
        2: lambda context, a, b: typed(a, b),
        3: lambda context, a, b, c: typed(a, b, c),
    }
    return intrinsic(typers[arity])


def integers_like(values: Any) -> Any:
    """The LLVM type of the bits of ``values``."""
    return ir.VectorType(ir.IntType(8 * LINE_BYTES // values.type.count), values.type.count)


def _llvm(name: str, reduces: bool = False, flags: tuple[str, ...] = ()) -> Emit:
    """Emit a call of one of LLVM's own functions, whose last argument is a vector."""

    def emit(builder: Any, *values: Any) -> Any:
        kind, width = values[-1].type, integers_like(values[-1]).element.width
        signature = ir.FunctionType(kind.element if reduces else kind, [v.type for v in values])
        full_name = f"llvm.{name}.v{kind.count}f{width}"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, values, fastmath=flags)

    return emit


def _define(symbol: Any, results: dict[Any, _Vector], emit: Emit) -> None:
    """Lowered in place: an `overload` would be a function to compile for each pair of types."""

    def typer(a: Any, b: Any) -> Any:
        is_ours = isinstance(a, _Vector) or isinstance(b, _Vector)
        return results[_number((a, b))] if is_ours else None

    type_callable(symbol)(lambda context: typer)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(symbol, *kinds)(_generator(emit))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _define(
            getattr(operator, _prefix + _name),
            _VALUES,
            lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=IN_ORDER),
        )
for _symbol, _text in ((operator.lt, "<"), (operator.gt, ">"), (operator.ge, ">=")):
    _define(_symbol, _MASKS, lambda builder, a, b, text=_text: builder.fcmp_ordered(text, a, b))


def emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    """The larger of two vectors, in the form that is one instruction."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _total(builder: Any, values: Any) -> Any:
    return _llvm("vector.reduce.fadd", True, ("reassoc",))(builder, values.type.element(0), values)


def _tagged(builder: Any, values: Any, keep: Any, tags: Any) -> Any:
    bits, keep, tags = (builder.bitcast(v, integers_like(v)) for v in (values, keep, tags))
    return builder.bitcast(builder.or_(builder.and_(bits, keep), tags), values.type)


def _largest_tag(builder: Any, values: Any, keep: Any) -> Any:
    largest = _llvm("vector.reduce.fmax", True, ("nnan", "nsz"))(builder, values)
    bits = integers_like(values).element
    kept = builder.bitcast(builder.extract_element(keep, ir.IntType(32)(0)), bits)
    tag = builder.and_(builder.bitcast(largest, bits), builder.not_(kept))
    return builder.zext(tag, ir.IntType(64))


spread = operation(1, lambda builder, value: value)
spread_like = operation(2, lambda builder, like, value: value)
where = operation(3, lambda builder, mask, a, b: builder.select(mask, a, b))
maximum = operation(2, emit_maximum)
sqrt = operation(1, _llvm("sqrt"))
magnitude = operation(1, _llvm("fabs"))
any_lane = operation(1, _any, lambda number: types.boolean)
total = operation(1, _total, lambda number: number)
# Values that keep only the bits of ``keep`` have room for a tag, so that a maximum is an argmax.
tagged = operation(3, _tagged)
largest_tag = operation(2, _largest_tag, lambda number: types.int64)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    fields = context.data_model_manager[kind]
    data, shape = (fields.get(builder, values[0], name) for name in ("data", "shape"))
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    index = [context.cast(builder, part, own, types.intp) for part, own in parts]
    offset = index[0]
    for axis, part in enumerate(index[1:], 1):
        offset = builder.add(builder.mul(offset, builder.extract_value(shape, axis)), part)
    element = builder.gep(data, [offset])
    return builder.bitcast(element, _VALUES[kind.dtype].layout.as_pointer())


def _load(context: Any, array: Any, index: Any) -> Any:
    """The lanes of a C-ordered array from ``index`` (a tuple) on. Not checked."""
    lanes = _VALUES[array.dtype]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, signature, values)
        return builder.load(pointer, align=4, typ=lanes.layout)

    return lanes(array, index), generate


def _store(context: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`. A plain number fills all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes = _as_lanes(context, builder, values[2], value, array.dtype)
        builder.store(lanes, _pointer(context, builder, signature, values), align=4)

    return types.void(array, index, value), generate


def _lanes_of(context: Any, array: Any) -> Any:
    """How many values `load` takes from this array, as a constant."""
    count = _VALUES[array.dtype].layout.count
    return types.int64(array), lambda *_: ir.IntType(64)(count)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
lanes_of: Any = intrinsic(_lanes_of)
