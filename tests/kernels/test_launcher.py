"""Tuning, and what happens when a Triton kernel does not compile or gives wrong results."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
import torch

pytest.importorskip("triton", reason="Triton exists only on Linux")
import ctxam
from ctxam.kernels import select
from ctxam.kernels.gpu import launcher, rows, scoring, statistics, trees, trellis
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.gpu.verification import block_fault
from ctxam.kernels.selfcheck import CHECKS, TOLERANCE, Problem, Sizes, fault, relative_error
from ctxam.runtime.threads import parallel_map

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
TINY = Sizes(frames=4, states=12, mixtures=7, components=2, dimension=4)


class Tuning(Launcher):
    def choices(self, program):
        return program.choices


@pytest.fixture
def launched(monkeypatch):
    """Records each launch as its program and its options, after calling any `launched.sabotage` on it."""

    class Log(list):
        def sabotage(self, program, arguments, options):
            pass

    log, run = Log(), Launcher.run

    def recording(self, program, instances, arguments, options):
        log.sabotage(program, arguments, options)
        run(self, program, instances, arguments, options)
        log.append((program, options))

    monkeypatch.setattr(Launcher, "run", recording)
    return log


def crashing(*programs, **sizes):
    def sabotage(program, arguments, options):
        if program in programs and sizes.items() <= options.items():
            raise RuntimeError("a page of the compiler's output\nPassManager::run failed")

    return sabotage


def test_the_tuner_times_each_choice_keeps_the_fastest_and_sums_only_once(launched, monkeypatch):
    monkeypatch.setattr(launcher, "TUNED_WORK", 1)
    ticks = count()
    monkeypatch.setattr(launcher, "time", type("Clock", (), {"perf_counter": lambda: next(ticks) ** 0.5}))
    backend = TritonBackend(Tuning())
    assert [fault("statistics", backend, DEVICE, TINY) for _ in range(2)] == [None, None]
    program = statistics.ACCUMULATE[False]
    first, second, last = (blocks["CELLS"] for blocks in program.choices)
    assert [options["CELLS"] for one, options in launched if one is program] == [first] * 2 + [second] * 2 + [last] * 4


def test_threads_may_tune_and_check_at_once(monkeypatch):
    monkeypatch.setattr(launcher, "TUNED_WORK", 1)
    backend, before = TritonBackend(Tuning(lambda *given: block_fault(*given, TINY))), torch.get_num_threads()
    run = CHECKS["transform statistics"](Problem(TINY, DEVICE))
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(1) as outsider:  # its check must not wait for the pool, whose threads wait for it
            results = [outsider.submit(run, backend), *parallel_map(run, [backend] * 4)]
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(results[1:], [results[0].result()] * 4, rtol=0, atol=0)


def test_a_block_size_that_crashes_the_compiler_is_dropped_with_one_warning(launched):
    launched.sabotage = crashing(scoring.SUM_PIECES, COLUMNS=16)
    backend = TritonBackend(Tuning(required=True))
    with pytest.warns(
        UserWarning, match=r"mixture sums.*\(RuntimeError: PassManager::run failed\). Another block"
    ) as seen:
        assert [fault("scoring", backend, DEVICE, TINY) for _ in range(2)] == [None, None]
    assert len(seen) == 1
    assert {options["COLUMNS"] for program, options in launched if program is scoring.SUM_PIECES} == {32}


def test_a_tuned_block_size_with_wrong_results_is_never_used(launched, monkeypatch):
    def sabotage(program, arguments, options):
        if options["SIDE"] == 16:
            arguments[0] = arguments[0] * 1.01

    monkeypatch.setattr(launcher, "TUNED_WORK", 1)
    ticks = count()
    monkeypatch.setattr(launcher, "time", type("Clock", (), {"perf_counter": lambda: next(ticks) ** 0.5}))
    launched.sabotage = sabotage
    assert rows.ROW_STATISTICS.choices[-1]["SIDE"] == 16  # which that clock makes the fastest
    with pytest.warns(UserWarning, match="'SIDE': 16.*the results differ"):
        assert (
            fault("transform statistics", TritonBackend(Tuning(lambda *given: block_fault(*given, TINY))), DEVICE, TINY)
            is None
        )


def test_a_wrong_block_size_does_not_fail_the_check_of_the_kernel_that_follows_it(launched, monkeypatch):
    def sabotage(program, arguments, options):
        if program is scoring.GAUSSIAN_PIECES and options["PIECES"] == program.choices[0]["PIECES"]:
            arguments[1] = arguments[1] * 1.1

    monkeypatch.setattr(Launcher, "choices", Tuning.choices)
    launched.sabotage = sabotage
    assert "results differ" in block_fault(
        scoring.GAUSSIAN_PIECES, scoring.GAUSSIAN_PIECES.choices[0], None, DEVICE, TINY
    )
    assert block_fault(scoring.SUM_PIECES, scoring.SUM_PIECES.choices[0], None, DEVICE, TINY) is None


def test_a_check_sees_the_loss_of_results_that_are_all_small():
    occupancies = torch.randn(50, 3000, generator=torch.Generator().manual_seed(0)).softmax(1)
    assert relative_error(occupancies * (occupancies > 1e-4), occupancies) > 100 * TOLERANCE


def test_a_band_that_does_not_fit_in_memory_is_searched_in_full(launched):
    def sabotage(program, arguments, options):
        if program is trellis.BAND_VITERBI:
            raise torch.OutOfMemoryError

    launched.sabotage, backend = sabotage, TritonBackend()
    backend.uses_bands = False  # so that the check masks the scores outside the band
    assert fault("Viterbi in a band", backend, DEVICE, TINY) is None
    assert launched[-1][0] is trellis.VITERBI


@pytest.mark.parametrize(
    ("broken", "check", "survivor"),
    [
        (scoring.SUM_PIECES, "Viterbi with scoring", trellis.VITERBI),
        (trellis.VITERBI, "Viterbi with scoring", scoring.SUM_PIECES),
        (trellis.LOSS, "loss", trellis.FORWARD_BACKWARD),
        (statistics.SCORE_ENTRIES[False], "statistics", statistics.ACCUMULATE[False]),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_torch_replaces_only_the_kernel_that_fails(launched, broken, check, survivor):
    launched.sabotage = crashing(broken)
    with pytest.warns(UserWarning, match=f'"{broken.name}" failed.*Slower code'):
        assert fault(check, TritonBackend(), DEVICE, TINY) is None
    assert launched[-1][0] is survivor


def test_a_named_back_end_raises_in_place_of_falling_back(launched):
    launched.sabotage = crashing(trees.DESCEND)
    select._triton.cache_clear()
    try:
        backend = select.select_backend("triton", DEVICE).unchecked
        for _ in range(2):
            with pytest.raises(ctxam.CtxamError, match=r'"trees" failed.*PassManager.*backend=auto'):
                CHECKS["trees"](Problem(TINY, DEVICE))(backend)
    finally:
        select._triton.cache_clear()


def test_a_fallback_cannot_pass_a_kernel_s_check(launched):
    launched.sabotage = crashing(trees.DESCEND)
    with warnings.catch_warnings(action="error"):
        assert "PassManager" in block_fault(trees.DESCEND, trees.DESCEND.choices[0], None, DEVICE)


def test_without_triton_auto_warns_and_a_named_back_end_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ctxam.kernels.gpu.backend", None)
    with pytest.warns(UserWarning, match="Install the Triton that your torch requires"):
        assert select._triton.__wrapped__(True, required=False).name == "torch"
    with pytest.raises(ctxam.CtxamError, match="Install the Triton"):
        select._triton.__wrapped__(True, required=True)
