"""From an ARPA file of any size to what decodes with it: a graph, and for a large model a rescorer too."""

from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.phones import Phones
from ctxam.runtime.files import atomic, digest, file_digest, keep_newest, write_text
from ctxam.runtime.progress import log
from ctxam.search.graph import DecodingGraph
from ctxam.search.rescoring import LanguageRescorer
from ctxam.text.arpa import ArpaFile
from ctxam.text.arpa_blocks import ArpaBlocks
from ctxam.text.lexicon import Lexicon
from ctxam.text.ngram_pruning import Pruner
from ctxam.text.ngram_table import NGramTable

VERSION = 1  # raise it when the same file starts to give another table or pruned model
GRAPH_NGRAMS = 3_000_000  # a larger model takes too long and too much memory to make a graph of
PRUNED_NGRAMS = 1_000_000
KEPT_MODELS = 2
PRUNED = "pruned.arpa"


def is_large(lm: Path) -> bool:
    """Whether the search takes a pruned form of this ARPA file."""
    return ArpaFile(lm, only_header=True).size > GRAPH_NGRAMS


def _indexed(lm: Path, cache: Path) -> Path:
    """The folder in `cache` with the table and the pruned form of a large model, made if it is not there."""
    folder = cache / "language-models" / digest(VERSION, PRUNED_NGRAMS, file_digest(lm))
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.parent / "lock"):  # two runs at once would need twice the memory
        if not folder.is_dir():
            log.info("Indexing %s into %s. Later runs skip this.", lm, folder)
            pruner = Pruner(PRUNED_NGRAMS)
            table = NGramTable.read(lm, pruner)
            with atomic(folder) as scratch:
                scratch.mkdir()
                table.save(scratch)
                write_text(scratch / PRUNED, str(pruner.model(table)))
            keep_newest(folder, KEPT_MODELS)
    return folder


def check_language_model(lm: Path, cache: Path) -> None:
    """Refuse a faulty file before work that would be wasted on it."""
    if is_large(lm):
        _indexed(lm, cache)
        return
    for _ in ArpaBlocks(ArpaFile(lm)):
        pass


class Language(NamedTuple):
    """A graph, and what is to be done to its lattices, if anything."""

    graph: DecodingGraph
    rescorer: LanguageRescorer | None = None

    @classmethod
    def of(
        cls, lexicon: Lexicon, lm: Path, phones: Phones, context: GraphContext, cache: Path, rescore: Path | None = None
    ) -> "Language":
        """The graph is of `lm`, pruned if it is large. The final scores are those of `rescore`, or else of `lm`."""
        indexed = {path: _indexed(path, cache) for path in (lm, rescore) if path and is_large(path)}
        searched = indexed[lm] / PRUNED if lm in indexed else lm
        final = rescore or lm
        if final == searched:
            return cls(DecodingGraph.cached(lexicon, searched, phones, context, cache))
        # The table comes first, so that a fault in it wastes no graph.
        table = NGramTable.load(indexed[final]) if final in indexed else NGramTable.read(final)
        graph = DecodingGraph.cached(lexicon, searched, phones, context, cache)
        return cls(graph, LanguageRescorer(graph.words, NGramTable.read(searched), table))
