"""How inner loops are compiled: once, with a cache on disk, and free of the GIL.

This is the only file that uses the private interfaces of numba and llvmlite.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils, event, serialize
from numpy.typing import NDArray

Array = NDArray[Any]
EntryPoint = int | Callable[..., Any]  # a kernel's address; under NUMBA_DISABLE_JIT, the function itself
Handle = int | Callable[[], Any]  # the same for a `Routine`
Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 32  # `integer_dots` takes this many numbers at a time, so its vectors are padded to a multiple of it.
ROUTINE_WORDS = 256  # A routine's arguments take at most this many words, of which an array takes about eight.

# Sums may be reordered, which vectorises them. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counts, whose atomic updates cost more than a short loop; kernels cannot allocate
}


def _file_digest(path: str) -> str | None:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # as in a frozen application
        return None


# Files are read as they are imported, since an upgrade may replace them under a running program.
_THIS_FILE = _file_digest(__file__)
_FILE_OF: dict[Callable[..., Any], str | None] = {}


def _ingredients(function: Any, seen: set[Any]) -> Iterator[object]:
    """What a function is compiled from: its file, the values of its constants, and the same for all that it calls."""
    seen.add(function)
    yield _FILE_OF[function]
    names = function.__code__.co_names
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += function.__defaults__ or ()
    package = function.__module__.partition(".")[0]
    for value in values:  # A module of the package adds the members that are named.
        value = getattr(value, "py_func", value)
        if inspect.ismodule(value):
            if value.__name__.partition(".")[0] == package:
                values += [vars(value)[name] for name in names if name in vars(value)]
        elif inspect.isfunction(value) and value in _FILE_OF:
            if value not in seen:
                yield from _ingredients(value, seen)
        elif callable(value):
            yield getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
        else:
            yield value.tolist() if isinstance(value, np.ndarray) else value


def _field_names(kinds: Any) -> list[Any]:
    """The fields of the named tuples among some types. Machine code finds a field by its position."""
    return [(getattr(kind, "fields", ()), _field_names(kind)) for kind in kinds if isinstance(kind, types.BaseTuple)]


class _Cache(caching.FunctionCache):
    """Keeps each signature's machine code in a file, after a checksum of the code and of all it was compiled from.

    A file that is stale or damaged fails the check, and the kernel is compiled again. numba's own cache looks only at
    the kernel's file, and raises an error if it cannot read or write.
    """

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(repr(self._index_key(signature, codegen)).encode()).hexdigest()
        return Path(self.cache_path, f"{self._impl.filename_base}.{key[:16]}.nbc")

    def _checksum(self, signature: Any, code: bytes) -> bytes:
        source = numba.__version__, _THIS_FILE, _field_names(signature), list(_ingredients(self._py_func, set()))
        return hashlib.sha256(repr(source).encode() + code).hexdigest().encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            checksum, _, code = self._path(signature, context.codegen()).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != self._checksum(signature, code):
            return None
        return self._impl.rebuild(context, pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._impl.check_cachable(compiled):
            return
        code = serialize.dumps(self._impl.reduce(compiled))
        path = self._path(signature, compiled.codegen)
        with contextlib.suppress(OSError):  # A full disk costs only the time to compile again.
            path.write_bytes(self._checksum(signature, code) + b"\n" + code)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    _FILE_OF[function] = _file_digest(function.__code__.co_filename)
    return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Function, nogil: bool = True) -> Function:
    """Compile a function that Python calls."""
    dispatcher = _compile(function, nogil=nogil)
    if dispatcher is not function and _FILE_OF[function]:
        with contextlib.suppress(RuntimeError):  # there is no writable cache folder
            dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def brief(function: Function) -> Function:
    """A kernel so short that handing the GIL to another thread would cost more than it does."""
    return kernel(function, nogil=False)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and so needs no Python wrapper."""
    return cast(Function, _compile(function, no_cpython_wrapper=True))


def shared(function: Function) -> Function:
    """A helper for kernels that is plain Python for any other caller."""
    _FILE_OF[function] = _file_digest(function.__code__.co_filename)
    return cast(Function, numba.extending.register_jitable(**_OPTIONS)(function))


def intrinsic(in_python: Function) -> Callable[[Callable[..., Any]], Function]:
    """An operation written in LLVM's terms. `in_python` does the same, and stands in under NUMBA_DISABLE_JIT."""

    def decorate(generator: Callable[..., Any]) -> Function:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return in_python
        return cast(Function, numba.extending.intrinsic(generator))

    return decorate


@intrinsic(in_python=lambda bits: float(np.int64(bits).view(np.float64)))
def float_from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic(in_python=lambda number: int(np.float64(number).view(np.int64)))
def bits_of_float(context: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@intrinsic(in_python=lambda word: int(word).bit_count())
def popcount(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic(in_python=lambda x, i: None)
def prefetch(context: Any, x: Any, i: Any) -> Any:
    """Start to bring x[i] into cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        word = ir.IntType(32)
        address = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        place = builder.bitcast(builder.gep(array.data, [arguments[1]]), address)
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address], kind), [place, *map(word, (0, 2, 1))])

    return types.void(x, i), generate


@intrinsic(in_python=lambda x, *vectors: [x.astype(int) @ vector[: len(x)] for vector in vectors])
def integer_dots(context: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """x's inner products with four vectors. Adding products in pairs, as here, is one instruction
    on common processors, but LLVM does not find it from a plain loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        word = ir.IntType(32)
        pairs = ir.VectorType(ir.IntType(32), LANES // 2)
        totals = [cgutils.alloca_once_value(builder, pairs([0] * pairs.count)) for _ in range(4)]
        with cgutils.for_range(builder, builder.udiv(arrays[0].nitems, arrays[0].nitems.type(LANES))) as loop:
            lanes = [ir.VectorType(ir.IntType(kind.dtype.bitwidth), LANES).as_pointer() for kind in signature.args]
            places = [
                builder.gep(builder.bitcast(array.data, kind), [loop.index])
                for array, kind in zip(arrays, lanes, strict=True)
            ]
            left, *rights = (builder.sext(builder.load(place, align=1), ir.VectorType(word, LANES)) for place in places)
            for total, right in zip(totals, rights, strict=True):
                product = builder.mul(left, right)
                even, odd = (builder.shuffle_vector(product, product, pairs(list(range(k, LANES, 2)))) for k in (0, 1))
                builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(word, [pairs]), f"llvm.vector.reduce.add.v{pairs.count}i32"
        )
        return context.make_tuple(
            builder, signature.return_type, [builder.call(add, [builder.load(total)]) for total in totals]
        )

    return types.UniTuple(types.int32, 4)(x, a, b, c, d), generate


_ENTRY_POINTS: dict[tuple[object, ...], int] = {}
_BINDERS: dict[EntryPoint, Callable[..., int]] = {}


def entry_point(function: Callable[..., Any], *example: object) -> EntryPoint:
    """The address by which a kernel in another file calls this one, for arguments of the types of `example`.

    A call by name would copy the callee into the caller. It would be compiled twice. Nothing checks the types at
    the call, so each kernel is called in one way only.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    key = (function, *map(type, example))
    if key not in _ENTRY_POINTS:
        dispatcher: Any = function
        signature = tuple(numba.typeof(argument) for argument in example)
        dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature]
        _ENTRY_POINTS[key] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _ENTRY_POINTS[key]


def caller(result: Any) -> Callable[[Any, tuple[Any, ...]], Any]:
    """An operation that calls an entry point with a tuple of arguments, and gives a value of the type `result`."""

    def call_entry_point(context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _call_address(context, builder, values[0], result, arguments, values[1])

        return result(address, arguments), generate

    return intrinsic(in_python=lambda function, arguments: function(*arguments))(call_entry_point)


def _call_address(context: Any, builder: Any, address: Any, result: Any, arguments: Any, values: Any) -> Any:
    kinds = [types.unliteral(kind) for kind in arguments]
    function = builder.inttoptr(address, context.call_conv.get_function_type(result, kinds).as_pointer())
    unpacked = cgutils.unpack_tuple(builder, values, len(kinds))
    return context.call_conv.call_function(builder, function, result, kinds, unpacked)[1]


class Routine:
    """A call with fixed arguments and no result, which a kernel can make through `run` without knowing their types.

    So one compiled loop serves every caller. The function is a kernel, or else a Python function of no arguments, whose
    exceptions pass up through the loop. The handle is good only while the routine is kept.
    """

    def __init__(self, function: Callable[..., None], *arguments: object) -> None:
        self._kept = (function, arguments)
        self.handle: Handle
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            self.handle = functools.partial(function, *arguments)
        elif arguments:
            self._memory = np.empty(ROUTINE_WORDS, np.int64)
            address = entry_point(function, *arguments)
            if address not in _BINDERS:  # Finding the types anew would take longer than a small stage does.
                _BINDERS[address] = cast(Any, _bind).compile(tuple(map(numba.typeof, (0, arguments, self._memory))))
            self.handle = _BINDERS[address](address, arguments, self._memory)
        else:
            self.handle = -id(function)


@brief
def _bind(address: EntryPoint, arguments: tuple[object, ...], memory: Array) -> int:
    return int(_store_call(address, arguments, memory))


def _stub_type(context: Any) -> Any:
    """That of a function which is given a handle, and makes the call that is stored there."""
    return context.call_conv.get_function_type(types.none, [types.intp])


@intrinsic(in_python=lambda address, arguments, memory: 0)
def _store_call(context: Any, address: Any, arguments: Any, memory: Any) -> Any:
    """Store a stub, the address and the arguments in the memory, whose own address is the handle."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stub = ir.Function(builder.module, _stub_type(context), builder.module.get_unique_name("stub"))
        stub.linkage = "internal"
        call = cgutils.make_anonymous_struct(builder, [stub, values[0], values[1]])
        assert context.get_abi_sizeof(call.type) <= 8 * ROUTINE_WORDS
        place = context.make_array(memory)(context, builder, values[2]).data
        builder.store(call, builder.bitcast(place, call.type.as_pointer()))

        inside = ir.IRBuilder(stub.append_basic_block())
        (handle,) = context.call_conv.get_arguments(stub)
        stored = inside.load(inside.inttoptr(handle, call.type.as_pointer()))
        _, target, packed = cgutils.unpack_tuple(inside, stored, 3)
        _call_address(context, inside, target, types.none, arguments, packed)
        context.call_conv.return_native_none(inside)
        return builder.ptrtoint(place, cgutils.intp_t)

    return types.intp(address, arguments, memory), generate


@intrinsic(in_python=lambda handle: handle())
def run(context: Any, handle: Any) -> Any:
    """Make a routine's call. A negative handle is minus the address of a Python function."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (handle,) = values
        with builder.if_then(builder.icmp_signed(">", handle, handle.type(0))):
            stub = builder.load(builder.inttoptr(handle, _stub_type(context).as_pointer().as_pointer()))
            context.call_conv.call_function(builder, stub, types.none, [types.intp], [handle])
        with builder.if_then(builder.icmp_signed("<", handle, handle.type(0))):
            python = context.get_python_api(builder)
            lock = python.gil_ensure()
            result = python.call_function_objargs(builder.inttoptr(builder.neg(handle), python.pyobj), [])
            python.decref(result)
            python.gil_release(lock)
            with builder.if_then(cgutils.is_null(builder, result)):
                context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(handle), generate


class _Notice(event.Listener):
    """Tells a terminal user, once, why the first fit is slow."""

    told = False

    def on_start(self, compilation: Any) -> None:
        ours = str(compilation.data["dispatcher"].py_func.__module__).startswith("ncreg.")
        if ours and not self.told and sys.stderr and sys.stderr.isatty():
            self.told = True
            print("ncreg: compiling for this machine; later runs skip this wait.", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
