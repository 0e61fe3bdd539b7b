"""A flat row of floats with named fields, for Numba: `row.field` is a pointer to where that field starts.

A tuple of those pointers would read the same, but Numba passes each entry of a tuple as an argument of
its own, and an agent has seventy.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from ddfc_engine.kernel.lanes import keep_loops_rolled

_POINTER = types.CPointer(types.float64)


class _RowType(types.Type):
    def __init__(self, fields: Any) -> None:
        self.fields: tuple[str, ...] = fields._fields
        super().__init__(f"ddfc.{fields.__name__}")


@register_model(_RowType)
class _RowModel(models.StructModel):
    def __init__(self, manager: Any, row: Any) -> None:
        super().__init__(manager, row, [("first", _POINTER), ("starts", types.CPointer(types.int64))])


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _RowType

    def generic_resolve(self, row: _RowType, name: str) -> Any:
        return _POINTER if name in row.fields else None


@lower_getattr_generic(_RowType)
def _field(context: Any, builder: Any, kind: _RowType, value: Any, name: str) -> Any:
    keep_loops_rolled(builder)
    row = cgutils.create_struct_proxy(kind)(context, builder, value)
    start = builder.load(builder.gep(row.starts, [ir.IntType(32)(kind.fields.index(name))]))
    start.set_metadata("invariant.load", builder.module.add_metadata([]))
    return builder.gep(row.first, [start])


def carver(fields: Any) -> Any:
    """A function (pointer, starts) -> a row with the fields of the named tuple `fields`."""
    kind = _RowType(fields)

    @intrinsic
    def carve(_: Any, first: Any, starts: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            row = cgutils.create_struct_proxy(kind)(context, builder)
            row.first, row.starts = (
                arguments[0],
                context.make_array(starts)(context, builder, arguments[1]).data,
            )
            return row._getvalue()

        return kind(first, starts), generate

    return carve
