"""Helpers that several test files share."""

import contextlib
import importlib.util
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode

ROOT = Path(__file__).resolve().parent.parent
STORED = ROOT / "tests/model/stored"
CORPORA = Path(os.environ["CTXAM_CORPORA"]) if os.environ.get("CTXAM_CORPORA") else None
HAS_TRITON = importlib.util.find_spec("triton") is not None
BACKENDS = [("torch", "cpu"), ("numba", "cpu")]
if torch.cuda.is_available():
    BACKENDS += [("torch", "cuda")] + [("triton", "cuda")] * HAS_TRITON
else:
    BACKENDS += [("triton", "cpu")] * HAS_TRITON

SMALL = "corpus.speakers=6", "corpus.utterances=15"
QUICK = "stages.monophone.iterations=6", "stages.monophone.soft_iterations=4"
needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="Triton exists only on Linux")
needs_an4 = pytest.mark.skipif(
    not (CORPORA and (CORPORA / "an4").is_dir()), reason="AN4 is absent; set CTXAM_CORPORA to its parent"
)


def run_ctxam(*arguments, status=0):
    """Run a command in this process, and return all that it printed. Test workers share the cores, so a command has
    one thread unless it asks for more."""
    from ctxam.cli.main import main

    output, code, threads = io.StringIO(), 0, torch.get_num_threads()
    with (
        mock.patch.object(sys, "argv", ["ctxam", *map(str, arguments)]),
        mock.patch("ctxam.runtime.cluster.usable_cores", return_value=1),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code
    torch.set_num_threads(threads)
    assert code == status, output.getvalue()
    return output.getvalue()


def refused(*arguments):
    return run_ctxam(*arguments, status=2)


def python(*arguments, status=0, timeout=400, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def torchrun(ranks, *arguments, **options):
    launcher = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={ranks}"
    return python(*launcher, "-m", "ctxam", *arguments, **options)


def on_ranks(count, *arguments, statuses=None, per_node=None, gpus=0, **options):
    """Like `torchrun`, without the seconds that imports take. Returns what each rank printed."""
    layout = count, per_node or count, gpus
    ends = json.loads(
        python(ROOT / "tests/forked_ranks.py", *layout, *arguments, "threads=1", **options).splitlines()[-1]
    )
    printed = [output for _, output, _ in ends]
    assert [status for status, _, _ in ends] == (statuses or [0] * count), "\n".join(printed)
    return printed


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def damaged(data, edits):
    """`data` after each (place, length, replacement)."""
    for place, length, replacement in edits:
        place %= len(data) + 1
        data = data[:place] + replacement + data[place + length :]
    return data


def edits():
    from hypothesis import strategies as st

    tokens = st.sampled_from([b"\n", b" ", b"nan", b"inf", b"-", b"1e999", b"0", b"9", b"\\", b'"', b"\xff", b"null"])
    return st.lists(
        st.tuples(st.integers(0, 10**6), st.integers(0, 12), tokens | st.binary(max_size=4)), min_size=1, max_size=3
    )


def model_of(out):
    from ctxam.inference.acoustic_model import load_model
    from ctxam.model.storage import fingerprint

    return fingerprint(load_model(out / "model"))


def going_on(run, out, start="stages/monophone/model"):
    """The command that trains from a model of `run`, on its corpus."""
    files = {"train": "train", "dev": "dev", "lexicon": "lexicon.txt", "lm": "lm.arpa"}
    corpus = (f"corpus.{key}={run / 'corpus' / name}" for key, name in files.items())
    return "train", "corpus=custom", *corpus, f"init={run / start}", f"store={run / 'features'}", f"out={out}"


def go_on(run, out, *overrides):
    return run_ctxam(*going_on(run, out), *overrides)


def topologies():
    """One to three states in a row, with any other arcs."""
    from hypothesis import strategies as st

    from ctxam.hmm.topology import Topology

    @st.composite
    def topology(draw):
        states = draw(st.integers(1, 3))
        others = draw(st.sets(st.tuples(st.integers(0, states - 1), st.integers(0, states))))
        arcs = sorted(others | {(state, state + 1) for state in range(states)})
        return Topology([[*arc, draw(st.integers(1, 4))] for arc in arcs])

    return topology()


def takes(run, count):
    """The first utterances of a demo run's test set."""
    from ctxam.corpus.layouts import read_utterances

    return read_utterances(run / "corpus/test")[:count]


@contextlib.contextmanager
def matmul_precision(precision):
    libraries = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    overall, own = torch.get_float32_matmul_precision(), [library.fp32_precision for library in libraries]
    torch.set_float32_matmul_precision(precision)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for library, before in zip(libraries, own, strict=True):
            library.fp32_precision = before


class RoundingProducts(TorchFunctionMode):
    """Rounds the float32 operands of products to bfloat16, which "medium" allows but only some CPUs do."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = function.__name__
        first = int(name in ("addmm", "addmm_", "baddbmm"))
        if (first or name in ("matmul", "__matmul__", "mm", "conv1d")) and arguments[first].dtype == torch.float32:
            operands = (operand.bfloat16().float() for operand in arguments[first : first + 2])
            arguments = (*arguments[:first], *operands, *arguments[first + 2 :])
        return function(*arguments, **(keywords or {}))
