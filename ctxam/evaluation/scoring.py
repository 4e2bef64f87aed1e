"""Scoring from Python, as `ctxam score` does from files."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ctxam.corpus.utterance import Utterance
from ctxam.evaluation.errors import Errors, errors_by_utterance
from ctxam.evaluation.phones import folded, read_folding
from ctxam.evaluation.significance import Comparison, compare, interval
from ctxam.runtime.errors import require, require_type, some_of, wrong_type
from ctxam.search.results import Transcription
from ctxam.text.words import checked_sentences

ACCEPTED = "a list of strings, of lists of words, of utterances or of results; or a mapping from ids to such"


@dataclass(frozen=True)
class Score(Errors):
    """The result of `score`: the counts of `Errors` and their `rate` in percent, with significance statistics."""

    interval: tuple[float, float] = (0.0, 0.0)  # the 95 % bootstrap confidence interval of the rate
    comparison: Comparison | None = None  # the significance tests against a second system, if one was given


def _sentences(given: Any, name: str) -> dict[Any, list[str]]:
    require(isinstance(given, Iterable) and not isinstance(given, str), wrong_type(name, given, ACCEPTED))
    items = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    words: list[Any] = [item.words if isinstance(item, Utterance | Transcription) else item for item in items.values()]
    return dict(zip(items, checked_sentences(words, name), strict=True))


def score(references: Any, hypotheses: Any, *, other: Any = None, fold: str | None = None) -> Score:
    """Compute the word error rate, ignoring case and the punctuation at the ends of words.

    Args:
        references: The correct transcripts, as a list of strings, of lists of words or of utterances, or as a mapping
            from ids to any of these.
        hypotheses: The recognised transcripts, in the same form as `references`, or a recogniser's results. If an id is
            missing, its reference words count as deleted.
        other: The hypotheses of a second system, which are compared with `hypotheses` by a paired bootstrap and
            McNemar's test.
        fold: For scoring phones, the mapping from phones to classes: `timit39`, or a file of `PHONE CLASS` lines.

    Returns:
        A `Score` with the error counts, the `rate` in percent, its 95 % confidence `interval`, and the `comparison`
        with `other` if that was given.

    Raises:
        CtxamError: If the references have no words, or the hypotheses do not correspond to them in form, number or ids.

    Examples:
        >>> print(ctxam.score(["See the moon.", "so far"], ["see a moon", ["so", "far"]]))
        WER 20.00 % (5 words: 1 substituted, 0 deleted, 0 inserted)
    """
    require_type("fold", fold, str | None, "timit39, or the path of a file")
    folding = read_folding(fold)

    def prepared(given: Any, name: str) -> dict[Any, list[str]]:
        sentences = _sentences(given, name)
        return {key: folded(words, folding) for key, words in sentences.items()} if fold else sentences

    said = prepared(references, "references")
    require(any(said.values()), "The argument references has no words.")

    def errors(given: Any, name: str) -> list[Errors]:
        recognised = prepared(given, name)
        by_id = isinstance(given, Mapping)
        require(
            by_id == isinstance(references, Mapping), f"references and {name} must both be lists, or both mappings."
        )
        require(
            by_id or len(recognised) == len(said),
            f"There are {len(said)} references, but {name} has {len(recognised)}.",
        )
        extra = [str(key) for key in recognised if key not in said]
        require(not extra, f"{name} has ids with no reference: {some_of(extra)}.")
        return errors_by_utterance(said, recognised)

    first = errors(hypotheses, "hypotheses")
    comparison = None if other is None else compare(first, errors(other, "other"))
    return Score(**asdict(sum(first, Errors())), interval=interval(first), comparison=comparison)
