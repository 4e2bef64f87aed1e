import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctxam
from ctxam.kernels.backend import Scores
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.select import select_backend
from ctxam.kernels.terms import Terms


def random_problem(seed, batch, frames, states, holes=0.3, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        values = 3 * torch.randn(shape, generator=generator, dtype=dtype)
        return values.masked_fill(torch.rand(shape, generator=generator) < holes, -math.inf)

    scores = 3 * torch.randn(batch, frames, states, generator=generator, dtype=dtype)
    lengths = torch.randint(1, frames + 1, (batch,), generator=generator)
    return scores, draw(batch, states), draw(batch, states, states), draw(batch, states), lengths


def enumerate_paths(scores, initial, transitions, final):
    paths = torch.tensor(list(itertools.product(range(len(initial)), repeat=len(scores))))
    emitted = scores[torch.arange(len(scores)), paths].sum(1)
    return paths, initial[paths[:, 0]] + emitted + transitions[paths[:, :-1], paths[:, 1:]].sum(1) + final[paths[:, -1]]


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), frames=st.integers(1, 5), states=st.integers(1, 4), best=st.booleans())
def test_totals_and_all_gradients_match_enumeration(target, seed, frames, states, best):
    backend, device = target
    *tensors, lengths = random_problem(seed, 3, frames, states)
    ours = [tensor.clone().to(device).requires_grad_() for tensor in tensors]
    theirs = [tensor.double().requires_grad_() for tensor in tensors]
    inputs, upstream = (ours[0], ctxam.Graphs.from_matrices(*ours[1:]), lengths), torch.tensor([1.0, -2.0, 0.5])
    path, total = (
        ctxam.viterbi(*inputs, backend=backend) if best else (None, ctxam.forward_backward(*inputs, backend=backend))
    )
    total.backward(upstream.to(device))
    for row, length in enumerate(lengths.tolist()):
        paths, weights = enumerate_paths(theirs[0][row, :length], *(tensor[row] for tensor in theirs[1:]))
        expected = weights.max() if best else weights.logsumexp(0)
        assert total[row].item() == pytest.approx(expected.item(), abs=1e-4)
        if expected > -math.inf:
            (expected * upstream[row]).backward()
        if best:
            states_taken = paths[weights.argmax()].tolist() if expected > -math.inf else []
            assert path[row].tolist() == states_taken + [-1] * (frames - len(states_taken))
    for mine, reference in zip(ours, theirs, strict=True):
        expected = torch.zeros_like(reference) if reference.grad is None else reference.grad
        torch.testing.assert_close(mine.grad.cpu().double(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_matches_hmmlearn(target):
    from hmmlearn.hmm import GMMHMM

    backend, device = target
    random, peer = np.random.default_rng(0), GMMHMM(5, 3, covariance_type="diag", random_state=0)
    peer.startprob_, peer.transmat_ = random.dirichlet(np.ones(5)), random.dirichlet(np.ones(5), 5)
    peer.weights_, peer.means_ = random.dirichlet(np.ones(3), 5), random.normal(size=(5, 3, 4))
    peer.covars_ = random.uniform(0.5, 2, (5, 3, 4))
    features, _ = peer.sample(70)

    def tensor(array):
        return torch.tensor(array, dtype=torch.float32, device=device)

    gmm = ctxam.GaussianMixtures.from_parameters(tensor(peer.weights_), tensor(peer.means_), tensor(peer.covars_))
    graphs = ctxam.Graphs.from_matrices(tensor(peer.startprob_).log()[None], tensor(peer.transmat_).log()[None])
    scores = gmm(tensor(features)[None], backend=backend)
    total = ctxam.forward_backward(scores, graphs, backend=backend)
    path, best = ctxam.viterbi(scores, graphs, backend=backend)
    assert total.item() == pytest.approx(peer.score(features), rel=1e-5)
    np.testing.assert_allclose(torch.autograd.grad(total, scores)[0][0].cpu(), peer.predict_proba(features), atol=1e-4)
    assert best.item() == pytest.approx(peer.decode(features)[0], rel=1e-5)
    assert path[0].tolist() == peer.decode(features)[1].tolist()


def test_an_utterance_does_not_depend_on_its_batch_or_its_padding(target):
    backend, device = target
    *tensors, lengths = random_problem(1, 4, 20, 6)
    scores, *weights = (tensor.to(device) for tensor in tensors)
    scores[torch.arange(20) >= lengths[:, None]] = math.nan
    scores.requires_grad_()
    together = ctxam.forward_backward(scores, ctxam.Graphs.from_matrices(*weights), lengths, backend=backend)
    (posteriors,) = torch.autograd.grad(together.sum(), scores)
    assert together.isfinite().any()
    for row, length in enumerate(lengths.tolist()):
        graphs = ctxam.Graphs.from_matrices(*(weight[row, None] for weight in weights))
        alone = ctxam.forward_backward(scores[row, None, :length], graphs, backend=backend)
        torch.testing.assert_close(alone[0], together[row])
        torch.testing.assert_close(torch.autograd.grad(alone, scores)[0][row], posteriors[row])


@pytest.mark.parametrize("best", [False, True])
def test_scoring_inside_the_search_equals_scoring_before_it(target, best):
    backend, device = select_backend(*target), target[1]
    _, *weights, _ = random_problem(2, 3, 1, 7, holes=0.1)
    torch.manual_seed(0)
    gmm = ctxam.GaussianMixtures.from_parameters(torch.rand(7, 5), torch.randn(7, 5, 3), torch.rand(7, 5, 3) + 0.2).to(
        device
    )
    features, offsets = torch.randn(53, 3).to(device), torch.tensor([0, 17, 17, 53], device=device)
    graphs = ctxam.Graphs.from_matrices(*weights).to(device)
    lazy = backend.search(gmm.export(features, offsets), offsets, graphs, best, math.inf)
    dense = select_backend("torch", device).search(Scores(gmm(features).detach()), offsets, graphs, best, math.inf)
    assert lazy.totals.isfinite().tolist() == [True, False, True]
    torch.testing.assert_close(lazy.totals, dense.totals, rtol=1e-5, atol=1e-4)
    torch.testing.assert_close(lazy.arc_counts, dense.arc_counts, rtol=1e-3, atol=1e-4)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), shared=st.booleans(), summed=st.booleans(), best=st.booleans())
def test_states_that_enter_the_beam_at_any_frame_get_that_frames_scores(seed, shared, summed, best):
    torch.manual_seed(seed)
    densities = torch.randint(10, (24,)) if shared else torch.arange(24)
    densities = densities.unique(return_inverse=True)[1]
    means = torch.randn(int(densities.max()) + 1, 3)
    mixtures = Mixtures(means, torch.rand_like(means) + 0.2, torch.arange(0, 25, 2), densities, torch.rand(24).log())
    terms = Terms(torch.arange(0, 25, 2), torch.randint(12, (24,)), torch.rand(24)) if summed else None
    scores, offsets = Scores(torch.randn(150, 3), mixtures, terms), torch.tensor([0, 61, 150])
    ring = (torch.eye(12) + torch.eye(12).roll(1, 1)).log().expand(2, 12, 12)
    graphs = ctxam.Graphs.from_matrices(torch.eye(12)[:2].log(), ring, torch.zeros(2, 12))
    cpu = torch.device("cpu")
    dense = Scores(select_backend("torch", cpu).evaluate(scores))
    lazy, expected = (select_backend("numba", cpu).search(one, offsets, graphs, best, 4.0) for one in (scores, dense))
    assert expected.totals.isfinite().all()
    torch.testing.assert_close(lazy.totals, expected.totals, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.slow
def test_long_utterances_keep_their_precision(backend):
    scores, *weights, _ = random_problem(3, 1, 4000, 4, holes=0)
    scores = (scores - 80).requires_grad_()
    found = ctxam.forward_backward(scores, ctxam.Graphs.from_matrices(*weights), backend=backend)
    exact = ctxam.forward_backward(scores.double(), ctxam.Graphs.from_matrices(*weights))
    assert found.item() == pytest.approx(exact.item(), rel=1e-6)
    torch.testing.assert_close(
        torch.autograd.grad(found, scores), torch.autograd.grad(exact, scores), atol=1e-4, rtol=0
    )


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([30, 300, 3000]), stretch=st.sampled_from([1, 10, 3000]))
def test_scores_and_weights_beyond_the_range_of_probabilities_match_enumeration(seed, spread, stretch):
    scores, *weights, _ = random_problem(seed, 2, 4, 3, holes=0.45)
    scores[0, 1, seed % 3] = -math.inf
    tensors = [scores * spread / 3, *(weight * stretch for weight in weights)]
    ours = [tensor.clone().requires_grad_() for tensor in tensors]
    theirs = [tensor.double().requires_grad_() for tensor in tensors]
    total = ctxam.forward_backward(ours[0], ctxam.Graphs.from_matrices(*ours[1:]), backend="numba")
    total.sum().backward()
    for row in range(2):
        expected = enumerate_paths(*(tensor[row] for tensor in theirs))[1].logsumexp(0)
        assert total[row].item() == pytest.approx(expected.item(), rel=1e-5, abs=1e-2)
        if expected > -math.inf:
            expected.backward()
    for mine, reference in zip(ours, theirs, strict=True):
        expected = torch.zeros_like(reference) if reference.grad is None else reference.grad
        torch.testing.assert_close(mine.grad.double(), expected, atol=1e-2, rtol=0)


def test_the_only_path_counts_however_far_behind_it_falls():
    graphs = ctxam.Graphs.from_matrices(torch.zeros(1, 2), torch.eye(2).log()[None], torch.tensor([[-math.inf, 0]]))
    scores = torch.tensor([[[0.0, -2000], [0, -1], [0, -2]]], requires_grad=True)
    total = ctxam.forward_backward(scores, graphs, backend="numba")
    assert (total.item(), torch.autograd.grad(total, scores)[0].tolist()) == (-2003, [[[0, 1]] * 3])


def test_a_beam_drops_paths_and_a_retry_finds_them():
    from ctxam.search.forced import search_with_retries

    # Only the second state may end, and it is 30 behind throughout.
    graphs = ctxam.Graphs.from_matrices(
        torch.zeros(2, 2), torch.eye(2).log().repeat(2, 1, 1), torch.tensor([[-math.inf, 0]] * 2)
    )
    scores, offsets = Scores(torch.tensor([[0.0, -30], [0, 0], [0, -1], [0, 0]])), torch.tensor([0, 2, 4])
    backend = select_backend("numba", offsets.device)
    assert backend.search(scores, offsets, graphs, True, 10.0).totals.tolist() == [-math.inf, -1]
    found = search_with_retries(backend, scores, offsets, graphs, True, 10.0)
    assert (found.totals.tolist(), found.frames.tolist(), found.states.tolist()) == (
        [-30, -1],
        [0, 1, 2, 3],
        [1, 1, 3, 3],
    )


def test_token_memory_grows_when_a_beam_keeps_many_states():
    scores, *weights, _ = random_problem(4, 1, 30, 200, holes=0)
    graphs = ctxam.Graphs.from_matrices(*weights)
    torch.testing.assert_close(
        ctxam.forward_backward(scores, graphs, beam=1e4), ctxam.forward_backward(scores, graphs, backend="torch")
    )


def test_a_bucket_that_runs_out_of_memory_is_split(monkeypatch):
    from ctxam.kernels.reference import TorchBackend

    scores, *weights, lengths = random_problem(5, 5, 9, 4, holes=0)
    graphs, sweep, sizes = ctxam.Graphs.from_matrices(*weights), TorchBackend.sweep, []
    expected = ctxam.forward_backward(scores, graphs, lengths, backend="torch")

    def cramped(self, cells, *rest, **options):
        sizes.append(len(cells))
        if len(cells) > 2:
            raise torch.OutOfMemoryError
        return sweep(self, cells, *rest, **options)

    monkeypatch.setattr(TorchBackend, "sweep", cramped)
    torch.testing.assert_close(ctxam.forward_backward(scores, graphs, lengths, backend="torch"), expected)
    assert sizes[0] == 5


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 9)), max_size=20), st.integers(1, 900))
def test_buckets_cover_each_utterance_once_within_the_budget(shapes, budget):
    from ctxam.kernels.padded import plan_buckets

    lengths, sizes = [shape[0] for shape in shapes], [shape[1] for shape in shapes]
    buckets = list(plan_buckets(lengths, sizes, budget))
    assert sorted(itertools.chain(*buckets)) == [index for index, shape in enumerate(shapes) if all(shape)]
    for bucket in buckets:
        assert (
            len(bucket) == 1 or len(bucket) * max(lengths[i] for i in bucket) * max(sizes[i] for i in bucket) <= budget
        )
