"""Checks that compare a back end with the torch reference on random problems, to validate it on new hardware.

The reference runs in float64, so no setting of the user's, such as TF32, can change what counts as right.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ctxam.kernels.backend import EXIT, Backend, MixtureStatistics, Occupancies, Posteriors, Scores, TreeNodes
from ctxam.kernels.band import Band, FrameSegments
from ctxam.kernels.denominator import Denominator
from ctxam.kernels.graphs import Graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.ragged import offsets_of, rows_of, sum_by
from ctxam.kernels.reference import TorchBackend
from ctxam.runtime.errors import one_line

Run = Callable[[Backend], list[Tensor]]
TOLERANCE = 1e-3
SCORING_TOLERANCE = 2e-5  # tight enough that a matrix product in plain TF32 fails
RESIDUAL = 1e-9  # results below this are residuals that should be zero, so their error is taken as absolute


@dataclass(frozen=True)
class Sizes:
    """The dimensions of the random problem on which a back end is compared with the reference.

    The defaults are small, but span several of a GPU kernel's blocks, to expose stride or barrier bugs.
    """

    utterances: int = 2
    frames: int = 12  # in an utterance, on average
    states: int = 600  # in a graph
    mixtures: int = 40
    components: int = 8  # in a mixture, on average
    dimension: int = 40


SMALL = Sizes()


class Problem:
    """A generator of reproducible random inputs on `device`. Their values are the same in every `dtype`."""

    def __init__(self, sizes: Sizes, device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        self.sizes = sizes
        self.device = device
        self.dtype = dtype
        self.generator = torch.Generator().manual_seed(0)
        self.count = partial(torch.arange, device=device)
        self.offsets = offsets_of(sizes.frames + (self.count(sizes.utterances) % 2 * 2 - 1) * (sizes.frames // 3))
        self.frames = int(self.offsets[-1])

    def noise(self, *shape: int) -> Tensor:
        """Return standard normal values of the given `shape`."""
        values = torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu")
        return values.to(self.device, self.dtype)

    def integers(self, end: int, *shape: int) -> Tensor:
        """Return random integers from 0 to `end` − 1, of the given `shape`."""
        return torch.randint(end, shape, generator=self.generator, device="cpu").to(self.device)

    def features(self) -> Tensor:
        """Return random features for all the utterances, shape [N, D]."""
        return self.noise(self.frames, self.sizes.dimension)

    def mixtures(self, laplacian: bool = False, shared: bool = False) -> Mixtures:
        """Return random mixtures of unequal sizes. With `shared`, about four components use each density."""
        offsets = offsets_of(1 + self.integers(2 * self.sizes.components - 1, self.sizes.mixtures))
        components = int(offsets[-1])
        count = components // 4 if shared else components
        spreads = (self.noise(1 if laplacian else count, self.sizes.dimension).abs() + 0.5).expand(count, -1)
        means = self.noise(count, self.sizes.dimension)
        return Mixtures(means, spreads, offsets, self.count(components) % count, self.noise(components), laplacian)

    def occupancies(self) -> Occupancies:
        """Return random occupancies.

        Half of the weighted frames are given to only seven emissions, so that a GPU kernel needs several blocks to sum
        the frames of each of those seven.
        """
        entries = self.count(self.frames + 1000)
        emissions = torch.where(entries % 2 == 0, entries % 7, self.integers(self.sizes.mixtures, len(entries)))
        return Occupancies(entries % self.frames, emissions, self.noise(len(entries)).abs())

    def graphs(self, emissions: int) -> Graphs:
        """Return random graphs. Each state has a self-loop, an arc to the next state, and up to two longer jumps."""
        size = self.sizes.states
        states = self.count(self.sizes.utterances * size)
        arc_offsets = offsets_of(2 + self.integers(3, len(states)))
        sources = rows_of(arc_offsets)
        places = self.count(len(sources)) - arc_offsets[sources]
        jumps = torch.where(places < 2, places, places * (size // 4) + self.integers(size // 4, len(sources)))
        targets = sources - sources % size + (sources + jumps) % size
        ends = self.noise(len(states)), self.noise(len(states))
        state_offsets = self.count(self.sizes.utterances + 1) * size
        return Graphs(state_offsets, states % emissions, *ends, arc_offsets, targets, self.noise(len(sources)))


def _scoring(problem: Problem, laplacian: bool) -> Run:
    features = problem.features()
    models = [problem.mixtures(laplacian, shared) for shared in (False, True)]
    return lambda backend: [backend.score(mixtures, features) for mixtures in models]


def _component_posteriors(problem: Problem, laplacian: bool) -> Run:
    mixtures, features, entries = problem.mixtures(laplacian), problem.features(), problem.occupancies()
    return lambda backend: [
        backend.score_entries(mixtures, features, entries.frames, entries.emissions),
        backend.responsibilities(mixtures, features, entries),
    ]


def _statistics(problem: Problem, laplacian: bool) -> Run:
    mixtures, features, entries = problem.mixtures(laplacian, shared=True), problem.features(), problem.occupancies()

    def run(backend: Backend) -> list[Tensor]:
        sums = MixtureStatistics.zeros(mixtures)
        backend.accumulate(mixtures, features, entries, sums)
        return list(sums.tensors())

    return run


def _path_evidence(path: Posteriors, graphs: Graphs, offsets: Tensor, frame_scores: Tensor) -> list[Tensor]:
    """Summarise a Viterbi `path` by values that do not depend on how ties between equally good paths were broken.

    The first value is each utterance's total score. The other two should be zero. The second is the score recomputed
    from the path's graph weights and its emission scores `frame_scores`, minus that total, divided by the number of
    frames. The third is how often each state is entered according to the arc counts and the path's start, minus the
    number of frames that the path spends in that state.
    """
    states = len(graphs.emissions)
    firsts, lasts = path.states[offsets[:-1]], path.states[offsets[1:] - 1]
    arcs = sum_by(path.arc_counts * graphs.log_weights, rows_of(graphs.state_offsets)[graphs.sources], len(graphs))
    emitted = sum_by(frame_scores.double(), rows_of(offsets), len(graphs))
    summed = arcs + emitted + graphs.log_initial[firsts] + graphs.log_final[lasts]
    arrivals = sum_by(path.arc_counts, graphs.targets, states) + firsts.bincount(minlength=states)
    return [path.totals, (summed - path.totals) / offsets.diff(), arrivals - path.states.bincount(minlength=states)]


def _viterbi(problem: Problem, with_mixtures: bool) -> Run:
    emissions = problem.sizes.mixtures if with_mixtures else problem.sizes.states
    graphs = problem.graphs(emissions)
    scores = Scores(problem.features(), problem.mixtures()) if with_mixtures else None
    scores = scores or Scores(problem.noise(problem.frames, emissions))

    def run(backend: Backend) -> list[Tensor]:
        path = backend.search(scores, problem.offsets, graphs, True, math.inf)
        on_path = TorchBackend().evaluate_entries(scores, path.frames, graphs.emissions[path.states])
        return _path_evidence(path, graphs, problem.offsets, on_path)

    return run


def _viterbi_in_a_band(problem: Problem) -> Run:
    size = problem.sizes.states
    graphs, values = problem.graphs(size), problem.noise(problem.frames, size)
    segments = FrameSegments.of(problem.offsets, min(64, problem.sizes.frames // 3))
    lows = segments.utterances * size + problem.integers(size // 3, len(segments.starts))
    band = Band(segments, lows, lows + size // 2)
    states = rows_of(problem.offsets)[:, None] * size + problem.count(size)
    masked = values.masked_fill(~band.holds(problem.count(problem.frames)[:, None], states), -math.inf)

    def run(backend: Backend) -> list[Tensor]:
        path = backend.search_band(Scores(values if backend.uses_bands else masked), problem.offsets, graphs, band)
        return _path_evidence(path, graphs, problem.offsets, masked[path.frames, graphs.emissions[path.states]])

    return run


def _forward_backward(problem: Problem) -> Run:
    graphs, values = problem.graphs(problem.sizes.states), 4 * problem.noise(problem.frames, problem.sizes.states)

    def run(backend: Backend) -> list[Tensor]:
        found = backend.search(Scores(values), problem.offsets, graphs, False, math.inf)
        by_state = sum_by(found.weights, found.states, len(graphs.emissions))
        return [found.totals, by_state, sum_by(found.weights, found.frames, problem.frames), found.arc_counts]

    return run


def _loss(problem: Problem) -> Run:
    emissions = problem.sizes.states // 2
    graphs, values = problem.graphs(emissions), problem.noise(problem.frames, emissions)
    return lambda backend: list(backend.forward_backward(values, problem.offsets, graphs, math.inf))


def _denominator(problem: Problem) -> Run:
    """Return a function that runs a back end's LF-MMI denominator on a random graph and random likelihoods.

    A few states have very many arcs, as in an n-gram, and the batch is larger than one block of the GPU kernel.
    """
    states, emissions = problem.sizes.states, problem.sizes.mixtures
    sources, targets = (problem.integers(states - 1, 2, 8 * states).prod(0) // states for _ in range(2))
    graph = Denominator.of(
        sources, 1 + targets, problem.noise(len(sources)).sigmoid(), problem.integers(emissions, states, 2), emissions,
        problem.noise(states).softmax(0), problem.noise(states).sigmoid(),
    )  # fmt: skip
    batch, frames = max(33, problem.sizes.utterances), max(3, problem.sizes.frames // 2)
    likelihoods, lengths = (3 * problem.noise(batch, frames, emissions)).sigmoid(), frames - problem.count(batch) % 3
    return lambda backend: list(backend.denominator(graph, likelihoods, lengths, 0.1, False))


def _look_ahead(problem: Problem) -> Run:
    """Return a function that runs a back end's acoustic look-ahead on a random loop of phone states.

    The number of phone states is the problem's feature dimension, because random features serve as their scores. A
    state's successors may be missing, or may be any other states, so that the GPU kernel has to read values that other
    warps hold.
    """
    states = problem.sizes.dimension
    places, successors = problem.count(states) % 3, problem.integers(states + 9, states, 2) - 9
    successors[places == 2, 0] = EXIT
    tops = problem.features()
    return lambda backend: [backend.look_ahead(tops, problem.offsets, places.int(), successors.int(), 3.0)]


def _trees(problem: Problem) -> Run:
    nodes = problem.count(31)
    trees = TreeNodes(torch.where(nodes < 15, nodes % 3, -1), 2 * nodes + 1, nodes[:3], problem.noise(3, 7) > 0)
    starts, attributes = problem.integers(9, problem.frames + 300), problem.integers(7, problem.frames + 300, 3)
    return lambda backend: [backend.descend(trees, starts, attributes)]


def _transform_statistics(problem: Problem) -> Run:
    offsets = 3 * problem.offsets
    vectors = problem.noise(3 * problem.frames, problem.sizes.dimension + 1)
    weights = problem.noise(len(vectors), min(problem.sizes.dimension, problem.sizes.frames // 3)).abs()
    return lambda backend: list(backend.row_statistics(weights, weights - 1, vectors, offsets))


def _transforms(problem: Problem) -> Run:
    shape = problem.sizes.utterances, problem.sizes.dimension, problem.sizes.dimension + 1
    roots = problem.noise(*shape, 2 * shape[2]).double()
    inverses = (roots @ roots.mT / roots.shape[3]).contiguous()
    optima = torch.eye(*shape[1:], device=problem.device) + problem.noise(*shape).double() / shape[2]
    counts = problem.noise(shape[0]).abs().double() + 1
    return lambda backend: [backend.maximise_rows(counts, inverses, optima, 2)]


# Each check prepares its inputs, and returns the function that runs a back end on them.
CHECKS: dict[str, Callable[[Problem], Run]] = {
    "scoring": partial(_scoring, laplacian=False),
    "Laplacian scoring": partial(_scoring, laplacian=True),
    "component posteriors": partial(_component_posteriors, laplacian=False),
    "Laplacian component posteriors": partial(_component_posteriors, laplacian=True),
    "statistics": partial(_statistics, laplacian=False),
    "Laplacian statistics": partial(_statistics, laplacian=True),
    "Viterbi": partial(_viterbi, with_mixtures=False),
    "Viterbi with scoring": partial(_viterbi, with_mixtures=True),
    "Viterbi in a band": _viterbi_in_a_band,
    "forward-backward": _forward_backward,
    "loss": _loss,
    "denominator": _denominator,
    "look-ahead": _look_ahead,
    "trees": _trees,
    "transform statistics": _transform_statistics,
    "transforms": _transforms,
}


def relative_error(actual: Tensor, expected: Tensor) -> float:
    """Return the largest relative error of any element of `actual`. NaN counts as an infinite error.

    Each absolute error is divided by the magnitude of its element of `expected` plus the mean magnitude of `expected`.
    If that mean is almost zero, 1 is added instead.
    """
    actual, expected = actual.double(), expected.double()
    magnitude = expected.abs().mean()
    scale = expected.abs() + torch.where(magnitude > RESIDUAL, magnitude, 1)
    return float(((actual - expected).abs() / scale).nan_to_num(math.inf).max())


def check_error(check: str, backend: Backend, device: torch.device, sizes: Sizes = SMALL) -> float:
    """Run the check named `check` on `backend` and on the reference, and return the largest `relative_error`.

    `check` is a key of `CHECKS`.
    """
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        actual = CHECKS[check](Problem(sizes, device))(backend)
        expected = CHECKS[check](Problem(sizes, device, torch.float64))(TorchBackend())
        return max(relative_error(*pair) for pair in zip(actual, expected, strict=True))


def tolerance(check: str) -> float:
    """Return the largest `check_error` that passes the `check`."""
    return SCORING_TOLERANCE if check in ("scoring", "Laplacian scoring") else TOLERANCE


def fault(check: str, backend: Backend, device: torch.device, sizes: Sizes = SMALL) -> str | None:
    """Return why `backend` fails the `check` on `device`, or None if it passes."""
    try:
        error = check_error(check, backend, device, sizes)
    except torch.OutOfMemoryError:  # running out of memory is not a fault of the kernel
        raise
    except Exception as failure:  # a compiler or a driver can fail in any way
        return one_line(failure)
    return None if error <= tolerance(check) else f"the results differ from the reference's by {error:.1e} (relative)"
