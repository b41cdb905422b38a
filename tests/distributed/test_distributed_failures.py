"""Bad input, callbacks, checkpoints and dead processes: every process hears of them, and nothing hangs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import io, sparse
from test_distributed import (
    DEADLINE,
    LOOPBACK,
    SHAPE,
    SPLITS,
    Team,
    alone,
    assert_same,
    call,
    completion,
    entries,
    gap,
    recovery,
    sensing,
)

import torchlr

SCRIPT = Path(__file__).parents[2] / "scripts" / "complete_shards.py"


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    with Team(tmp_path_factory.mktemp("team"), 3) as workers:
        yield workers


def with_options(calls, index, **options):
    """The calls, with more options on one process."""
    return [(task, args, own | options if k == index else own) for k, (task, args, own) in enumerate(calls)]


BAD = {
    "index": (ValueError, "out of range", ([99], [0], [1.0], SHAPE, 2), {}),
    "index dtype": (TypeError, "integer indices", ([0.5], [0], [1.0], SHAPE, 2), {}),
    "nan": (ValueError, "values must be finite", ([0], [0], [np.nan], SHAPE, 2), {}),
    "lengths": (ValueError, "must all have shape", ([0], [0], [1.0, 2.0], SHAPE, 2), {}),
    "gradient": (ValueError, "requires a gradient", ([0], [0], torch.ones(1, requires_grad=True), SHAPE, 2), {}),
    "shape": (ValueError, "shape must be the same", ([0], [0], [1.0], (23, 18), 2), {}),
    "rank": (ValueError, "rank must be the same", ([], [], [], SHAPE, 3), {}),
    "seed": (ValueError, "seed must be the same", ([], [], [], SHAPE, 2), {"seed": 1}),
    "ridge": (ValueError, "ridge must be the same", ([], [], [], SHAPE, 2), {"ridge": 1}),
    "init": (ValueError, "init must be the same", ([], [], [], SHAPE, 2), {"init": torch.ones(SHAPE)}),
    "method": (ValueError, "method.* must be one of", ([], [], [], SHAPE, 2), {"method": "svd"}),
    "variance": (ValueError, "whether variance", ([0], [0], [1.0], SHAPE, 2), {"variance": 2.0}),
    "callback": (TypeError, "callback must be", ([], [], [], SHAPE, 2), {"callback": 3}),
    "folder": (ValueError, "does not exist", ([], [], [], SHAPE, 2), {"checkpoint": "no/such/fit.tlr"}),
}


def assert_all_raise(answers, kind, pattern):
    for answer in answers:
        assert isinstance(answer, Exception), answer
        with pytest.raises(kind, match=pattern):
            raise answer


@pytest.mark.parametrize("case", BAD)
def test_bad_input_on_one_process_raises_on_all(team, case):
    kind, pattern, arguments, options = BAD[case]
    calls = [*completion(entries(), SPLITS["uneven"]), call(torchlr.distributed.complete, *arguments, **options)]
    assert_all_raise(team.run(calls), kind, pattern)


def test_problems_that_cannot_be_solved(team):
    nothing = [call(torchlr.distributed.complete, [], [], [], SHAPE, 2)] * 2
    assert_all_raise(team.run(nothing), ValueError, "nothing is observed")
    A, y, _ = sensing()
    calls = recovery(A, y, [0.5, 0.5], structure="hankel", method="gauss_newton")
    assert_all_raise(team.run(calls), ValueError, "in a single process")
    calls = [call(torchlr.distributed.recover, A, part, 2, shape=(9, 7)) for part in (y, y[:0])]
    assert_all_raise(team.run(calls), ValueError, "120 measurements, but y is empty")


def test_without_a_group():
    with pytest.raises(ValueError, match="init_process_group"):
        torchlr.distributed.complete([0], [0], [1.0], SHAPE, 1)


class Failing(torchlr.LinearOperator):
    """Its adjoint breaks in the middle of the solve."""

    shape, calls = (9, 7), 0

    def __init__(self, A):
        self.A = A

    def forward(self, X):
        return self.A @ X.flatten()

    def adjoint(self, v):
        self.calls += 1
        if self.calls > 12:
            raise KeyError("disk gone")
        return (v @ self.A).view(self.shape)


def test_an_exception_in_mid_solve_reaches_all_and_spares_the_group(team):
    A, y, _ = sensing()
    calls = [*recovery(A[:100], y[:100], [0.5, 0.5]), call(torchlr.distributed.recover, Failing(A[100:]), y[100:], 2)]
    answers = team.run(calls)
    assert isinstance(answers[2], KeyError)
    assert_all_raise(answers[:2], RuntimeError, "on process 2: KeyError: 'disk gone'")
    assert team.fit(completion(entries(), SPLITS["empty"])).converged


def stop(result):
    return result.iterations == 2


def test_a_callback_on_one_process_stops_all(team):
    calls = completion(entries(), SPLITS["empty"], variance=torch.rand(500) + 1, tol=1e-10)
    result = team.fit(with_options(calls, 1, callback=stop))
    assert result.iterations == 2 and result.status == torchlr.Status.STOPPED


def test_checkpoints_pass_between_any_numbers_of_processes(team, tmp_path):
    path, options = tmp_path / "fit.tlr", {"ridge": 0.1, "tol": 0}
    first = alone(entries(), max_iter=1, checkpoint=path, **options)
    calls = completion(entries(), SPLITS["empty"], max_iter=2, **options)
    second = team.fit(with_options(calls, 2, checkpoint=path))
    third = team.fit(completion(entries(), SPLITS["uneven"], max_iter=3, checkpoint=path, **options))
    assert torch.equal(second.history[:1], first.history) and torch.equal(third.history[:2], second.history)
    assert_same(torchlr.load(path), alone(entries(), max_iter=3, **options))

    calls = completion(entries(noise=0.5), SPLITS["uneven"], checkpoint=path)
    assert_all_raise(team.run(calls), ValueError, "not a checkpoint of this problem")
    path.write_bytes(b"damaged")
    assert_all_raise(team.run(calls), ValueError, "fit.tlr")


def die(result):
    if result.iterations == 3:
        os.kill(os.getpid(), signal.SIGKILL)


def test_killed_worker_and_resume_with_fewer(team, tmp_path):
    data, checkpoint = entries(), torchlr.Checkpoint(tmp_path / "fit.tlr", every=0)
    options = {"checkpoint": checkpoint, "tol": 1e-10}  # the fit must outlast the worker
    with Team(tmp_path, 3, timeout=20) as doomed:
        doomed.start(with_options(completion(data, [0.3, 0.3, 0.4], **options), 1, callback=die))
        assert_all_raise([doomed.answer(0)], RuntimeError, "lost contact")
        doomed.workers[0].kill()  # as its exception would
        assert_all_raise([doomed.answer(2)], RuntimeError, "lost contact")
    saved = torchlr.load(checkpoint.path)
    assert saved.iterations == 3 and not saved.converged

    resumed, whole = team.fit(completion(data, SPLITS["uneven"], **options)), alone(data, tol=1e-10)
    assert resumed.converged and torch.equal(resumed.history[:3], saved.history)
    assert gap(resumed.matrix(), data[3]) == pytest.approx(gap(whole.matrix(), data[3]), rel=0.01)


def freeze(result):
    time.sleep(DEADLINE)


def test_a_silent_peer_ends_the_run_at_the_timeout(tmp_path):
    with Team(tmp_path, 2, timeout=2) as stuck:
        stuck.start(with_options(completion(entries(), SPLITS["uneven"]), 1, callback=freeze))
        assert_all_raise([stuck.answer(0)], RuntimeError, "lost contact")


def test_script_under_torchrun(tmp_path):
    rows, cols, values = (part.numpy() for part in entries()[:3])
    np.savez(tmp_path / "a.npz", rows=rows[:100], cols=cols[:100], values=values[:100])
    table = np.stack([rows, cols, values], 1)[100:300]
    np.savetxt(tmp_path / "b.csv", table, ["%d", "%d", "%.17g"], ",", header="row,col,value", comments="")
    io.mmwrite(tmp_path / "c.mtx", sparse.coo_array((values[300:], (rows[300:], cols[300:])), SHAPE))
    # Both rendezvous go through files: torchrun's own store would listen on every interface.
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    command += ["--rdzv-backend=c10d", "--rdzv-conf=store_type=file", f"--rdzv-endpoint={tmp_path / 'agents'}"]
    command += [SCRIPT, "a.npz", "b.csv", "c.mtx", "--rank=2", "--output=fit.tlr", "--timeout=60"]
    command += [f"--rendezvous=file://{tmp_path / 'store'}"]
    environment = {"GLOO_SOCKET_IFNAME": LOOPBACK, "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=os.environ | environment, stderr=subprocess.PIPE, text=True
    ) as job:
        try:
            errors = job.communicate(timeout=DEADLINE)[1]
        finally:
            job.terminate()  # torchrun then ends its workers
    assert job.returncode == 0, errors
    assert_same(torchlr.load(tmp_path / "fit.tlr"), alone(entries()))
