"""The contexts that a lexicon's words can form, and the words to which a tying gives the same emissions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctxam.hmm.contexts import Window, context_width_of, pack
from ctxam.hmm.phones import BOUNDARY, FIRST_SPEECH, POSITION_BITS, SILENCE, Phones, Position
from ctxam.hmm.tying import Tying
from ctxam.text.lexicon import Lexicon


def isolated_word_contexts(
    pronunciations: Sequence[Sequence[str]], phones: Phones, context_width: int, device: torch.device
) -> Tensor:
    """Return the context of every phone of the `pronunciations`, with each word spoken alone between silences.

    The result has one row for each phone, in order. A row holds the phone with `context_width` neighbours on each side,
    and then the phone's position in its word.
    """
    pause = [SILENCE << POSITION_BITS] * context_width
    labels = torch.tensor(
        [label for pronunciation in pronunciations for label in pause + phones.labels(pronunciation)] + pause,
        device=device,
    )
    positions = (labels & (1 << POSITION_BITS) - 1)[context_width:-context_width, None]
    contexts = torch.cat([(labels >> POSITION_BITS).unfold(0, 2 * context_width + 1, 1), positions], dim=1)
    return contexts[positions[:, 0] != Position.NONE]


def identical_words(tying: Tying, lexicon: Lexicon) -> list[list[tuple[str, tuple[str, ...]]]]:
    """Return the groups of words whose different pronunciations get identical emissions when said in isolation."""
    words = {variant.phones: word for word, variant in lexicon.entries()}
    rows = iter(
        tying(
            isolated_word_contexts(list(words), tying.phones, tying.window.context_width, next(tying.buffers()).device)
        ).tolist()
    )
    alike: dict[tuple[int, ...], list[tuple[str, tuple[str, ...]]]] = {}
    for phones, word in words.items():
        alike.setdefault(tuple(emission for _ in phones for emission in next(rows)), []).append((word, phones))
    return [group for group in alike.values() if len({word for word, _ in group}) > 1]


def possible_triphones(contexts: Tensor, lexicon: Lexicon, phones: Phones) -> Tensor:
    """Return whether the triphone of each of C `contexts` can occur in a sentence of the lexicon's words, shape [C]."""
    phones.check(lexicon)
    inner = isolated_word_contexts([variant.phones for _, variant in lexicon.entries()], phones, 1, contexts.device)
    known = pack(Window(cross_word=False, position=False).apply(inner))
    centre = context_width_of(contexts)
    left, middle, right = contexts[:, centre - 1 : centre + 2].T
    # Across a word boundary, the left neighbour may be a pause or any word's last phone, and the right neighbour a
    # pause or any word's first phone.
    may_precede = (left < FIRST_SPEECH) | torch.isin(left, inner[inner[:, 2] == SILENCE, 1])
    may_follow = (right < FIRST_SPEECH) | torch.isin(right, inner[inner[:, 0] == SILENCE, 1])
    seen = middle < FIRST_SPEECH
    edge = torch.full_like(left, BOUNDARY)
    for before, fits_before in (left, True), (edge, may_precede):
        for after, fits_after in (right, True), (edge, may_follow):
            seen |= (
                torch.isin(pack(torch.stack([before, middle, after, 0 * edge], dim=1)), known)
                & fits_before
                & fits_after
            )
    return seen
