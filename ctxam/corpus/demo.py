"""The built-in corpus: synthetic speech made from a seed, so the demo and the tests need no download."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.synthesis import PAUSE, RATE, Voice, synthesise
from ctxam.runtime.errors import require, require_not_negative, require_positive
from ctxam.runtime.files import atomic, rename_as_earlier
from ctxam.runtime.progress import log
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon_files import read_lexicon

LEXICON = """\
see S IY; she SH IY; me M IY; knee N IY; fee F IY; key K IY; lee L IY; sue S UW; shoe SH UW; zoo Z UW; moo M UW;
new N UW; so S OW; show SH OW; no N OW; low L OW; row R OW; foe F OW; mow M OW; seem S IY M; seen S IY N;
seal S IY L; feel F IY L; meal M IY L; mean M IY N; leave L IY V; leaf L IY F; ease IY Z; sell S EH L; shell SH EH L;
fell F EH L; men M EH N; mess M EH S; less L EH S; neck N EH K; says S EH Z; man M AE N; fan F AE N; van V AE N;
mass M AE S; cash K AE SH; lack L AE K; ash AE SH; far F AA R; car K AA R; lock L AA K; rock R AA K; shock SH AA K;
on AA N; calm K AA M; calm K AA L M; foam F OW M; phone F OW N; zone Z OW N; nose N OW Z; rose R OW Z; oak OW K;
moon M UW N; soon S UW N; room R UW M; move M UW V; lose L UW Z; loose L UW S; cool K UW L; roof R UW F; roof R OW F;
snow S N OW; slow S L OW; free F R IY; cream K R IY M; fresh F R EH SH; mask M AE S K; movie M UW V IY;
easy IY Z IY; mellow M EH L OW; shallow SH AE L OW; coffee K AA F IY; solo S OW L OW; very V EH R IY"""
ENTRIES = [entry.split() for entry in LEXICON.split(";")]


def _is_edited(folder: Path) -> bool:
    """Return whether any file of an existing demo corpus is newer than `settings`, the file that is written last."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return any(path.stat().st_mtime_ns > (folder / "settings").stat().st_mtime_ns for path in files)


@dataclass
class Demo:
    """A small corpus of synthetic speech, which is generated from a seed and needs no download.

    The file `truth.ctm` in each set's folder has the true phone times.

    Args:
        speakers: Number of training speakers. The development and test sets each have a third as many speakers of their
            own, and at least one.
        utterances: Number of utterances of each speaker.
        seed: Random seed from which the voices and the sentences are drawn. It must be at least 0.

    Raises:
        CtxamError: If `speakers` or `utterances` is not positive, or `seed` is negative.
    """

    speakers: int = 12
    utterances: int = 25
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(speakers=self.speakers, utterances=self.utterances)
        require_not_negative(seed=self.seed)

    def _write_set(self, folder: Path, speakers: int, random: np.random.Generator) -> None:
        truth = []
        for index in range(speakers):
            speaker = f"{'fm'[index % 2]}{folder.name}{index:02}"
            (folder / speaker).mkdir(parents=True)
            voice = Voice.draw(random, high=index % 2 == 0)
            for take in range(self.utterances):
                entries = [ENTRIES[choice] for choice in random.integers(len(ENTRIES), size=random.integers(3, 9))]
                phones = [PAUSE]
                for number, (_, *pronunciation) in enumerate(entries, 1):
                    phones += pronunciation + [PAUSE] * (number == len(entries) or random.random() < 0.2)
                samples, times = synthesise(phones, voice, random)
                name = f"{speaker}-{take:03}"
                audio = io.BytesIO()  # libsndfile would not say why a write to the disk failed
                soundfile.write(audio, samples, RATE, format="WAV")
                (folder / speaker / f"{name}.wav").write_bytes(audio.getvalue())
                (folder / speaker / f"{name}.txt").write_text(" ".join(word for word, *_ in entries) + "\n")
                truth += [
                    f"{name} 1 {start:.3f} {end - start:.3f} {phone}\n"
                    for phone, start, end in zip(phones, times[:-1], times[1:], strict=True)
                    if phone != PAUSE
                ]
        (folder / "truth.ctm").write_text("".join(truth))

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read the corpus in `scratch/corpus`.

        The corpus is synthesised first if it is missing, or if it was made with other values of `speakers`,
        `utterances` or `seed`.
        """
        folder = scratch / "corpus"
        settings = repr(self)
        require(
            (folder / "settings").exists() or not folder.exists(),
            f"{folder} is not the demo's corpus, and the demo would overwrite it. Choose another out=.",
        )
        if not (folder / "settings").exists() or (folder / "settings").read_text() != settings:
            with atomic(folder) as new:
                random = np.random.default_rng(self.seed)
                others = max(1, self.speakers // 3)
                for name, speakers in ("train", self.speakers), ("dev", others), ("test", others):
                    self._write_set(new / name, speakers, random)
                (new / "lexicon.txt").write_text("".join(" ".join(entry) + "\n" for entry in ENTRIES))
                (new / "lm.arpa").write_text(
                    str(estimate_ngrams([[word for word, *_ in ENTRIES]] + [[]] * 15, order=1))
                )
                (new / "settings").write_text(settings)
                if _is_edited(folder):
                    log.warning(
                        "%s has been edited, so the edited copy is kept in %s and a new demo corpus takes its place.",
                        folder,
                        rename_as_earlier(folder),
                    )
        train, dev, test = (read_utterances(folder / name) for name in ("train", "dev", "test"))
        sexes = {utterance.speaker: utterance.speaker[0] for utterance in train}
        return Corpus(train, read_lexicon(folder / "lexicon.txt"), dev, test, folder / "lm.arpa", sexes)
