"""From a function to an executable, by the shortest way that the cache allows.

The cache holds two kinds of entry. A *program* is machine code, named by its traced form. A
*recipe* is named by what is known before tracing, and gives the outputs' shapes and the program.
"""

import contextlib
import contextvars
import functools
import pickle
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from jaxregimes.runtime import cache, keys, process
from jaxregimes.runtime.placement import Placement

# NumPyro keeps one stack of handlers for all threads, so only one at a time may trace a model.
TRACING = threading.RLock()

_CPU_OPTIONS: dict[str, Any] = {
    # This one must stay. XLA would hand some reductions to a library, which stops it from fusing
    # the sweep around them, and which in jaxlib 0.10.2 can give wrong sums (JAX issue 39103).
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Sweeps run as fast at this level as at the default, and compile a third sooner.
    "xla_backend_optimization_level": 1,
    # The older code generator is as fast on these small arrays, and compiles sooner.
    "xla_cpu_use_fusion_emitters": False,
    # The default is 256 bits even where the processor has more. Others ignore the excess.
    "xla_cpu_prefer_vector_width": 512,
}
# Summing in blocks takes more passes and more code, and only float32 needs its accuracy.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_TRACEBACKS = "jax_traceback_in_locations_limit"

_under_way: set[object] = set()
_checked: contextvars.ContextVar[set[Hashable] | None] = contextvars.ContextVar(
    "checked", default=None
)


class Request(NamedTuple):
    """`function(static, *arguments)`, for arguments of these shapes."""

    function: Callable[..., Any]
    static: Any
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    where: Placement

    @property
    def key(self) -> str | None:
        shapes = f"{self.structure} {[(leaf.shape, leaf.dtype.name) for leaf in self.leaves]}"
        return keys.recipe_key(self.function, self.static, shapes, self.where)


class Built(NamedTuple):
    """The executable takes and gives leaves, and may still be compiling in the background."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    executable: Future


def is_compiling() -> bool:
    return bool(_under_way)


def has_jax_cache() -> bool:
    return bool(jax.config.values["jax_compilation_cache_dir"])


def once_a_trace(check: Callable[[], None]) -> None:
    """Call `check`, unless the program being traced here has called it already."""
    if (done := _checked.get()) is not None and check not in done:
        done.add(check)
        check()


def build(request: Request) -> Built:
    key = request.key
    if request.where.platform == "cpu":
        process.warn_if_loops_are_slow()
    if recipe := _read_recipe(key):
        structure, leaves, name = recipe
        if executable := _load(name, request):
            done: Future = Future()
            done.set_result(executable)
            return Built(structure, leaves, done)
    with _announced():
        return _compile(request, key)


def output_shapes(request: Request) -> Any:
    """Without compiling."""
    key = request.key and f"shapes-{request.key}"
    if recipe := _read_recipe(key):
        return jax.tree.unflatten(*recipe[:2])
    arguments = jax.tree.unflatten(request.structure, request.leaves)
    with _tracing(request.where):
        shapes = jax.eval_shape(functools.partial(request.function, request.static), *arguments)
    leaves, structure = jax.tree.flatten(shapes)
    _write_recipe(key, structure, leaves, None)
    return shapes


def _compile(request: Request, key: str | None) -> Built:
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        arguments = jax.tree.unflatten(request.structure, leaves)
        outputs, structure = jax.tree.flatten(request.function(request.static, *arguments))
        structures.append(structure)
        return outputs

    with _tracing(request.where):
        # Were unused arguments dropped, two programs of one text could differ in what they take.
        lowered = jax.jit(flat, keep_unused=True).lower(*request.leaves)
    text, options = lowered.as_text(), compile_options(request.where)
    leaves = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in lowered.out_info)
    # A callback is an address in this process. LAPACK is set up by tracing, so it gets no recipe.
    name = None if "callback" in text else keys.program_key(text, options, request.where)
    if name and "lapack" not in text:
        _write_recipe(key, structures[0], leaves, name)

    def finish() -> Any:
        if executable := _load(name, request):
            return executable
        with _announced(), _placed(request.where):
            executable = lowered.compile(compiler_options=options)
        _keep(name, executable)
        return executable

    return Built(structures[0], leaves, _in_background(finish))


def _in_background(work: Callable[[], Any]) -> Future:
    """XLA releases the GIL, so the caller can trace the next program meanwhile."""
    future: Future = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jaxregimes-compile").start()
    return future


def _read_recipe(key: str | None) -> tuple | None:
    content = key and cache.read(f"{key}.recipe")
    if not content:
        return None
    structure, shapes, name = pickle.loads(content)
    return structure, tuple(jax.ShapeDtypeStruct(*shape) for shape in shapes), name


def _write_recipe(key: str | None, structure: Any, leaves: Any, name: str | None) -> None:
    # Modules load late, so after an edit this process may be tracing a mixture of old and new.
    if key and process.source_digest() == process.SOURCE:
        shapes = [(leaf.shape, leaf.dtype) for leaf in leaves]
        cache.write(f"{key}.recipe", pickle.dumps((structure, shapes, name)))


def _load(name: str | None, request: Request) -> Any:
    content = name and cache.read(f"{name}.program")
    if not content:
        return None
    devices = request.where.devices
    try:
        with _placed(request.where):
            code, takes, gives, used = pickle.loads(content)
            return serialize_executable.deserialize_and_load(
                code, takes, gives, backend=devices[0].client, execution_devices=devices[:used]
            )
    except Exception:  # whatever JAX makes of an entry that it cannot use, compiling mends it
        return None


def _keep(name: str | None, executable: Any) -> None:
    # An executable that JAX has read from a cache of its own serialises without its kernels.
    if name and cache.folder() and not has_jax_cache():
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            # A program that shards nothing runs on one device, however many were asked for.
            used = len(executable.runtime_executable().local_devices())
            entry = (*serialize_executable.serialize(executable), used)
            cache.write(f"{name}.program", pickle.dumps(entry))


@contextlib.contextmanager
def _placed(where: Placement) -> Iterator[None]:
    with jax.enable_x64(where.double), jax.default_device(where.devices[0]):
        yield


@contextlib.contextmanager
def _tracing(where: Placement) -> Iterator[None]:
    # Accelerators would otherwise multiply float32 matrices with half their digits.
    with TRACING, _placed(where), jax.default_matmul_precision("highest"):
        depth = getattr(jax.config, _TRACEBACKS)
        jax.config.update(_TRACEBACKS, 0)  # nobody reads them, and they slow lowering down
        token = _checked.set(set())
        try:
            yield
        finally:
            _checked.reset(token)
            jax.config.update(_TRACEBACKS, depth)


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    _under_way.add(token := object())
    try:
        yield
    finally:
        _under_way.discard(token)


def compile_options(where: Placement) -> dict[str, Any]:
    if where.platform != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_PLAIN_SUMS if where.double else {})
    return {
        name: value for name, value in wanted.items() if _is_known(name, value, where.devices[0])
    }


@functools.cache
def _is_known(option: str, value: Any, cpu: Any) -> bool:
    """The options are experimental, and any may be withdrawn. Only the CPU's compiler can say,
    and JAX's default device may be another."""
    try:
        with jax.default_device(cpu):
            jax.jit(lambda: 0).lower().compile(compiler_options={option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
