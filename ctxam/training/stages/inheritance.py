"""Starting a new tying's mixtures from those of the model before it."""

import torch

from ctxam.emissions.mixtures import MixtureScorer
from ctxam.hmm.tying import NO_STATE, Tying, phone_patterns
from ctxam.kernels.ragged import sum_by
from ctxam.model.acoustic import AcousticModel
from ctxam.model.alignment import Alignment
from ctxam.runtime.ranks import Ranks
from ctxam.tying.agglomeration import TRACE
from ctxam.tying.sparse import Rows


@torch.no_grad()
def inherit(model: AcousticModel, tying: Tying, alignment: Alignment, ranks: Ranks) -> MixtureScorer:
    """Each emission of `tying` mixes the model's mixtures, in the shares in which they explained its frames."""
    scorer, old = model.mixture_scorer("sharing=inherited"), model.hmms.tying
    phones = phone_patterns(tying.phones, tying.window, model.device).clamp(min=0)
    seen = [(phones, torch.full_like(tying(phones), TRACE / ranks.size, dtype=torch.float64).flatten())]
    for batch in alignment.batches:
        seen.append((batch.contexts, sum_by(batch.weights.double(), batch.origins, batch.moves[..., 0].numel())))
    keys = torch.cat([(tying(contexts) * old.num_emissions + old(contexts)).flatten() for contexts, _ in seen])
    frames = torch.cat([frames for _, frames in seen])
    real = (keys > NO_STATE) & (frames > 0)
    keys, cells = keys[real].unique(return_inverse=True)
    parts = ranks.gather((keys.cpu(), sum_by(frames[real], cells, len(keys)).cpu()))
    keys, frames = (torch.cat(column).to(model.device) for column in zip(*parts, strict=True))
    # An emission that no context leads to still needs some density.
    idle = torch.isin(torch.arange(tying.num_emissions, device=model.device), keys // old.num_emissions, invert=True)
    keys = torch.cat([keys, idle.nonzero()[:, 0] * old.num_emissions])
    frames = torch.cat([frames, frames.new_ones(len(keys) - len(frames))])
    rows = Rows(scorer.offsets, scorer.densities, scorer.mixtures().log_weights.double().exp())
    rows = rows.combine(keys // old.num_emissions, keys % old.num_emissions, tying.num_emissions, frames).normalised()
    used, densities = rows.densities.unique(return_inverse=True)
    spreads = scorer.log_spreads.clone() if scorer.pooled else scorer.log_spreads[used]
    return type(scorer)(scorer.means[used], spreads, rows.values.log().float(), rows.offsets, densities)
