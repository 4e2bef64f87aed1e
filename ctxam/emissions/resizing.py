"""Splitting and pruning the densities of mixtures.

The target number of densities is set for each pool, which is a set of mixtures that share densities. If no densities
are shared, each mixture is its own pool.
"""

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.kernels.ragged import max_by, offsets_of, rank_within, rows_of, sum_by, take_rows

SPLIT_DEVIATIONS = 0.2
MIN_SHARE = 2e-3  # a component on a shared density is dropped if it has less than this share of its mixture's frames
STARTING_COMPONENTS = 8


def allocate_densities(occupancy: Tensor, total: int, power: float, most: Tensor) -> Tensor:
    """Divide `total` densities among P pools of mixtures, in proportion to their `occupancy` [P] raised to `power`.

    A pool is a set of mixtures that share densities. Returns each pool's number of densities, shape [P]. That number is
    capped at `most` [P], but is never below 1.
    """
    claims = occupancy.clamp(min=1).cpu() ** power  # on a GPU, each bisection step would synchronise with the host
    most = most.cpu()
    low = 0.0
    high = float(total)
    for _ in range(40):
        middle = (low + high) / 2
        too_many = (claims * middle).round().minimum(most).clamp(min=1).sum() > total
        low, high = (low, middle) if too_many else (middle, high)
    return (claims * low).round().minimum(most).clamp(min=1).long().to(occupancy.device)


@torch.no_grad()
def copy_densities(scorer: MixtureScorer, copies: Tensor) -> MixtureScorer:
    """Return a scorer in which each density g is replaced by `copies[g]` copies, or is removed if that number is 0.

    The density's weight in each mixture is divided equally among its copies.
    """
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


def _without_idle_components(scorer: MixtureScorer, counts: Tensor) -> tuple[MixtureScorer, Tensor]:
    """Drop the mixture components whose `counts` [K] are a negligible share of their mixture's frames.

    Returns the pruned scorer and the counts of its components. Each mixture and each density keeps its component with
    the highest count, so that neither disappears.
    """
    owners = rows_of(scorer.offsets)
    count = scorer.num_emissions
    kept = counts > MIN_SHARE * sum_by(counts, owners, count)[owners]
    kept |= (rank_within(counts, owners) == 0) | (rank_within(counts, scorer.densities) == 0)
    rows = {"offsets": offsets_of(sum_by(kept.long(), owners, count)), "densities": scorer.densities[kept]}
    return scorer.replace(logits=scorer.logits[kept], **rows), counts[kept]


@torch.no_grad()
def mixtures_sharing(pool: MixtureScorer, means: Tensor, allowed: Tensor) -> MixtureScorer:
    """Build E new mixtures that share the G densities of `pool`, a scorer whose emissions each have one density.

    New mixture e takes the few densities under which row e of `means` [E, D] is most likely. The mask `allowed` [E, G]
    says which densities each mixture may take.
    """
    scores = pool(means.float()).masked_fill(~allowed, -torch.inf)
    chosen = scores >= scores.topk(min(STARTING_COMPONENTS, scores.shape[1])).values[:, -1:]
    chosen &= allowed
    used, densities = chosen.nonzero()[:, 1].unique(return_inverse=True)
    # The initial weights are floored, so that EM can still change them.
    logits = scores.softmax(1)[chosen].clamp(min=0.05).log()
    spreads = pool.log_spreads if pool.pooled else pool.log_spreads[used]
    return type(pool)(pool.means[used], spreads, logits, offsets_of(chosen.sum(1)), densities)


@torch.no_grad()
def resize(
    scorer: MixtureScorer, counts: Tensor, wanted: Tensor, min_occupancy: float, generator: torch.Generator
) -> MixtureScorer:
    """Prune the densities with fewer than `min_occupancy` frames, and split the densities with the most frames.

    `wanted` [P] is the target number of densities for each pool, which is a set of mixtures that share densities.
    `counts` [K] are the components' occupancies. A density is split at most once in each call. Each mixture keeps its
    component with the highest count, however low that count is.
    """
    pools = scorer.mixtures().pools
    if scorer.mixtures().shared:
        scorer, counts = _without_idle_components(scorer, counts)
    mixtures = scorer.mixtures()
    occupancy = sum_by(counts, scorer.densities, len(pools))
    best = rank_within(counts, mixtures.owners) == 0
    kept = (occupancy >= min_occupancy) | (max_by(best.long(), scorer.densities, len(pools)) > 0)
    room = wanted - sum_by(kept.long(), pools, len(wanted))
    split = kept & (rank_within(occupancy, pools) < room[pools]) & (occupancy >= 3 * min_occupancy)
    copies = kept.long() + split
    resized = copy_densities(scorer, copies)
    deviations = mixtures.spreads[split] if scorer.laplacian else mixtures.spreads[split].sqrt()
    # The means are perturbed with random signs, because fixed signs would make every split use the same direction.
    signs = torch.randint(2, deviations.shape, generator=generator, device="cpu").to(deviations) * 2 - 1
    first = offsets_of(copies)[:-1][split]
    resized.means[first] += SPLIT_DEVIATIONS * deviations * signs
    resized.means[first + 1] -= SPLIT_DEVIATIONS * deviations * signs
    return resized


@torch.no_grad()
def unshared(scorer: MixtureScorer, caps: Tensor) -> MixtureScorer:
    """Return a scorer in which every mixture has its own copies of its densities.

    Mixture e keeps only its `caps[e]` components with the largest weights.
    """
    mixtures = scorer.mixtures()
    kept = rank_within(mixtures.log_weights, mixtures.owners) < caps[mixtures.owners]
    densities = scorer.densities[kept]
    spreads = scorer.log_spreads.clone() if scorer.pooled else scorer.log_spreads[densities]
    offsets = offsets_of(torch.bincount(mixtures.owners[kept], minlength=len(mixtures)))
    own = torch.arange(len(densities), device=densities.device)
    return type(scorer)(scorer.means[densities], spreads, mixtures.log_weights[kept], offsets, own)
