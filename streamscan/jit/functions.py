"""Compiles functions with numba, so that LLVM goes over each of them once.

numba would optimise a function and make its machine code, and then do both again within every caller. Here that
happens only in an entry, which is a function that Python calls. What the entry calls is merely linked into it.
"""

import gc
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any, TypeVar, cast

from numba.core import compiler, types
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate, Signature

from streamscan.jit.cache import MachineCode
from streamscan.jit.libraries import EntryLibrary, LinkedLibrary

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Cached on disk, free of the GIL, and dividing as NumPy does. It may be a method of a `Struct`.

    Compiled code passes every argument, by position.
    """
    return cast(F, Compiled(function))


def compilable(function: F) -> F:
    """Compiled code may call it, and for Python it stays as it is. So it must do no arithmetic that rounds."""
    twin = Compiled(function)
    vars(function).update(_numba_type_=twin._numba_type_, template=twin.template)
    return function


class Compiled(CPUDispatcher):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions={"nopython": True})
        self._compiler.compile = self._entry
        with suppress(RuntimeError):  # no folder is writable, so every start compiles again
            self._cache = MachineCode(function)
        self._linkable: dict[tuple[types.Type, ...], Any] = {}

    @cached_property
    def _numba_type_(self) -> types.Type:
        return types.Function(self.template)

    @cached_property
    def template(self) -> type[AbstractTemplate]:
        """How compiled code calls this function."""
        function = self

        class Call(AbstractTemplate):
            key, this = function.py_func, None

            def generic(self, args: tuple[types.Type, ...], kws: dict[str, types.Type]) -> Any:
                signature = function.linkable((self.this, *args) if self.this else args).signature
                return Signature(signature.return_type, signature.args[bool(self.this) :], self.this)

        return Call

    def linkable(self, arguments: tuple[types.Type, ...]) -> Any:
        arguments = tuple(map(types.unliteral, arguments))
        if arguments not in self._linkable:
            flags = compiler.Flags()
            flags.error_model = "numpy"
            flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            library = LinkedLibrary(self.targetctx.codegen(), self.py_func.__qualname__)
            result = self._linkable[arguments] = compiler.compile_extra(
                self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, library
            )

            def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                context.add_linking_libs([library])
                return context.call_internal(builder, result.fndesc, signature, values)

            self.targetctx.insert_func_defn([(call, self.py_func, arguments)])
        return self._linkable[arguments]

    def _entry(self, arguments: tuple[types.Type, ...], _: None) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # compiling makes millions of objects, and keeps most
        try:
            result = self.linkable(arguments)
            context = result.target_context
            library = EntryLibrary(context.codegen(), self.py_func.__qualname__)
            library.enable_object_caching()
            library.add_linking_library(result.library)
            # The wrapper adds constants, which entries that have linked this function must not overwrite.
            fndesc = copy(result.fndesc)
            fndesc.env_name += "entry"
            environment = Environment.from_fndesc(fndesc)
            with context.push_code_library(library):
                context.create_cpython_wrapper(library, fndesc, environment, result.call_helper, release_gil=True)
            entry_point = context.get_executable(library, fndesc, environment)
            return result._replace(library=library, fndesc=fndesc, environment=environment, entry_point=entry_point)
        finally:
            if collecting:
                gc.enable()
