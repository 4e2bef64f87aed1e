import functools
import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctxam import CtxamError, GaussianMixtures, MaximumLikelihood
from ctxam.emissions.resizing import resize
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.tying import ANY, NO_STATE, ListTying
from ctxam.kernels.ragged import offsets_of
from ctxam.tying import ContextStatistics, CountBackOff, DecisionTrees, Phones, Remainders, Window
from ctxam.tying.agglomeration import Agglomeration
from ctxam.tying.interpolation import fit_shares, interpolate

PHONES = Phones.of(["a", "m", "n", "s"], states=2, silence_states=1)
A, M, N, S = range(3, 7)
WINDOW, POOL = Window(position=False), 5


def statistics_of(counts):
    """From {(left, centre, right): occurrences}; each state's frames lie around its left phone's number."""
    contexts, occurrences = torch.tensor([[*key, 0] for key in counts]), torch.tensor(list(counts.values())).double()
    frames = 3 * occurrences[:, None, None].repeat(1, 2, 1)
    means = contexts[:, :1, None, None].double()
    return ContextStatistics.from_sums(
        PHONES, WINDOW, contexts, occurrences, frames, frames[..., None] * means, frames[..., None] * (means**2 + 1)
    )


@functools.cache
def pattern_of(tying, left, centre, right):
    return tying.patterns[tying.matches(torch.tensor([[left, centre, right, 0]])).min(), :3].tolist()


COUNTS = {(M, A, S): 30, (M, A, N): 6, (M, A, M): 7, (S, A, N): 9, (N, A, S): 2}


def test_rare_triphones_go_to_the_remainder_with_more_occurrences():
    tying = Remainders().tie(statistics_of(COUNTS)).tying
    assert [pattern_of(tying, *key) for key in COUNTS][:4] == [[M, A, S], [ANY, A, N], [M, A, ANY], [ANY, A, N]]


def test_count_back_off_takes_the_triphone_then_the_better_biphone_then_the_phone():
    tying = CountBackOff(min_count=15, pools=False).tie(statistics_of(COUNTS)).tying
    expected = [[M, A, S], [M, A, ANY], [M, A, ANY], [ANY, A, N], [ANY, A, S], [ANY, A, ANY]]
    assert [pattern_of(tying, *key) for key in (*COUNTS, (S, A, M))] == expected


class Trained:
    """Units over one pool, with the counts of random frames under fixed state and component posteriors."""

    def __init__(self, seed, method):
        torch.manual_seed(seed)
        keys = [(left, A, right) for left in (A, M, N, S) for right in (A, M, N, S) if torch.rand(()) < 0.8]
        self.counts = {key: int(torch.randint(1, 25, ())) for key in keys}
        self.tying = method.tie(statistics_of(self.counts)).tying
        emissions = self.tying.num_emissions
        offsets, densities = offsets_of(torch.full((emissions,), POOL)), torch.arange(POOL).repeat(emissions)
        self.scorer = GaussianMixtures(
            torch.randn(POOL, 2), torch.zeros(POOL, 2), torch.randn(emissions * POOL), offsets, densities
        )
        self.components, self.moves = torch.zeros(emissions, POOL).double(), torch.zeros(emissions, 3).double()
        self.frames = {}
        for (key, count), state in itertools.product(self.counts.items(), (0, 1)):
            self.frames[key, state] = (
                torch.randn(count + int(torch.randint(count, 3 * count, ())), POOL).double().softmax(1)
            )
            emission = self.emission(self.tying, key, state)
            self.components[emission] += self.frames[key, state].sum(0)
            self.moves[emission, :2] += torch.tensor([len(self.frames[key, state]) - count, count])
        hmms = HMMs.initial(self.tying, torch.tensor([[0, A, 0, 0]]))
        self.agglomeration = Agglomeration.of(hmms, self.scorer, self.components.flatten(), self.moves)

    @staticmethod
    def emission(tying, key, state):
        return tying(torch.tensor([[*key, 0]]))[0, state]

    def check(self, back_off, key, state, members):
        """The model of `key` must be the one estimated straight from the frames of `members`."""
        frames, emission = (
            torch.cat([self.frames[member, state] for member in members]),
            self.emission(back_off.hmms.tying, key, state),
        )
        scorer, leaving = back_off.weigh(self.scorer), sum(self.counts[member] for member in members) / len(frames)
        torch.testing.assert_close(scorer.mixtures().log_weights.view(-1, POOL)[emission].exp(), frames.mean(0).float())
        assert back_off.hmms.log_transitions[emission].exp().tolist() == pytest.approx(
            [1 - leaving, leaving, 0], abs=1e-5
        )
        assert torch.equal(scorer.means, self.scorer.means)
        assert torch.equal(scorer.log_spreads, self.scorer.log_spreads)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1, 12, 30, 60, math.inf]), st.booleans())
def test_agglomerated_units_equal_those_estimated_directly(tmp_path, seed, threshold, classes):
    data = Trained(seed, Remainders())
    (tmp_path / "classes").write_text("m n\nn s a\n")
    back_off = data.agglomeration(threshold, str(tmp_path / "classes") if classes else None)
    everything = set(range(-1, len(PHONES)))
    sets = [{phone} for phone in (A, M, N, S)] + [{M, N}, {N, S, A}] * classes + [everything]
    for left, right in itertools.product((A, M, N, S), repeat=2):
        options = []
        for lefts, rights in itertools.product(sets, repeat=2):
            members = [
                key for key in data.counts if (unit := pattern_of(data.tying, *key))[0] in lefts and unit[2] in rights
            ]
            count = sum(map(data.counts.get, members))
            if left in lefts and right in rights and (count >= threshold or lefts == rights == everything):
                options.append((len(lefts) * len(rights), -count, members))
        best, *others = sorted(options)
        if not others or others[0][:2] != best[:2]:
            data.check(back_off, (left, A, right), 1, best[2])


def test_a_leaf_takes_the_deepest_node_with_enough_frames():
    data = Trained(0, DecisionTrees(leaves=99, min_leaf_frames=1, min_gain=1))
    by_left = {left: [key for key in data.counts if key[0] == left] for left in (A, M, N, S)}
    frames = {left: sum(len(data.frames[key, 0]) for key in keys) for left, keys in by_left.items()}
    poorest = min(frames, key=frames.get)
    fine, between, coarse = (data.agglomeration(threshold) for threshold in (0, frames[poorest] + 1, math.inf))
    for left, keys in by_left.items():
        data.check(fine, keys[0], 0, keys)
        data.check(coarse, keys[0], 0, list(data.counts))
        sibling = {A: M, M: A, N: S, S: N}[left]  # the means rise with the left phone's number
        data.check(between, keys[0], 0, keys + by_left[sibling] * (left == poorest))
    with pytest.raises(CtxamError, match="no hierarchy"):
        data.agglomeration(10, "arpabet")


def test_members_may_differ_in_states_and_transitions():
    monophones = ListTying.monophones(PHONES, torch.device("cpu"))
    first = monophones.num_emissions
    patterns, emissions = (
        torch.tensor([[M, A, S, 0], [M, A, N, 0]]),
        torch.tensor([[first, first + 1], [first + 2, NO_STATE]]),
    )
    tying = ListTying(
        PHONES, WINDOW, torch.cat([patterns, monophones.patterns]), torch.cat([emissions, monophones.emissions])
    )
    scorer, moves = (
        GaussianMixtures.single(torch.randn(first + 3, 1), torch.ones(first + 3, 1)),
        torch.zeros(first + 3, 3),
    )
    moves[first:] = torch.tensor([[4.0, 6, 0], [2, 6, 0], [7, 3, 0]])
    back_off = Agglomeration.of(HMMs.initial(tying, patterns), scorer, moves.sum(1).double(), moves.double())(8)
    union = back_off.hmms.tying.lookup("m", "a", "a")
    # The one-state member leaves by skipping the second state, which only the other member has.
    torch.testing.assert_close(
        back_off.hmms.log_transitions[union].exp(), torch.tensor([[0.55, 0.3, 0.15], [0.25, 0.75, 0]])
    )
    assert back_off.weights.offsets.diff()[union].tolist() == [2, 1]


def test_smoothing_adds_frames_of_the_whole_phone():
    data = Trained(1, Remainders(min_count=1))
    key, back_off = next(iter(data.counts)), data.agglomeration(1, prior_frames=7)
    whole = torch.cat([data.frames[other, 0] for other in data.counts]).mean(0)
    found = back_off.weights.values.view(-1, POOL)[data.emission(back_off.hmms.tying, key, 0)]
    torch.testing.assert_close(found, data.frames[key, 0].sum(0) + 7 * whole, atol=1e-4, rtol=0)


def test_em_recovers_planted_shares():
    levels = torch.tensor([[0.9, 0.05, 0.05], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]).double().T
    planted = torch.tensor([[0.6, 0.3, 0.1], [0.2, 0.2, 0.6]]).double()
    found = fit_shares(levels.repeat(2, 1), 1000 * (planted @ levels.T).flatten(), torch.arange(6) // 3, 2)
    torch.testing.assert_close(found, planted, atol=0.005, rtol=0)


@pytest.mark.parametrize("specific", [False, True])
def test_deleted_interpolation_trusts_triphones_only_if_held_out_data_does(specific):
    data = Trained(2, Remainders())
    own = (4 * torch.randn(1, data.tying.num_emissions, POOL)).softmax(2) if specific else torch.ones(1, 1, POOL) / POOL
    blocks = torch.poisson(data.components.sum(1)[:, None] * own.expand(4, -1, -1) / 4).flatten(1)
    back_off, shares = interpolate(data.agglomeration, blocks)
    assert shares[3:5, 0].min() > 0.8 if specific else shares[3:5, 0].max() < 0.4
    key = max(data.counts, key=data.counts.get)
    totals = blocks.sum(0).view(-1, POOL)
    sides = [[other for other in data.counts if pattern_of(data.tying, *other)[side] == key[side]] for side in (0, 2)]
    levels = [key], max(sides, key=lambda members: sum(map(data.counts.get, members))), data.counts
    sums = [
        totals[torch.stack([data.emission(data.tying, other, 0) for other in level]).unique()].sum(0)
        for level in levels
    ]
    expected = shares[4] @ torch.stack([row / row.sum() for row in sums])
    emission = data.emission(back_off.hmms.tying, key, 0)
    torch.testing.assert_close(
        back_off.weights.at(emission.repeat(POOL), torch.arange(POOL)), expected, atol=2e-4, rtol=0
    )


def test_a_shared_density_splits_for_all_its_users_and_idle_weights_go():
    shared = GaussianMixtures(
        torch.tensor([[0.0], [5]]),
        torch.zeros(2, 1),
        torch.zeros(4),
        torch.tensor([0, 2, 4]),
        torch.tensor([0, 1, 0, 1]),
    )
    statistics = shared.accumulate(
        torch.tensor([[0.0], [0], [5]]).repeat(50, 1), torch.tensor([[1.0, 0], [0, 1], [0, 1]]).repeat(50, 1)
    )
    MaximumLikelihood().update(shared, statistics)
    found = resize(shared, statistics.counts, torch.tensor([3]), 10, torch.Generator()).mixtures()
    assert (found.offsets.tolist(), found.densities.tolist()) == ([0, 2, 5], [0, 1, 0, 1, 2])
    assert found.log_weights.exp().tolist() == pytest.approx([0.5, 0.5, 0.25, 0.25, 0.5], abs=1e-4)
