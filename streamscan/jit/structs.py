"""Objects that Python and compiled code share, so that a class can have compiled methods.

numba's own classes cannot be cached, and its struct references compile a function for each attribute that Python uses.
"""

import inspect
import operator
import struct
from collections.abc import Callable
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, get_args, get_origin

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.numpy_support import from_dtype

_SCALARS = {int: ("q", types.int64), float: ("d", types.float64), bool: ("?", types.boolean)}


class Struct:
    """Compiled methods see the attributes that the class annotates as one of these:

    - `int`, `float` or `bool`, which they may also set;
    - an array type of `streamscan.arrays`, whose contents they may change, but of which they must return no view;
    - another `Struct`, which may be None, or a list of them.
    """

    precision: type[np.floating] = np.float32
    """Of the arrays that are annotated as `Compact`, in this object and its parts. Set it before any of them."""
    _fields: ClassVar[dict[str, "_Field"]] = {}
    _compiled_as: ClassVar[type["Struct"]]
    _memory: memoryview
    _address: int

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, annotation in inspect.get_annotations(cls).items():
            if name not in cls._fields and (field := _field(annotation)):
                field.name, field.offset = name, sum(other.size for other in cls._fields.values())
                cls._fields, cls._compiled_as = cls._fields | {name: field}, cls
                setattr(cls, name, field)

    def __new__(cls, *_: Any, **__: Any) -> Any:
        self = super().__new__(cls)
        memory = np.zeros(sum(field.size for field in cls._fields.values()), dtype=np.uint8)
        self._memory, self._address = memory.data, memory.ctypes.data
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not point at the arrays of the original."""
        plain = {name: value for name, value in vars(self).items() if name not in ("_memory", "_address", "_lists")}
        return plain | {name: getattr(self, name) for name, field in self._fields.items() if isinstance(field, _Scalar)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in sorted(state.items(), key=lambda item: item[0] != "precision"):
            setattr(self, name, value)

    @cached_property
    def _numba_type_(self) -> types.Type:
        return _type_of(self._compiled_as, self.precision)


class _Field:
    """A descriptor that keeps an attribute where compiled code finds it."""

    name: str
    offset: int
    size = 8

    def numba_type(self, precision: type[np.floating]) -> types.Type:
        raise NotImplementedError


class _Scalar(_Field):
    def __init__(self, kind: type) -> None:
        self._layout, self._type = struct.Struct(_SCALARS[kind][0]), _SCALARS[kind][1]

    def __get__(self, owner: Struct | None, _: type) -> Any:
        return self if owner is None else self._layout.unpack_from(owner._memory, self.offset)[0]

    def __set__(self, owner: Struct, value: Any) -> None:
        self._layout.pack_into(owner._memory, self.offset, value)

    def numba_type(self, precision: type[np.floating]) -> types.Type:
        return self._type


class _Array(_Field):
    def __init__(self, dtype: Any, dimensions: int) -> None:
        self._dtype, self._dimensions = dtype, dimensions
        self._layout = struct.Struct(f"2P2qP{2 * dimensions}q")  # numba's: two owners, sizes, data, shape and strides
        self.size = self._layout.size

    def __set__(self, owner: Struct, value: Any) -> None:
        array = vars(owner)[self.name] = np.require(
            np.asarray(value, self._dtype or owner.precision), requirements=["C", "W"]
        )
        self._point_at(array, owner)

    def numba_type(self, precision: type[np.floating]) -> types.Type:
        return types.Array(from_dtype(np.dtype(self._dtype or precision)), self._dimensions, "C")

    def _point_at(self, array: Any, owner: Struct) -> None:
        if array.ndim != self._dimensions:
            raise ValueError(f"{self.name} has the shape {array.shape}")
        described = 0, 0, array.size, array.itemsize, array.ctypes.data, *array.shape, *array.strides
        self._layout.pack_into(owner._memory, self.offset, *described)


class _Part(_Field):
    def __init__(self, kind: type[Struct]) -> None:
        self._kind = kind

    def __set__(self, owner: Struct, part: Struct | None) -> None:
        vars(owner)[self.name] = part
        struct.pack_into("P", owner._memory, self.offset, 0 if part is None else part._address)

    def numba_type(self, precision: type[np.floating]) -> types.Type:
        return _type_of(self._kind._compiled_as, precision)


class _Parts(_Array):
    def __init__(self, kind: type[Struct]) -> None:
        super().__init__(np.uintp, 1)
        self._kind = kind

    def __set__(self, owner: Struct, parts: list[Struct]) -> None:
        vars(owner)[self.name], addresses = parts, np.array([part._address for part in parts], dtype=np.uintp)
        vars(owner).setdefault("_lists", {})[self.name] = addresses
        self._point_at(addresses, owner)

    def numba_type(self, precision: type[np.floating]) -> types.Type:
        return types.Array(_type_of(self._kind._compiled_as, precision), 1, "C")


def _field(annotation: Any) -> _Field | None:
    annotation, dimensions = get_args(annotation) if get_origin(annotation) is Annotated else (annotation, 1)
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation in _SCALARS:
        return _Scalar(annotation)
    if origin is np.ndarray:
        (dtype,) = get_args(arguments[1])
        return _Array(None if dtype is Any else dtype, dimensions)
    part = arguments[0] if origin is list or (origin is UnionType and arguments[1] is NoneType) else annotation
    if isinstance(part, type) and issubclass(part, Struct):
        return _Parts(part) if origin is list else _Part(part)
    return None


class _StructType(types.Type):
    """A pointer to the memory of a `Struct`."""

    def __init__(self, kind: type[Struct], precision: type[np.floating]) -> None:
        self.kind, self.precision = kind, precision
        super().__init__(f"{kind.__name__}[{precision.__name__}]")

    @property
    def key(self) -> Any:
        return self.kind, self.precision


_type_of: Callable[..., _StructType] = cache(_StructType)
register_model(_StructType)(models.OpaqueModel)


@unbox(_StructType)
def _unbox(_: _StructType, value: ir.Value, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: _StructType, name: str) -> types.Type | None:
        if name in owner.kind._fields:
            return owner.kind._fields[name].numba_type(owner.precision)
        template = getattr(getattr(owner.kind, name, None), "template", None)
        return template and types.BoundFunction(template, owner)


def _pointer(context: Any, builder: Any, owner: _StructType, memory: ir.Value, name: str) -> tuple[Any, ir.Value]:
    """The type of a field, and where it lies."""
    field = owner.kind._fields[name]
    kind = field.numba_type(owner.precision)
    place = builder.gep(memory, [cgutils.intp_t(field.offset)], inbounds=True)
    return kind, builder.bitcast(place, context.get_data_type(kind).as_pointer())


@lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, owner: _StructType, memory: ir.Value, name: str) -> ir.Value:
    kind, pointer = _pointer(context, builder, owner, memory, name)
    if isinstance(kind, types.Number | types.Boolean):
        return context.unpack_value(builder, kind, pointer)
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
    if isinstance(kind, types.Array):  # told that it has no owner, LLVM drops the counting of references
        return builder.insert_value(value, value.type.elements[0](None), 0)
    return value


@lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, pointer = _pointer(context, builder, signature.args[0], values[0], name)
    if not isinstance(kind, types.Number | types.Boolean):
        raise TypeError(f"compiled code cannot replace {name}")
    context.pack_value(builder, kind, context.cast(builder, values[1], signature.args[1], kind), pointer)


@type_callable(bool)
@type_callable(operator.not_)
def _truth(_: Any) -> Any:
    return lambda part: types.boolean if isinstance(part, _StructType) else None


@lower_builtin(bool, _StructType)
def _is_there(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    return cgutils.is_not_null(builder, values[0])


@lower_builtin(operator.not_, _StructType)
def _is_none(context: Any, builder: Any, signature: Any, values: Any) -> ir.Value:
    return cgutils.is_null(builder, values[0])
