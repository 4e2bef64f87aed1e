"""Where a tying meets a lexicon."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctxam.corpus.lexicon import Lexicon
from ctxam.hmm.contexts import Window, pack, reach_of
from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, POSITION_BITS, SILENCE, Phones, Position
from ctxam.hmm.tying import Tying


def isolated(pronunciations: Sequence[Sequence[str]], phones: Phones, reach: int, device: torch.device) -> Tensor:
    """The contexts of each pronunciation said alone, end to end: [phones in all, 2·reach + 2]."""
    pause = [SILENCE << POSITION_BITS] * reach
    labels = torch.tensor(
        [label for one in pronunciations for label in pause + phones.labels(one)] + pause, device=device
    )
    positions = (labels & (1 << POSITION_BITS) - 1)[reach:-reach, None]
    return torch.cat([(labels >> POSITION_BITS).unfold(0, 2 * reach + 1, 1), positions], dim=1)[
        positions[:, 0] != Position.NONE
    ]


def identical_words(tying: Tying, lexicon: Lexicon) -> list[list[tuple[str, tuple[str, ...]]]]:
    """Sets of words, with their differing pronunciations, that get the very same emissions when said alone."""
    words = {variant.phones: word for word, variant in lexicon.entries()}
    rows = iter(tying(isolated(list(words), tying.phones, tying.window.reach, next(tying.buffers()).device)).tolist())
    alike: dict[tuple[int, ...], list[tuple[str, tuple[str, ...]]]] = {}
    for phones, word in words.items():
        alike.setdefault(tuple(emission for _ in phones for emission in next(rows)), []).append((word, phones))
    return [group for group in alike.values() if len({word for word, _ in group}) > 1]


def possible(contexts: Tensor, lexicon: Lexicon, phones: Phones) -> Tensor:
    """Which of `contexts` [C] have a triphone that some sentence of the lexicon's words has: [C]."""
    phones.check(lexicon)
    inner = isolated([variant.phones for _, variant in lexicon.entries()], phones, 1, contexts.device)
    known, centre = pack(Window(cross_word=False, position=False).apply(inner)), reach_of(contexts)
    left, middle, right = contexts[:, centre - 1 : centre + 2].T
    # Across a word's edge, the neighbour may be a pause or any word's nearest phone.
    may_precede = (left < FIRST_SPEECH) | torch.isin(left, inner[inner[:, 2] == SILENCE, 1])
    may_follow = (right < FIRST_SPEECH) | torch.isin(right, inner[inner[:, 0] == SILENCE, 1])
    found, edge = middle < FIRST_SPEECH, torch.full_like(left, BOUNDARY)
    for before, fits_before in (left, True), (edge, may_precede):
        for after, fits_after in (right, True), (edge, may_follow):
            found |= (
                torch.isin(pack(torch.stack([before, middle, after, 0 * edge], dim=1)), known)
                & fits_before
                & fits_after
            )
    return found
