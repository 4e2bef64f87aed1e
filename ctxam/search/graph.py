"""The decoding graph. Its arcs carry phones in context, so one cached graph serves every state tying."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctxam.hmm.contexts import GraphContext, unpack
from ctxam.hmm.expansion import expand_contexts
from ctxam.hmm.phones import Phones
from ctxam.runtime.caches import cache_entry, load_arrays, optional_write, save_arrays
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import digest, file_digest, once_published
from ctxam.runtime.progress import log
from ctxam.search.grammar import phone_graph
from ctxam.text.arpa import read_arpa
from ctxam.text.lexicon import GARBAGE, Lexicon, is_audible
from ctxam.text.ngrams import NGrams

MOST_CONTEXTS = 1 << 24  # a limit on single-phone words, each of which has a state for every pair of neighbours
VERSION = 1  # part of the cache key; increase it when the same inputs start to give another graph
KEPT_GRAPHS = 8


def too_many_contexts(lexicon: Lexicon, words: Iterable[str]) -> str | None:
    """Return an error message if `words` have too many cross-word phone contexts for a decoding graph, else None."""
    variants = {variant.phones for word in words for variant in lexicon.pronounce(word)}
    firsts, lasts = ({phones[place] for phones in variants} for place in (0, -1))
    contexts = len(lasts) * sum(len(phones) == 1 for phones in variants) * len(firsts)
    if contexts <= MOST_CONTEXTS:
        return None
    return (
        f"The lexicon has {len(lexicon.phones):,} phones, whose {contexts:,} contexts across words are too many for a "
        "decoding graph. If the phones are characters, train with corpus.language=TAG, such as zh, or with a lexicon."
    )


def _vocabulary(lexicon: Lexicon, ngrams: NGrams) -> list[str]:
    if missing := [word for word in ngrams.words if lexicon.headword(word) is None and word.lower() != "<unk>"]:
        log.warning(
            "%d words of the language model are not in the lexicon, and cannot be recognised: %s%s",
            len(missing), " ".join(missing[:10]), " …" * (len(missing) > 10),
        )  # fmt: skip
    known = [word for word in ngrams.words if lexicon.headword(word) is not None]
    words = [word for word in known if is_audible(word, lexicon)]
    require(words, "No word of the language model is in the lexicon. Check that the two belong together.")
    if cause := too_many_contexts(lexicon, words):
        raise CtxamError(cause)
    return words


@dataclass(frozen=True)
class DecodingGraph:
    """The lexicon and language model as an acceptor of phones in context, which starts at node 0.

    `keys` lists the phone contexts, each packed into one integer. An arc's label is an index into `keys` if the label
    is not negative. Otherwise the label is EPSILON or, below EPSILON, the end of a word (see `grammar.word_of`).
    """

    words: list[str]
    context: GraphContext
    keys: np.ndarray  # the packed contexts in use
    final: np.ndarray  # [1]: the final node
    arc_offsets: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    log_weights: np.ndarray

    @cached_property
    def contexts(self) -> Tensor:
        """The graph's C phones in context, shape [C, 2·width + 2], where width is the number of phones on each side.

        A row holds the left neighbours, the centre phone, the right neighbours and the phone's position in its word.
        """
        return unpack(torch.from_numpy(self.keys), self.context.width)

    @classmethod
    def build(
        cls, lexicon: Lexicon, ngrams: NGrams, phones: Phones, context: GraphContext, anywhere: bool = False
    ) -> "DecodingGraph":
        """Compose `lexicon` with `ngrams`, and expand each phone with as much phonetic context as `context` specifies.

        With `anywhere`, which is for phone recognition, each word is a single phone, and that phone may take any of its
        word-position variants, such as word-initial or word-final.
        """
        words = _vocabulary(lexicon, ngrams)
        graph = expand_contexts(phone_graph(lexicon, ngrams, words, phones, anywhere), context)
        require(
            graph.final.any(),
            "The language model allows no sentence of the lexicon's words. Check that the two belong together.",
        )
        labels = graph.labels
        spoken = graph.labels >= 0
        keys, labels[spoken] = np.unique(labels[spoken], return_inverse=True)
        # The search needs a single final node. If silence takes context, the graph has a final node for each preceding
        # phone.
        final = np.flatnonzero(graph.final)[:1]
        targets = np.where(graph.final[graph.targets], final, graph.targets)
        indices = (column.astype(np.int32) for column in (final, graph.arc_offsets, targets, labels))
        return cls(words, context, keys, *indices, log_weights=graph.log_weights)  # type: ignore[misc]

    @classmethod
    def cached(cls, lexicon: Lexicon, lm: Path, phones: Phones, context: GraphContext, cache: Path) -> "DecodingGraph":
        """Return the graph for the ARPA file `lm`. It is built only if `cache` has no graph for the same inputs."""
        name = digest(VERSION, str(lexicon), file_digest(lm), phones.symbols, *context)
        path = cache_entry(cache, "graphs", f"{name}.safetensors")
        if stored := load_arrays(path):
            return cls(json.loads(stored[1]["words"]), context, **stored[0])
        log.info("Building the decoding graph for %s", once_published(lm))
        graph = cls.build(lexicon, read_arpa(lm), phones, context)
        arrays = {field.name: getattr(graph, field.name) for field in fields(cls)[2:]}
        with optional_write(path, KEPT_GRAPHS):
            save_arrays(path, arrays, words=json.dumps(graph.words))
        return graph


class Vocabulary(NamedTuple):
    """The words that a lattice's word numbers stand for, and which of those words are noises."""

    words: list[str]
    noises: set[str]

    @classmethod
    def of(cls, graph: DecodingGraph, lexicon: Lexicon) -> "Vocabulary":
        """Return the vocabulary of `graph`. A word is a noise if its first pronunciation is the garbage phone."""
        return cls(graph.words, {word for word in graph.words if lexicon.pronounce(word)[0].phones == (GARBAGE,)})

    def lookup(self, numbers: Iterable[int], noises: bool = False) -> list[str]:
        """Return the words with these `numbers`. Noise words are left out unless `noises` is true."""
        return [word for word in map(self.words.__getitem__, numbers) if noises or word not in self.noises]
