"""The precision that a solve needs: a device with float64, and no autocast, TF32 or compiler."""

import inspect
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_MULTIPLIES = re.compile(r"mm|Mm|Mv|mv|Linalg")  # the backward nodes that hold matrix products


def check_double(device: torch.device) -> None:
    """Refuse a device without float64, such as Apple's: sums and small decompositions need it even for float32 data."""
    try:
        torch.ones((), dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if not re.search("float64|fp64|double", str(error), re.IGNORECASE):
            raise
        raise TypeError(
            f"the data are on the device {device}, which has no float64, and torchlr needs that even for float32 data; "
            "move them with .cpu()"
        ) from None


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` and its backward pass in the precision of its data, and outside the graphs of `torch.compile`.

    A hand-written `backward` that multiplies matrices needs this decorator itself.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # The compiler takes seconds to import, and whoever compiles has imported it.
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(_in_full_precision)(function, *args, **kwargs)
        return _in_full_precision(function, *args, **kwargs)

    return wrapper


def eager_methods(kind: type[T]) -> type[T]:
    """Make each public method of a class `eager`."""
    for name, method in list(vars(kind).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(kind, name, eager(method))
    return kind


def traceable(function: Callable[P, T]) -> Callable[P, T]:
    """`eager` for a function that the compiler may follow. A graph cannot switch TF32, so there that stays as it is."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.compiler.is_compiling():
            return _in_full_precision(function, *args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    return wrapper


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode autograd follows the operations, which must then not write in place."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def repeated(function: Callable[P, T]) -> Callable[P, T]:
    """Let the compiler build a pure function once for all its calls, where no derivative or `vmap` follows them."""
    if torch.__version__ < "2.13":  # the first on which this has been tried
        return function
    region = torch.compiler.nested_compile_region(function)

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        is_plain = not (torch.is_grad_enabled() or torch._C._are_functorch_transforms_active())
        return (region if is_plain and torch.compiler.is_compiling() else function)(*args, **kwargs)

    return wrapper


def _in_full_precision(function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        was_reduced = stack.enter_context(_MATMUL.in_full())
        first = torch.autograd._get_sequence_nr()
        result = function(*args, **kwargs)
        if was_reduced and torch.is_grad_enabled():
            _guard_backward(result, first)
        return result


class _MatmulPrecision:
    """PyTorch's switch for float32 products in TF32 or bfloat16. All threads share it, so the last out restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    @contextmanager
    def in_full(self) -> Iterator[bool]:
        """A block with full precision. It gives whether the caller's setting is a reduced one."""
        with self._lock:
            self._restore = _switch_off() or self._restore
            self._users += 1
        try:
            yield self._restore is not None
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and self._restore is not None:
                    self._restore()
                    self._restore = None


_MATMUL = _MatmulPrecision()


def _switch_off() -> Callable[[], None] | None:
    """Set full precision, and return what undoes that; or None if it was set.

    From torch 2.9 each library has a setting of its own too, and the common one cannot be read while they disagree.
    """
    libraries: list[Any] = []
    if hasattr(torch.backends, "fp32_precision"):
        libraries = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    own = [library.fp32_precision for library in libraries]
    if set(own or [torch.get_float32_matmul_precision()]) <= {"none", "ieee", "highest"}:
        return None
    for library in libraries:
        library.fp32_precision = "ieee"
    common = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(common)
        for library, setting in zip(libraries, own, strict=True):
            library.fp32_precision = "none"  # which inherits, as the setting may have done
            if library.fp32_precision != setting:
                library.fp32_precision = setting

    return restore


def _guard_backward(result: Any, first: int) -> None:
    """Run the products that autograd recorded for `result`, from node number `first`, back in full precision.

    The rest of the caller's backward pass keeps its own setting.
    """
    parts = result if isinstance(result, tuple) else [result, *getattr(result, "__dict__", {}).values()]
    waiting, seen = [part.grad_fn for part in parts if isinstance(part, Tensor)], set()
    while waiting:
        node: Any = waiting.pop()
        if node is None or node in seen or node._sequence_nr() < first:
            continue
        seen.add(node)
        waiting += [following for following, _ in node.next_functions]
        if _MULTIPLIES.search(node.name()):
            _guard_node(node)


def _guard_node(node: Any) -> None:
    stack = ExitStack()  # if the node raises, the block ends when the graph is freed

    def enter(_: Any) -> None:
        stack.enter_context(_MATMUL.in_full())

    node.register_prehook(enter)
    node.register_hook(lambda *_: stack.close())
