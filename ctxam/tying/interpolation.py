"""Deleted interpolation of triphone, biphone and monophone mixture weights over a shared pool of densities.

A triphone's own mixture weights always fit its training data best, so that data cannot show how reliable the weights
are. Each block of the data is therefore held out in turn, and EM finds the interpolation weights that best predict the
held-out block from the other blocks. Triphones of similar frequency form a bucket, and share their interpolation
weights (Jelinek and Mercer, 1980).
"""

import math

import torch
from torch import Tensor

from ctxam.hmm.tying import ANY, NO_STATE, ListTying
from ctxam.kernels.ragged import max_by, rows_of, sum_by
from ctxam.runtime.errors import CtxamError
from ctxam.tying.agglomeration import MIN_BORROWED, TRACE, Agglomeration, BackOff, add_unions
from ctxam.tying.hierarchy import unit_unions
from ctxam.tying.sparse import SparseRows

LEVELS = 3  # triphone, biphone, monophone
BUCKETS = 12  # triphones are grouped by log2 of their count; bucket 0 is for contexts with no triphone
EM_STEPS = 40


def fit_shares(probabilities: Tensor, counts: Tensor, buckets: Tensor, size: int) -> Tensor:
    """Estimate by EM the weights [size, L] with which each of `size` buckets interpolates L models.

    The L models use different amounts of context, such as triphone, biphone and monophone. A bucket is a group of
    triphones of similar frequency.

    The weights maximise Σ counts · log(weights[bucket] · probabilities), summed over N held-out events. `probabilities`
    [N, L] is each event's probability under each model, `counts` [N] is its count, and `buckets` [N] is its bucket.
    """
    shares = probabilities.new_full((size, probabilities.shape[1]), 1 / probabilities.shape[1])
    for _ in range(EM_STEPS):
        joint = shares[buckets] * probabilities
        sums = sum_by(joint * (counts / joint.sum(1).clamp(min=1e-300))[:, None], buckets, size) + TRACE
        shares = sums / sums.sum(1, keepdim=True)
    return shares


@torch.no_grad()
def interpolate(counts: Agglomeration, blocks: Tensor) -> tuple[BackOff, Tensor]:
    """Interpolate triphone, biphone and monophone mixture weights by deleted interpolation.

    `counts` holds the trained model's tying and counts. `blocks` [blocks, K] holds the occupancy of each of the K
    mixture components in each block of the training data. Returns the model, and the three interpolation weights for
    each bucket of triphone frequency, shape [BUCKETS, 3].
    """
    trained = counts.trained
    if not isinstance(trained, ListTying):
        raise CtxamError(
            "Deleted interpolation needs triphones and biphones with their own states. Run it after the units stage."
        )
    final = counts.unions(0)
    occurrences = counts.occurrences()
    width = trained.emissions.shape[1]
    levels = unit_unions(trained, occurrences, 0, [], triphones=False), counts.unions(math.inf)
    specific = (trained.patterns != ANY).all(1)
    bucket_of = torch.where(specific, occurrences.clamp(min=2).log2().long().clamp(max=BUCKETS - 1), 0)

    def stacked(values: Tensor) -> SparseRows:
        """Turn the component counts `values` [K] into mixture weights, with one sparse row for each state.

        The rows of the trained units (the HMMs that the counts were gathered for) come first, then the rows of the
        biphones, and then the rows of the monophones.
        """
        own = counts.rows._replace(values=values)
        bi, mono = (own.combine(level.new, level.old, level.tying.num_emissions) for level in levels)
        return own.ordered().then(bi).then(mono).normalised()

    def rows_for(contexts: Tensor) -> tuple[Tensor, Tensor]:
        """Find the rows of mixture weights to interpolate for N `contexts`, and each context's frequency bucket [N].

        The rows are indices into the result of `stacked`, with shape [N, states, 3]. The last axis holds the row of the
        context's trained unit, of its biphone and of its monophone.
        """
        pattern = trained.matches(contexts).amin(1)
        bases = trained.num_emissions, trained.num_emissions + levels[0].tying.num_emissions
        tables = [
            trained.emissions[pattern],
            *(level.tying(contexts) + base for level, base in zip(levels, bases, strict=True)),
        ]
        return torch.stack(tables, dim=2), bucket_of[pattern]

    # To look up a unit such as `l-c+?`, the unspecified neighbour is set to the boundary symbol, which no more specific
    # unit matches.
    tables, _ = rows_for(trained.patterns.clamp(min=0))
    pattern, state = (trained.emissions != NO_STATE).nonzero(as_tuple=True)
    of_emissions = max_by(pattern * width + state, trained.emissions[pattern, state], trained.num_emissions)
    place = of_emissions[rows_of(counts.offsets)]
    cells = tables.flatten(0, 1)[place]
    buckets = bucket_of[place // width]
    held = []
    for block in blocks:
        seen = block > 0.01
        others = stacked(blocks.sum(0) - block)
        values = torch.stack([others.at(cells[seen, level], counts.densities[seen]) for level in range(LEVELS)], dim=1)
        values[:, 0] *= buckets[seen] > 0
        held.append((values, block[seen], buckets[seen]))
    probabilities, weights, groups = map(torch.cat, zip(*held, strict=True))
    shares = fit_shares(probabilities, weights, groups, BUCKETS)
    shares[0, 0] = 0
    # For each emission of the final model, one representative context selects the three rows to interpolate.
    phones = torch.arange(len(trained.phones), device=blocks.device)
    contexts = torch.cartesian_prod(phones, phones[1:], phones, phones[:1])
    tables, buckets = rows_for(trained.window.apply(contexts))
    emissions = final.tying(contexts)
    real = (emissions != NO_STATE).flatten().nonzero()[:, 0]
    count = final.tying.num_emissions
    chosen = max_by(real + 1, emissions.flatten()[real], count) - 1
    reached = (chosen >= 0).nonzero()[:, 0]
    everything = stacked(blocks.sum(0) + TRACE * counts.rows.normalised().values)
    mixing = shares[buckets[chosen[reached] // width]]
    mixed = everything.combine(
        reached.repeat_interleave(LEVELS), tables.flatten(0, 1)[chosen[reached]].flatten(), count, mixing.flatten()
    )
    # A tiny share of the uninterpolated weights fills the rows that no context reaches, and keeps every density in use.
    plain = counts.rows.combine(final.new, final.old, count).normalised()
    each = torch.arange(count, device=blocks.device)
    mixed = mixed.only(mixed.values >= MIN_BORROWED).then(plain._replace(values=TRACE * plain.values))
    summed = mixed.combine(each.repeat(2), torch.cat([each, each + count]), count)
    return BackOff(add_unions(final, counts.moves.double()), summed), shares
