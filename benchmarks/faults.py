"""The doubts of the built-in English model about clean recordings, and about recordings with planted faults.

The thresholds were chosen on LibriSpeech's `dev`, a quarter of Common Voice's accented English and a tenth of
speechocean762. Those are left out here.
"""

from collections import Counter
from collections.abc import Sequence

import ctxam
from benchmarks.bench import Bench
from benchmarks.planted import FAULTS, Planter
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Utterance
from ctxam.corpus.walking import is_audio, walk

EACH = 40  # recordings with each fault, from each corpus
LOCALES = "de", "es", "fr", "it", "nl", "pl", "pt", "tr", "fi", "sv-SE"


def held_out(bench: Bench) -> dict[str, list[Utterance]]:
    """Return the clean English that no threshold was chosen on, by the name of its corpus."""
    accented = read_utterances(bench.corpus.parent / "commonvoice-english/validated.tsv")
    learners = read_utterances(bench.corpus.parent / "speechocean")
    return {
        "LibriSpeech": read_utterances(bench.corpus / "test"),
        "Common Voice": [one for place, one in enumerate(accented) if place % 4],
        "speechocean762": [one for place, one in enumerate(learners) if place % 2],
    }


def _named(aligner: ctxam.Aligner, title: str, utterances: Sequence[Utterance]) -> int:
    causes = Counter(result.doubt.cause for result in aligner.align(utterances) if result.doubt)
    listed = ", ".join(f"{count} {cause}" for cause, count in causes.most_common())
    print(f"  {title:18}{causes.total():5} of {len(utterances):4}, {causes.total() / len(utterances):6.1%}: {listed}")
    return causes.total()


def run(bench: Bench) -> None:
    aligner = ctxam.Aligner(ctxam.load_model("english"))
    lists = (bench.corpus.parent / "commonvoice" / locale / "validated.tsv" for locale in LOCALES)
    foreign = [one for path in lists for one in read_utterances(path)[30:]]
    tunes = list(filter(is_audio, walk(bench.music))) if bench.music else []
    for corpus, clean in held_out(bench).items():
        print(corpus)
        _named(aligner, "clean", clean)
        planter = Planter(clean, foreign, tunes)
        named = [_named(aligner, fault, [planter.plant(fault, str(n)) for n in range(EACH)]) for fault in FAULTS]
        print(f"  {'all faults':18}{sum(named):5} of {EACH * len(FAULTS):4}, {sum(named) / (EACH * len(FAULTS)):6.1%}")
