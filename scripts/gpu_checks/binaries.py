"""Compile every Triton kernel with no GPU, and read what each binary needs. Triton's cache makes reruns quick."""

import inspect
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchlr.backends.triton import agreement, launch

ARCHITECTURES = (75, 80, 90)
RANKS = (4, 10, 32, 64)
MOST_SHARED = 48 * 1024  # bytes; every card has this much for a program
_POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}
_SCALARS = {tl.int32: "i32", tl.int64: "i64", tl.float32: "fp32"}


class Binary(NamedTuple):
    """One compiled kernel. Registers are those of a thread; spills and shared memory are in bytes."""

    architecture: int
    registers: int
    spills: int
    shared: int
    uses_tf32: bool


def launches(dtype, rank):
    """Each kernel that the back end launches at this rank, with its arguments. None of them is run."""
    with mock.patch.object(launch, "_launch") as spy:
        list(agreement.differences(torch.empty(0, dtype=dtype), rank, (0, 1), weighted=True))
    return {call.args[0]: call.kwargs for call in spy.call_args_list}


def compiled(kernel, arguments, options, architecture):
    """The `Binary` that a launch with these arguments and `launch.settings` would build."""
    constants = {name: value for name, value in options.items() if name in kernel.arg_names}
    signature = {
        name: _SCALARS.get(parameter.annotation) or _POINTERS[arguments[name].dtype]
        for name, parameter in inspect.signature(kernel.fn).parameters.items()
        if name not in constants
    }
    binary = triton.compile(
        ASTSource(kernel, signature, constants),
        target=GPUTarget("cuda", architecture, 32),
        options={name: value for name, value in options.items() if name not in constants},
    )
    usage = _resource_usage(binary.asm["cubin"])
    return Binary(
        architecture=architecture,
        registers=usage["REG"],
        spills=usage["STACK"] + usage["LOCAL"],
        shared=binary.metadata.shared,
        uses_tf32=".tf32" in binary.asm["ptx"],
    )


def _resource_usage(cubin):
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        text = subprocess.run([tool, "-res-usage", path], capture_output=True, text=True, check=True).stdout
    return {key: int(value) for key, value in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", text)}


def check_all():
    """For each precision, rank and kernel: whether its binaries are sound, and a line that describes them."""
    outcomes = []
    for dtype in agreement.TOLERANCE:
        for rank in RANKS:
            may_spill = dtype == torch.float64 or rank > 32
            for kernel, arguments in launches(dtype, rank).items():
                options = launch.settings(kernel, rank, dtype)
                found = [compiled(kernel, arguments, options, architecture) for architecture in ARCHITECTURES]
                holds = all(
                    (may_spill or not one.spills) and one.shared <= MOST_SHARED and not one.uses_tf32 for one in found
                )
                usage = ", ".join(f"sm_{one.architecture} {one.registers} ({one.spills})" for one in found)
                text = f"{kernel.__name__} in {dtype} at rank {rank}: registers (bytes spilled) {usage}"
                outcomes.append((holds, text))
    return outcomes
