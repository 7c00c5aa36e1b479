"""Records of buffers that compiled code passes around as one pointer.

A tuple of twenty buffers would be copied at every call, which costs more than a small kernel
and doubles the time to compile. A record is a row of a table of addresses, built in Python.
Like `lowering`, this is imported only to compile.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from panel_trop.solver.lowering import INTEGERS, REALS, define
from panel_trop.solver.workspace import READERS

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
