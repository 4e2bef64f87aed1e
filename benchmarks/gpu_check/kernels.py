"""Every Triton kernel with every block size, on problems of a real size, beside the reference in float64."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

from benchmarks.gpu_check.plan import Figures, Setting
from benchmarks.gpu_check.step import timed
from ctxam.kernels.gpu import beam
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import Launcher, TrialLauncher
from ctxam.kernels.gpu.programs import Blocks, Program
from ctxam.kernels.gpu.verification import PROGRAMS
from ctxam.kernels.reference import TorchBackend
from ctxam.kernels.selfcheck import CHECKS, Problem, Sizes, relative_error, tolerance
from ctxam.runtime.errors import one_line
from ctxam.search.searchers import decoder_disagreement

REAL = Sizes(utterances=32, frames=1200, states=1200, mixtures=4000, components=20, dimension=40)
MINIBATCH = Sizes(utterances=64, frames=100, states=3300, mixtures=3000)  # of LF-MMI, whose chunks have half the frames
OWN_SIZES = {
    "denominator": MINIBATCH,
    "look-ahead": replace(REAL, utterances=4, dimension=130),  # the states of 43 phones
    **dict.fromkeys(("scoring", "Laplacian scoring"), replace(REAL, utterances=8)),
}
INTERPRETED = Sizes(frames=4, states=150, mixtures=12, components=4, dimension=10)
GROUPS = {
    "scoring": ("scoring", "Laplacian scoring"),
    "statistics": ("component posteriors", "Laplacian component posteriors", "statistics", "Laplacian statistics"),
    "searches": ("Viterbi", "Viterbi in a band", "forward-backward", "loss"),
    "others": ("denominator", "look-ahead", "trees", "transform statistics", "transforms"),
}


def _problem(check: str, setting: Setting, dtype: torch.dtype = torch.float32) -> Problem:
    sizes = OWN_SIZES.get(check, REAL)
    return Problem(sizes if setting.on_gpu else INTERPRETED, torch.device(setting.device), dtype)


def _variants(check: str) -> Iterator[tuple[str, Program, Blocks]]:
    for program in (program for program in PROGRAMS if program.check == check):
        for blocks in program.choices:
            yield f"{program.name}, {' '.join(f'{name}={size}' for name, size in blocks.items())}", program, blocks


@torch.no_grad()
def _compare(group: str, setting: Setting, figures: Figures) -> None:
    """Record each variant's relative error, first with torch's TF32 products off and then with them on."""
    failed = []
    for check in GROUPS[group]:
        run = CHECKS[check](_problem(check, setting))
        expected = CHECKS[check](_problem(check, setting, torch.float64))(TorchBackend())
        for name, program, blocks in _variants(check):
            launcher, errors = TrialLauncher(program, blocks), []
            try:
                for precision in "highest", "high":
                    torch.set_float32_matmul_precision(precision)
                    errors.append(max(map(relative_error, run(TritonBackend(launcher)), expected)))
                figures[name] = "error {:.1e}, and {:.1e} with TF32 on".format(*errors)
            except Exception as error:  # the other variants may still work
                figures[name] = one_line(error)
            if len(errors) < 2 or max(errors) > tolerance(check) or not launcher.launches:
                failed.append(name)
    assert not failed, f"These failed: {'; '.join(failed)}"


scoring, statistics, searches, others = (partial(_compare, group) for group in GROUPS)


def decoder(setting: Setting, figures: Figures) -> None:
    """The decoder's real size is in the step that decodes speech."""
    launcher = TrialLauncher(
        beam.BEAM_SEARCH, (beam.BEAM_SEARCH.choices[0] if setting.on_gpu else beam.BEAM_SEARCH.interpreted)
    )
    problem = decoder_disagreement(TritonBackend(launcher), torch.device(setting.device))
    assert not problem, problem
    figures["launches"] = launcher.launches


@torch.no_grad()
def times(setting: Setting, figures: Figures) -> None:
    """Time each check's whole work with each variant in it. The interpreter, whose times mean nothing, takes one."""
    for check in (check for group in GROUPS.values() for check in group):
        run = CHECKS[check](_problem(check, setting))
        launchers = {name: TrialLauncher(program, blocks) for name, program, blocks in _variants(check)}
        for name, launcher in launchers.items() if setting.on_gpu else [(check, Launcher(required=True))]:
            seconds = [timed(partial(run, TritonBackend(launcher)))[1] for _ in range(3 if setting.on_gpu else 1)]
            figures[f"{name}, ms"] = 1000 * min(seconds)
