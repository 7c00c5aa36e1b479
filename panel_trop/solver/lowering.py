"""Teaches numba the types of `simd` and the records of `workspace`. Imported only to compile.

A record is a row of a table of addresses, built in Python and passed as one pointer. A tuple of
twenty buffers would be copied at every call, which costs more than a small kernel and doubles the
time to compile.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from panel_trop.solver import simd
from panel_trop.solver.simd import LANES
from panel_trop.solver.workspace import READERS

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _VecType(types.Type):
    pass


class _BufferType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Buffer({dtype})")


_VEC = _VecType("Vec")
REALS = _BufferType(types.float64)
INTEGERS = _BufferType(types.int64)


@register_model(_VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@register_model(_BufferType)
class _BufferModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        fields = [("data", types.CPointer(kind.dtype)), ("stride", types.int64)]
        super().__init__(manager, kind, fields)


def define(key: Any, result: Callable[..., Any], kinds: list[Any], emit: Any) -> None:
    """Teach numba a call: `result` gives its type and `emit` its LLVM instructions."""

    def typer(*args: Any) -> Any:
        fits = len(args) == len(kinds) and all(map(isinstance, args, kinds))
        return result(*args) if fits else None

    fixed = {  # numba reads the arity from the signature
        0: lambda: typer(),
        1: lambda a: typer(a),
        2: lambda a, b: typer(a, b),
        3: lambda a, b, c: typer(a, b, c),
        4: lambda a, b, c, d: typer(a, b, c, d),
    }
    type_callable(key)(lambda context: fixed[len(kinds)])
    lower_builtin(key, *kinds)(emit)


def _keep_small(builder: Any) -> None:
    """Stop LLVM from unrolling and vectorising loops that are short or vectorised by hand."""
    builder.function.attributes.add("optsize")


def _address(builder: Any, buffer: Any, row: Any, column: Any) -> Any:
    _keep_small(builder)
    offset = builder.add(builder.mul(row, builder.extract_value(buffer, 1)), column)
    return builder.gep(builder.extract_value(buffer, 0), [offset], inbounds=True)


def _element(builder: Any, buffer: Any, index: Any) -> Any:
    _keep_small(builder)
    if isinstance(index.type, ir.IntType):
        return builder.gep(builder.extract_value(buffer, 0), [index], inbounds=True)
    return _address(builder, buffer, *cgutils.unpack_tuple(builder, index, 2))


def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_element(builder, *args))


def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _element(builder, *args[:2]))
    return context.get_dummy_value()


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(builder.bitcast(_address(builder, *args), _VECTOR.as_pointer()), align=8)


def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    pointer = builder.bitcast(_address(builder, *args[:3]), _VECTOR.as_pointer())
    builder.store(args[3], pointer, align=8)
    return context.get_dummy_value()


def _shuffle(builder: Any, value: Any, lanes: list[int], then: Any = None) -> Any:
    places = ir.Constant(ir.VectorType(_INT32, LANES), lanes)
    return builder.shuffle_vector(value, value if then is None else then, places)


def _trade(size: int) -> Any:
    first = [LANES + k - size if k & size else k for k in range(LANES)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = [_shuffle(builder, args[0], [k + s for k in first], args[1]) for s in (0, size)]
        return context.make_tuple(builder, signature.return_type, pair)

    return emit


def _blend(builder: Any, condition: Any, a: Any, b: Any) -> Any:
    """Adding zero stops LLVM from making a masked store of it, which is very slow on AMD."""
    return builder.fadd(builder.select(condition, a, b), a.type(0.0))


def _splice(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    places = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
    early = builder.icmp_signed(
        "<", places, _widen(builder, builder.trunc(args[2], _INT32), places.type)
    )
    return _blend(builder, early, *args[:2])


def _has_avx512(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The processor's features are part of the key of numba's cache."""
    return context.get_constant(types.boolean, "+avx512f" in context.codegen().magic_tuple()[2])


def _stride(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.extract_value(args[0], 1)


def _widen(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _INT32(0))
    return _shuffle(builder, first, [0] * LANES)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=("contract",))


def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b, flags=("contract",))


def _multiply(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=("contract",))


def _divide(builder: Any, a: Any, b: Any) -> Any:
    return builder.fdiv(a, b)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lanewise(combine: Any) -> Any:
    return lambda context, builder, signature, args: combine(
        builder, *(_widen(builder, arg, _VECTOR) for arg in args)
    )


def _reduction(combine: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in (4, 2, 1):
            other = _shuffle(builder, value, [lane ^ step for lane in range(LANES)])
            value = combine(builder, value, other)
        return builder.extract_element(value, _INT32(0))

    return emit


def _view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    buffer = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    buffer.data = array.data
    buffer.stride = builder.extract_value(array.shape, signature.args[0].ndim - 1)
    return buffer._getvalue()


def _window(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.insert_value(args[0], _address(builder, *args), 0)


for _index in (types.Integer, types.BaseTuple):
    define(operator.getitem, lambda a, i: a.dtype, [_BufferType, _index], _get)
    define(operator.setitem, lambda *_: types.none, [_BufferType, _index, types.Number], _set)
for _keys, _combine in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), _divide),
    ((simd.maximum,), _larger),
):
    for _key in _keys:
        for _kinds in ([_VecType, _VecType], [_VecType, types.Float], [types.Float, _VecType]):
            define(_key, lambda *_: _VEC, list(_kinds), _lanewise(_combine))

_AT = [_BufferType, types.Integer, types.Integer]

define(simd.load, lambda *_: _VEC, _AT, _load)
define(simd.store, lambda *_: types.none, [*_AT, _VecType], _store)
define(simd.splat, lambda *_: _VEC, [types.Float], _lanewise(lambda builder, a: a))
define(simd.total, lambda *_: types.float64, [_VecType], _reduction(_add))
define(simd.peak, lambda *_: types.float64, [_VecType], _reduction(_larger))
for _key, _size in ((simd.trade_ones, 1), (simd.trade_twos, 2), (simd.trade_fours, 4)):
    define(_key, lambda *_: types.UniTuple(_VEC, 2), [_VecType, _VecType], _trade(_size))
define(simd.splice, lambda *_: _VEC, [_VecType, _VecType, types.Integer], _splice)
define(simd.has_avx512, lambda: types.boolean, [], _has_avx512)
define(simd.stride, lambda _: types.int64, [_BufferType], _stride)
define(simd.window, lambda a, i, j: a, _AT, _window)
define(simd.view, lambda a: _BufferType(a.dtype), [types.Array], _view)


_KINDS = {"int": types.int64, "Buffer": REALS, "IntegerBuffer": INTEGERS}
_WORD = ir.IntType(64)


class _RecordType(types.Type):
    def __init__(self, layout: type) -> None:
        self.fields = {name: _KINDS[kind] for name, kind in layout.__annotations__.items()}
        super().__init__(layout.__name__)


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _RecordAttributes(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, kind: _RecordType, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_RecordType)
def _field(context: Any, builder: Any, kind: _RecordType, record: Any, name: str) -> Any:
    def word(index: int) -> Any:
        value = builder.load(builder.gep(record, [_WORD(index)], inbounds=True))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    position = 2 * list(kind.fields).index(name)
    if kind.fields[name] == types.int64:
        return word(position + 1)
    buffer = context.get_constant_undef(kind.fields[name])
    data = builder.inttoptr(word(position), buffer.type.elements[0])
    return builder.insert_value(builder.insert_value(buffer, data, 0), word(position + 1), 1)


def _define_reader(layout: type, reader: Any) -> None:
    kind = _RecordType(layout)
    define(
        reader,
        lambda table: kind,
        [type(INTEGERS)],
        lambda context, builder, signature, args: builder.extract_value(args[0], 0),
    )


for _layout, _reader in READERS.items():
    _define_reader(_layout, _reader)
