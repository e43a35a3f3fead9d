"""Compile a kernel once, for all later processes.

Numba's own cache misses edits to helpers in other files, and two processes that add different
signatures to one index can cross their entries. So each signature gets a folder of its own,
named after the code that it reaches and the processor, in the user's cache. It appears whole.
"""

import functools
import gc
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import llvmlite.binding
import numba
from numba.core.compiler_lock import global_compiler_lock

from fastkf.common.atomic import private
from fastkf.common.errors import InputError, log
from fastkf.common.identity import VERSION
from fastkf.common.libraries import codes
from fastkf.lanes import compiler, simd


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features of the processor that Numba compiles for."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(), features


def has_avx512() -> bool:
    """Its registers hold four times as much as AVX2's."""
    return "+avx512f" in processor()[1]


@functools.cache
def cache_folder() -> Path | None:
    """The first writable cache folder, or None: every process then compiles for itself."""
    named = os.environ.get("FASTKF_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, [named, os.path.join(user, "fastkf")]):
        folder = Path(base, VERSION)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    log.warning("No cache folder is writable, so every run compiles. Set FASTKF_CACHE_DIR.")
    return None


@functools.cache
def announce() -> None:
    log.info("Compiling kernels for this shape of plant. Later runs reuse them.")


@functools.cache
def _digest(kernel: Callable[..., Any]) -> str:
    """Of the files of all functions that it may call, and the values of their constants."""
    files, constants, reached = {simd.__file__, compiler.__file__}, [], [kernel]
    for function in reached:
        files.add(function.__code__.co_filename)
        names = [name for code in codes(function.__code__) for name in code.co_names]
        spaces = [function.__globals__]
        for space in spaces:
            for item in (space[name] for name in dict.fromkeys(names) if name in space):
                if isinstance(item, ModuleType):
                    is_new = all(vars(item) is not other for other in spaces)
                    spaces += [vars(item)] * (is_new and item.__name__.startswith("fastkf"))
                elif not callable(item):
                    constants.append(item.tolist() if hasattr(item, "tolist") else item)
                elif isinstance(item, FunctionType) and item.__module__.startswith("fastkf"):
                    reached += [item] * (item not in reached and item.__module__ != simd.__name__)
    texts = sorted(Path(file).read_bytes() for file in files)
    return hashlib.sha256(b"".join(texts) + repr(constants).encode()).hexdigest()


def _fields(kinds: Any) -> list[Any]:
    """The names in the named tuples among some types, which their own names leave out."""
    named = (
        kind
        for kind in getattr(kinds, "args", kinds)
        if isinstance(kind, numba.types.BaseNamedTuple)
    )
    return [(kind.fields, _fields(kind.types)) for kind in named]


class Order(NamedTuple):
    """A function to compile. Without `options` for `njit`, it is a kernel with a C address."""

    function: Callable[..., Any]
    signature: Any
    options: dict[str, Any] | None = None

    @property
    def folder(self) -> Path | None:
        if (root := cache_folder()) is None:
            return None
        function, versions = self.function, (numba.__version__, sys.version)
        code = _digest(function), function.__code__.co_filename, self.options
        key = str(self.signature), _fields(self.signature), code, processor(), versions
        return root / f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}"

    def build(self, cache: bool) -> Any:
        if self.options is None:
            jit = functools.partial(numba.cfunc, _nrt=False, pipeline_class=compiler.Kernel)
        else:
            jit = functools.partial(numba.njit, nogil=True, **self.options)
        return jit(self.signature, cache=cache, error_model="numpy")(self.function)


@global_compiler_lock
def compiled(order: Order) -> Any:
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but fastkf's kernels are vector code that runs only when "
            "compiled. Unset it."
        )
    if not (found := (folder := order.folder) and _is_intact(folder)):
        announce()
        if folder and folder.exists() and not _is_intact(folder):
            shutil.rmtree(folder, ignore_errors=True)
    draft = folder if found or not folder else private(folder.parent, "draft")
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(draft)
    collecting = gc.isenabled()
    gc.disable()  # it would take a fifth of the time
    try:
        kernel = order.build(cache=bool(draft))
        if folder and draft:
            _seal(draft, folder)
        return kernel
    except (OSError, EOFError, pickle.UnpicklingError):  # a full disk, or another process at work
        return order.build(cache=False)
    finally:
        numba.config.CACHE_DIR = previous
        if draft and not found:
            shutil.rmtree(draft, ignore_errors=True)
        if collecting:
            gc.enable()


def _checksum(folder: Path) -> str:
    files = sorted(folder.rglob("*.nb[ic]"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _is_intact(folder: Path) -> bool:
    """An entry has an empty file named for its checksum, as Numba would run damaged code."""
    with suppress(OSError):
        return (folder / _checksum(folder)).exists()
    return False


def _seal(draft: Path, folder: Path) -> None:
    """Numba also writes to an old entry, once its source file has a new date."""
    with suppress(OSError):  # another process was first
        (draft / _checksum(draft)).touch()
        draft.rename(folder)


def at_first_call(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator: compile a function for the types that it is first called with."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        kernel = None

        def call(*arguments: Any) -> Any:
            nonlocal kernel
            if kernel is None:
                signature = tuple(map(numba.typeof, arguments))
                kernel = compiled(Order(function, signature, options))
            return kernel(*arguments)

        return call

    return decorate
