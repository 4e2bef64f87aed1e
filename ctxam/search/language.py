"""From an ARPA file of any size to what decodes with it: a graph, and for a large model a rescorer too."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from ctxam.hmm.contexts import GraphContext
from ctxam.hmm.phones import Phones
from ctxam.runtime.caches import keep_newest, report_damage, writable_cache
from ctxam.runtime.errors import some_of
from ctxam.runtime.files import atomic, digest, file_digest, write_text
from ctxam.runtime.progress import log
from ctxam.search.graph import DecodingGraph
from ctxam.search.rescoring import LanguageRescorer
from ctxam.text.arpa import ArpaFile
from ctxam.text.arpa_blocks import ArpaBlocks
from ctxam.text.lexicon import Lexicon
from ctxam.text.ngram_pruning import Pruner
from ctxam.text.ngram_table import NGramTable
from ctxam.text.words import fold

VERSION = 1  # raise it when the same file starts to give another table or pruned model
GRAPH_NGRAMS = 3_000_000  # a larger model takes too long and too much memory to make a graph of
PRUNED_NGRAMS = 1_000_000
KEPT_MODELS = 2
KIND, PRUNED = "language-models", "pruned.arpa"


def is_large(lm: Path) -> bool:
    """Whether the search takes a pruned form of this ARPA file."""
    return ArpaFile(lm, only_header=True).size > GRAPH_NGRAMS


def _is_whole(folder: Path) -> bool:
    """Whether no file of an index is cut short. A checksum would read gigabytes that a search leaves on the disk."""
    with suppress(OSError, ValueError, LookupError, TypeError, EOFError):
        NGramTable.load(folder)
        return (folder / PRUNED).read_bytes().rstrip().endswith(b"\\end\\")
    return False


def _indexed(lm: Path, cache: Path) -> Path:
    """The folder in `cache` with the table and the pruned form of a large model, made if it is not there."""
    name = digest(VERSION, PRUNED_NGRAMS, file_digest(lm))
    if _is_whole(cache / KIND / name):
        return cache / KIND / name
    folder = writable_cache(cache, KIND) / name
    with FileLock(folder.parent / "lock"):  # two runs at once would need twice the memory
        if not _is_whole(folder):
            if folder.exists():
                report_damage(folder)
            log.info("Indexing %s into %s. Later runs skip this.", lm, folder)
            pruner = Pruner(PRUNED_NGRAMS)
            table = NGramTable.read(lm, pruner)
            try:
                with atomic(folder) as scratch:
                    scratch.mkdir()
                    table.save(scratch)
                    write_text(scratch / PRUNED, str(pruner.model(table)))
            except OSError as error:
                raise OSError(error.errno, f"{error.strerror}; cache= can name another folder", str(folder)) from None
            keep_newest(folder, KEPT_MODELS)
    return folder


def ngram_table(lm: Path, cache: Path) -> NGramTable:
    """Return the table of the ARPA file `lm`. That of a large file is kept in `cache`."""
    return NGramTable.load(_indexed(lm, cache)) if is_large(lm) else NGramTable.read(lm)


def _warn_of_missing_words(words: list[str], table: NGramTable, lm: Path) -> None:
    known = set(map(fold, table.numbers))
    if missing := [word for word in words if fold(word) not in known]:
        log.warning(
            "%s lacks %d of the %d words that can be recognised, so rescoring counts them as unknown: %s",
            *(lm, len(missing), len(words), some_of(missing)),
        )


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
        _warn_of_missing_words(graph.words, table, final)
        return cls(graph, LanguageRescorer(graph.words, NGramTable.read(searched), table))
