"""Tuning of the language-model weight and the word penalty by grid search on lattices."""

from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np
import torch

from ctxam.evaluation.errors import count_errors
from ctxam.runtime.ranks import Ranks
from ctxam.search.graph import Vocabulary
from ctxam.search.lattice import Lattice, Weights

# Factors on the LM weight used in decoding. Beyond this range, the lattices lack the paths that would win.
LM_FACTORS = 1.07 ** np.arange(-9, 10)


WORD_PENALTIES = np.arange(-1.0, 3.01, 0.5)


def pick_weights(
    vocabulary: Vocabulary,
    lattices: Mapping[str, Lattice],
    references: Mapping[str, Sequence[str]],
    used: Weights,
    ranks: Ranks,
    penalties: np.ndarray = WORD_PENALTIES,
    decimals: int = 1,
) -> Weights:
    """Return the weights that give the fewest errors on the `lattices` of all ranks.

    The grid combines the word `penalties` with multiples of the LM weight in `used`, the weights that the lattices were
    decoded with. The LM weights are rounded to `decimals` places.
    """
    grid = [
        [Weights(round(used.lm_weight * factor, decimals), penalty) for penalty in penalties.tolist()]
        for factor in LM_FACTORS.tolist()
    ]
    errors = torch.zeros(len(LM_FACTORS), len(penalties), dtype=torch.float64, device="cpu")
    for name in lattices.keys() & references.keys():
        count = cache(partial(count_errors, references[name]))
        counts = [
            [count(tuple(vocabulary.lookup(lattices[name].best(weights)[0]))).total for weights in row] for row in grid
        ]
        errors += errors.new_tensor(counts)
    ranks.all_reduce(errors)
    # On a small set the single best cell is mostly luck, so average each cell with its neighbours.
    smooth = torch.nn.functional.avg_pool2d(errors[None], 3, 1, 1, count_include_pad=False)[0].numpy()
    distance = np.abs(np.log(LM_FACTORS))[:, None] + np.abs(penalties - used.word_penalty) / 7
    row, column = np.unravel_index(np.argmin(smooth + 1e-3 * distance), smooth.shape)
    return grid[row][column]


def far_apart(picked: Weights, used: Weights) -> bool:
    """Tell whether the tuned LM weight in `picked` is far from the one in `used`, with which lattices were decoded.

    If it is, the lattices may lack the paths that would win under the tuned weight.
    """
    return abs(np.log(picked.lm_weight / used.lm_weight)) > np.log(LM_FACTORS[-3])
