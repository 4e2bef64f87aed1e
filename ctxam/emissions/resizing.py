"""Splitting and pruning densities. Budgets are per pool, which for ordinary mixtures is one emission."""

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.kernels.ragged import max_by, offsets_of, rank_within, rows_of, sum_by, take_rows

SPLIT_DEVIATIONS = 0.2


def pools_of(scorer: MixtureScorer) -> Tensor:
    """The pool of each density: [G]."""
    _, starts, ends = scorer.mixtures().pools
    return torch.repeat_interleave(ends - starts)


def share_out(occupancy: Tensor, total: int, power: float, most: Tensor) -> Tensor:
    """Share `total` densities by `occupancy` [P] to a `power`, with at least 1 and at most `most` [P] each: [P]."""
    claims, low, high = occupancy.clamp(min=1) ** power, 0.0, float(total)
    for _ in range(40):
        middle = (low + high) / 2
        too_many = (claims * middle).round().minimum(most).clamp(min=1).sum() > total
        low, high = (low, middle) if too_many else (middle, high)
    return (claims * low).round().minimum(most).clamp(min=1).long()


@torch.no_grad()
def copy_densities(scorer: MixtureScorer, copies: Tensor) -> MixtureScorer:
    """Replace each density by `copies` [G] of it, which share its weight. None removes it."""
    runs = offsets_of(copies)
    parents = rows_of(runs)
    densities, components = take_rows(runs, scorer.densities)
    mixtures = scorer.mixtures()
    return type(scorer)(
        scorer.means[parents],
        scorer.log_spreads.clone() if scorer.pooled else scorer.log_spreads[parents],
        (mixtures.log_weights - copies[scorer.densities].log())[components],
        offsets_of(sum_by(copies[scorer.densities], mixtures.owners, len(mixtures))),
        densities,
    )


@torch.no_grad()
def resize(
    scorer: MixtureScorer, counts: Tensor, wanted: Tensor, min_occupancy: float, generator: torch.Generator
) -> MixtureScorer:
    """Drop the densities with too few frames, then split each pool's heaviest once, towards `wanted` [P] densities.

    `counts` [K] are the components' occupancies. Each mixture keeps its best component, however rare.
    """
    mixtures, pools = scorer.mixtures(), pools_of(scorer)
    occupancy = sum_by(counts, scorer.densities, len(pools))
    best = rank_within(counts, mixtures.owners) == 0
    kept = (occupancy >= min_occupancy) | (max_by(best.long(), scorer.densities, len(pools)) > 0)
    room = wanted - sum_by(kept.long(), pools, len(wanted))
    split = kept & (rank_within(occupancy, pools) < room[pools]) & (occupancy >= 3 * min_occupancy)
    copies = kept.long() + split
    resized = copy_densities(scorer, copies)
    deviations = mixtures.spreads[split] if scorer.laplacian else mixtures.spreads[split].sqrt()
    # Random signs: moving every dimension the same way would try only one direction, again and again.
    signs = torch.randint(2, deviations.shape, generator=generator, device="cpu").to(deviations) * 2 - 1
    first = offsets_of(copies)[:-1][split]
    resized.means[first] += SPLIT_DEVIATIONS * deviations * signs
    resized.means[first + 1] -= SPLIT_DEVIATIONS * deviations * signs
    return resized
