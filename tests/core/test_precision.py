"""A solve keeps full precision whatever the training script around it has set."""

import threading

import pytest
import torch
from draws import error, holed, low_rank, normal
from torch.utils._python_dispatch import TorchDispatchMode

import torchlr
from torchlr.core.precision import check_double, eager

MATMUL = torch.backends.cuda.matmul
BY_LIBRARY = hasattr(torch.backends, "fp32_precision")


def uses_tf32():
    return MATMUL.fp32_precision == "tf32" if BY_LIBRARY else MATMUL.allow_tf32


class TensorCores(TorchDispatchMode):
    """While TF32 is on, the operands of a float32 matrix product keep ten bits, as on the card."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm", "mv", "addmm", "baddbmm") and uses_tf32():
            args = (*args[:-2], *map(self.rounded, args[-2:]))
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(tensor):
        dense = tensor.dtype == torch.float32 and tensor.layout == torch.strided
        return ((tensor.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32) if dense else tensor


@pytest.fixture(autouse=True)
def default_settings():
    yield
    torch.set_float32_matmul_precision("highest")
    if BY_LIBRARY:
        torch.backends.fp32_precision = MATMUL.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


def test_a_completion_ignores_tf32(rng):
    M = torch.from_numpy(holed(rng, low_rank(rng, 60, 40, 2), 700)).float()
    expected = torchlr.complete(M, 2)
    MATMUL.allow_tf32 = True
    with TensorCores():
        fit = torchlr.complete(M, 2)
        assert error(expected.left @ expected.right, expected.left.double() @ expected.right.double()) > 1e-4
    assert fit.converged and fit.iterations == expected.iterations
    assert error(fit.left, expected.left) < 1e-6


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("gradient", ["implicit", "unrolled"])
def test_the_backward_pass_ignores_tf32_and_leaves_it_on_for_the_caller(gradient, rng):
    A = torch.from_numpy(normal(rng, 40, 30)).float().requires_grad_()
    y = (A.detach() @ torch.from_numpy(low_rank(rng, 6, 5, 1)).float().flatten()).requires_grad_()
    seen = []

    def gradients():
        measured = y + 0.1
        measured.register_hook(lambda _: seen.append(uses_tf32()))
        fit = torchlr.recover(A, measured, 1, shape=(6, 5), ridge=0.1, gradient=gradient, tol=0, max_iter=12)
        return torch.autograd.grad((fit.left * fit.right).square().sum(), (A, y))

    expected = gradients()
    MATMUL.allow_tf32 = True
    with TensorCores():
        found = gradients()
    assert max(map(error, found, expected)) < 1e-6
    assert seen == [False, True] and uses_tf32()


def settings():
    def read(getter):
        try:
            return getter()
        except RuntimeError:  # torch will not read an old switch that disagrees with a new one
            return None

    libraries = (MATMUL, torch.backends.mkldnn.matmul) if BY_LIBRARY else ()
    old = read(torch.get_float32_matmul_precision), read(lambda: MATMUL.allow_tf32)
    return (*old, *(library.fp32_precision for library in libraries))


SWITCHES = {
    "allow_tf32": lambda: setattr(MATMUL, "allow_tf32", True),
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
}
if BY_LIBRARY:
    SWITCHES["cuda"] = lambda: setattr(MATMUL, "fp32_precision", "tf32")
    SWITCHES["all"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")


@pytest.mark.parametrize("switch", SWITCHES)
def test_each_switch_is_off_inside_and_restored_even_after_an_error(switch):
    SWITCHES[switch]()
    before = settings()
    assert eager(settings)()[:2] == ("highest", False)
    with pytest.raises(ZeroDivisionError):
        eager(lambda: 1 / 0)()
    assert settings() == before and uses_tf32()


def test_the_last_of_overlapping_solves_restores_the_switch():
    MATMUL.allow_tf32 = True
    entered, leave = threading.Event(), threading.Event()
    other = threading.Thread(target=eager(lambda: (entered.set(), leave.wait(10))))
    eager(lambda: (other.start(), entered.wait(10)))()
    assert not uses_tf32()
    leave.set()
    other.join()
    assert uses_tf32()


class NoDouble(TorchDispatchMode):
    """Refuses float64, as Apple's GPUs do."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (kwargs or {}).get("dtype") == torch.float64:
            raise TypeError("this framework does not support float64")
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "call",
    [
        lambda X: torchlr.srer(X, 2 * X),
        lambda X: torchlr.complete(X, 1),
        lambda X: torchlr.recover(torch.eye(12), X.flatten(), 1, shape=(4, 3)),
        lambda X: torchlr.recover_signal(X.flatten(), 1),
        lambda X: torchlr.crb(torch.eye(12), X, variance=1.0),
    ],
)
def test_a_device_without_float64_is_named(call):
    X = torch.ones(4, 3)
    check_double(X.device)
    with NoDouble(), pytest.raises(TypeError, match=r"device cpu, which has no float64.*\.cpu\(\)"):
        call(X)
