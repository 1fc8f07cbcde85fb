"""Compiling a family's kernel."""

import gc
import sys
import threading
import types as python_types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba
from numba.core import cgutils, event
from numba.core.compiler import Compiler
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_builtin

from torchsec.kernels.cache import KernelCache, source_digest
from torchsec.kernels.numbers import WIDTH
from torchsec.kernels.views import clear, instance_of, part

C = TypeVar("C", bound=type)

# Nothing inside a kernel allocates, raises or is called from Python, and it compiles faster without the code for that.
_INNER = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
_METHODS: dict[tuple[type, str], type] = {}
_KERNELS: dict[type, Callable[..., int]] = {}
_LOCK = threading.Lock()

# The releases of Numba whose internals `pipelines.py` was tested with. Any other uses its own, slower compiler.
_PIPELINE_RELEASES = {(0, 67), (0, 68)}
if numba.version_info.short in _PIPELINE_RELEASES:
    from torchsec.kernels import pipelines

    _INNER_COMPILER, _KERNEL_COMPILER = pipelines.InnerCompiler, pipelines.KernelCompiler
else:
    _INNER_COMPILER = _KERNEL_COMPILER = Compiler


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only other compiled code calls."""
    dispatcher = numba.njit(pipeline_class=_INNER_COMPILER, no_rewrites=True, **_INNER)(function)
    for_types = dispatcher.get_call_template
    # Otherwise each constant argument would get a compiled copy of its own.
    dispatcher.get_call_template = lambda kinds, options: for_types(tuple(map(numba.types.unliteral, kinds)), options)
    return dispatcher


def callable_from_python(function: Callable[..., Any], compiler: type = Compiler) -> Callable[..., Any]:
    """For one short loop over arrays, within a method that otherwise runs in torch."""
    dispatcher = numba.njit(pipeline_class=compiler, nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        dispatcher._cache = KernelCache(function, source_digest(function.__module__))
    return dispatcher


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for one that calls `compiled` functions, which must be linked into it."""
    return callable_from_python(function, _KERNEL_COMPILER)


def switch(functions: Sequence[Any]) -> Callable[[int, tuple[Any, ...]], None]:
    """For compiled code, `call(k, arguments)`, which calls the k-th of these compiled functions unless that is None."""

    @intrinsic
    def call(typing: Any, number: Any, arguments: Any) -> Any:
        signatures = {x: numba.typeof(x).get_call_type(typing, tuple(arguments), {}) for x in functions if x}

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            cases = builder.switch(values[0], end := builder.append_basic_block())
            for function, signature in signatures.items():
                builder.position_at_end(block := builder.append_basic_block())
                for k in (k for k, x in enumerate(functions) if x is function):
                    cases.add_case(k, block)
                context.get_function(numba.typeof(function), signature)(
                    builder, cgutils.unpack_tuple(builder, values[1])
                )
                builder.branch(end)
            builder.position_at_end(end)
            return context.get_dummy_value()

        return numba.types.none(numba.types.intp, arguments), lower

    return call


def with_compiled_methods(kind: C) -> C:
    """Lets compiled code call a NamedTuple's methods. An engine takes such a tuple, and is compiled for its class."""
    for name, function in vars(kind).items():
        if isinstance(function, python_types.FunctionType) and not name.startswith("_"):
            _METHODS[kind, name] = _method_template(compiled(function))
    return kind


def _method_template(dispatcher: Any) -> type:
    class Template(AbstractTemplate):
        key = object()

        def generic(self, kinds: tuple[Any, ...], options: Any) -> Any:
            return numba.typeof(dispatcher).get_call_type(self.context, (self.this, *kinds), options).as_method()

    @lower_builtin(Template.key, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(numba.typeof(dispatcher), signature)(builder, values)

    return Template


@infer_getattr
class _Methods(AttributeTemplate):
    key = numba.types.BaseNamedTuple

    def generic_resolve(self, kind: Any, name: str) -> Any:
        template = _METHODS.get((kind.instance_class, name))
        return template and numba.types.BoundFunction(template, kind)


def _solve_rows(given: Any, answer: Any, memory: Any, first: int, last: int) -> int:
    """Solves the instances in this range if the memory suffices. Returns how many doubles it needs."""
    space = instance_of(memory, 0)
    needed = 0
    for row in range(first - 1, last):
        # No instance can see a trace of another. The first pass only counts.
        clear(part(space, 0, needed))
        space[0] = WIDTH
        instance = instance_of(given, max(row, first))
        model, needed = instance.allocate(space), int(space[0])
        if needed > len(space):
            break
        if row >= first:
            model.solve(instance, instance_of(answer, row))
    return needed


class _Announcer(event.Listener):
    def __init__(self, kernel: Any, name: str) -> None:
        self.kernel, self.name = kernel, name

    def on_start(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self.kernel and sys.stderr is not None:
            print(f"torchsec: compiling the {self.name} kernel, which is done once", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


def kernel_for(given: Any, *others: Any) -> Callable[..., int]:
    """`_solve_rows` for arguments of these types. It is kept beside the source, or else in the user's cache."""
    family = type(given)
    if family not in _KERNELS:
        with _LOCK:
            if family not in _KERNELS:
                _KERNELS[family] = _load(family, tuple(map(numba.typeof, (given, *others))))
    return _KERNELS[family]


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and the collector would walk them and all of torch's again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _load(family: Any, signature: tuple[Any, ...]) -> Callable[..., int]:
    function = python_types.FunctionType(_solve_rows.__code__, globals())
    function.__qualname__ = f"{family.__name__}Kernel"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel = numba.njit(pipeline_class=_KERNEL_COMPILER, **options)(function)
    try:
        kernel._cache = KernelCache(function, source_digest(__name__, family.__module__))
    except RuntimeError:
        print("torchsec: no folder for compiled kernels is writable; set NUMBA_CACHE_DIR to one", file=sys.stderr)
    with (
        event.install_listener(
            "numba:compile", _Announcer(kernel, family.__doc__.partition(".")[0].removeprefix("The "))
        ),
        _without_collection(),
    ):
        kernel.compile(signature)
    kernel.disable_compile()
    return kernel
