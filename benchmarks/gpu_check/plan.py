"""The steps of the check, their order and their time limits. This needs only the standard library."""

from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
SPEECH_PARTS = "train", "dev", "lexicon.txt", "trigram.arpa.gz"
TOTAL_SECONDS = 465  # so that the whole check ends within eight minutes
CPU_MODE_FACTOR = 6  # on the time limits, since Triton's interpreter is slow
Figures = dict[str, Any]


class Step(NamedTuple):
    name: str
    function: str  # `module.function` in this package, which takes a `Setting` and the `Figures` to fill in
    seconds: int


class Setting(NamedTuple):
    """What every step is told."""

    speech: Path
    work: Path  # shared by all steps
    on_gpu: bool

    @property
    def device(self) -> str:
        return "cuda" if self.on_gpu else "cpu"


class Skipped(Exception):
    """The step cannot run on this machine, which is no failure."""


# Phases run in order. The lanes of a phase run at once, and the steps of a lane in order. Each step has a process
# of its own, since one stray address spoils a process's CUDA context for good.
PHASES = [
    [[Step("environment and speech", "speech.prepare", 40)]],
    [
        [
            Step("sat on the CPU", "speech.sat_on_cpu", 110),
            Step("chain on the CPU", "speech.chain_on_cpu", 70),
        ],
        [Step("scoring kernels", "kernels.scoring", 120)],
        [Step("statistics kernels", "kernels.statistics", 120)],
        [Step("search kernels", "kernels.searches", 150)],
        [Step("denominator and transform kernels", "kernels.others", 120)],
        [Step("decoder kernel", "kernels.decoder", 120), Step("one-rank group", "machine.collectives", 40)],
    ],
    # From here on the GPU has one user, so times mean something. The kernels are compiled and cached by now.
    [
        [
            Step("sat", "speech.sat", 80),
            Step("a pass over 100 hours", "long_pass.run", 80),
            Step("aligning and decoding", "speech.align_and_decode", 100),
            Step("chain", "speech.chain", 50),
            Step("kernel times", "kernels.times", 40),
            Step("compute-sanitizer", "machine.sanitizer", 170),
        ]
    ],
]
STEPS = {step.name: step for phase in PHASES for lane in phase for step in lane}
