"""Initialising the mixtures of a new state tying from the previous model's mixtures."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.hmm.alignment import StateAlignment
from ctxam.hmm.tying import NO_STATE, phone_contexts
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.kernels.ragged import max_by, rows_of, sum_by
from ctxam.runtime.ranks import Ranks
from ctxam.tying.agglomeration import TRACE
from ctxam.tying.sparse import SparseRows


def _summed_by_key(*parts: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the distinct integer keys in `parts`, and the total number of frames for each key.

    Each part is a pair of tensors of equal length: the keys, and a number of frames for each.
    """
    keys, frames = map(torch.cat, zip(*parts, strict=True))
    keys, cells = keys.unique(return_inverse=True)
    return keys, sum_by(frames, cells, len(keys))


def _mixed(scorer: MixtureScorer, keys: Tensor, frames: Tensor, count: int, floor: float) -> MixtureScorer:
    """Build `count` new mixtures as weighted combinations of the E old mixtures of `scorer`.

    Each of `keys` encodes the indices of a new and an old mixture as the integer new · E + old. `frames` gives the
    number of frames that each pair shares, which weights the old mixture in the new mixture. Components whose weight is
    below `floor` times their mixture's largest weight are dropped.
    """
    # A new mixture that no context uses still needs densities, so it copies old mixture 0.
    idle = torch.isin(torch.arange(count, device=keys.device), keys // scorer.num_emissions, invert=True)
    keys = torch.cat([keys, idle.nonzero()[:, 0] * scorer.num_emissions])
    frames = torch.cat([frames, frames.new_ones(len(keys) - len(frames))])
    rows = SparseRows(scorer.offsets, scorer.densities, scorer.mixtures().log_weights.double().exp())
    rows = rows.combine(keys // scorer.num_emissions, keys % scorer.num_emissions, count, frames).normalised()
    owners = rows_of(rows.offsets)
    rows = rows.only(rows.values >= floor * max_by(rows.values, owners, count)[owners])
    used, densities = rows.densities.unique(return_inverse=True)
    spreads = scorer.log_spreads.clone() if scorer.pooled else scorer.log_spreads[used]
    return type(scorer)(scorer.means[used], spreads, rows.values.log().float(), rows.offsets, densities)


@torch.no_grad()
def inherit(
    model: AcousticModel,
    assign: Callable[[Tensor], Tensor],
    count: int,
    alignment: StateAlignment,
    ranks: Ranks,
    floor: float = 0.0,
) -> MixtureScorer:
    """Create `count` mixtures for a new state tying, which reuse the densities of the trained `model`.

    Each new mixture is a combination of the model's old mixtures, weighted by the number of frames that the new and the
    old mixture share in `alignment`. Components whose weight is below `floor` times their mixture's largest weight are
    dropped.

    `assign` takes C phone contexts [C, 2·width + 2], each a phone with `width` neighbours on each side and a position
    in the word. For each of a context's K HMM states, it returns the ids of the up to M new mixtures that the state
    trains, shape [C, K, M] and padded with NO_STATE.
    """
    scorer = model.mixture_scorer("sharing=inherited")
    old = model.hmms.tying
    phones = phone_contexts(old.phones, old.window, model.device)
    seen = [(phones, torch.full_like(old(phones), TRACE / ranks.size, dtype=torch.float64))]
    for batch in alignment.batches:
        frames = sum_by(batch.weights.double(), batch.origins, len(batch.contexts) * batch.states_per_phone)
        seen.append((batch.contexts, frames.view(len(batch.contexts), -1)))
    pairs = []
    for contexts, frames in seen:
        new, previous, frames = torch.broadcast_tensors(assign(contexts), old(contexts)[..., None], frames[..., None])
        real = (new != NO_STATE) & (frames > 0)
        pairs.append(((new * old.num_emissions + previous)[real], frames[real]))
    keys, frames = ranks.merged(_summed_by_key(*pairs), _summed_by_key)
    return ranks.from_first(lambda: _mixed(scorer, keys, frames, count, floor))
