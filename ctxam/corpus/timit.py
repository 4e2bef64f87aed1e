"""TIMIT as a phone recognition task, with its standard sets."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from ctxam.corpus.corpora import Corpus
from ctxam.corpus.layouts.folder import Folder
from ctxam.corpus.layouts.timit import read_labels, sentences
from ctxam.corpus.utterance import Utterance
from ctxam.corpus.walking import walk
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.lexicon import SILENCE, Lexicon

CORE_TEST = """mdab0 mwbt0 felc0 mtas1 mwew0 fpas0 mjmp0 mlnt0 fpkt0 mlll0 mtls0 fjlm0 mbpm0 mklt0 fnlp0 mcmj0 mjdh0
fmgd0 mgrt0 mnjm0 fdhc0 mjln0 mpam0 fmld0"""
# Halberstadt's development set.
DEVELOPMENT = """faks0 fdac1 fjem0 mgwt0 mjar0 mmdb1 mmdm2 mpdf0 fcmh0 fkms0 mbdg0 mbwm0 mcsh0 fadg0 fdms0 fedw0 mgjf0
mglb0 mrtk0 mtaa0 mtdt0 mthc0 mwjg0 fnmr0 frew0 fsem0 mbns0 mmjr0 mdls0 mdlf0 mdvc0 mers0 fmah0 fdrw0 mrcs0 mrjm4 fcal1
mmwh0 fjsj0 majc0 mjsw0 mreb0 fgjd0 fjmg0 mroa0 mteb0 mjfc0 mrjr0 fmml0 mrws1"""
# Lee and Hon's mappings to smaller phone sets. A phone that is not listed is unchanged.
TO_61 = dict.fromkeys(["h#", "pau"], SILENCE)
TO_48 = TO_61 | {"q": SILENCE, "ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw"}
TO_48 |= dict.fromkeys(["bcl", "dcl", "gcl"], "vcl") | dict.fromkeys(["pcl", "tcl", "kcl"], "cl")
FROM_48 = {"ao": "aa", "ax": "ah", "ix": "ih", "el": "l", "en": "n", "zh": "sh"} | dict.fromkeys(
    ["cl", "vcl", "epi"], SILENCE
)
TO_39 = FROM_48 | {phone: FROM_48.get(to, to) for phone, to in TO_48.items()}


@dataclass
class Timit:
    """The TIMIT corpus as a phone recognition task, in which each phone is a word.

    The test set is the core test set, and the development set is Halberstadt's. The two SA sentences, which all
    speakers say, are left out.

    Args:
        root: Path of the corpus folder, which contains `TRAIN` and `TEST`.
        phones: Size of the phone set: 61 for TIMIT's own labels, or 48 or 39 for the mappings of Lee and Hon.
    """

    root: str
    phones: Literal[39, 48, 61] = 48

    def load(self, scratch: Path, piped: Path | None = None) -> Corpus:
        """Read TIMIT's training, development and test sets.

        Reference CTM files and a phone bigram language model are written to `scratch/corpus`.
        """
        root = Path(self.root)
        mapping = {39: TO_39, 48: TO_48, 61: TO_61}[self.phones]
        lines = []
        sets: dict[str, list[Utterance]] = {"train": [], "dev": [], "test": []}
        named = dict.fromkeys(CORE_TEST.split(), "test") | dict.fromkeys(DEVELOPMENT.split(), "dev")
        for utterance, path in sorted(sentences(Folder(root, list(walk(root)))), key=lambda pair: pair[0].id):
            training = "train" in (part.lower() for part in path.relative_to(root).parts)
            if (name := "train" if training else named.get(utterance.speaker)) and "_sa" not in utterance.id:
                labels = [(start, end, mapping.get(phone, phone)) for start, end, phone in read_labels(path)]
                sets[name].append(
                    replace(utterance, text=" ".join(phone for _, _, phone in labels if phone != SILENCE))
                )
                lines += [
                    (name, f"{utterance.id} 1 {start:.4f} {end - start:.4f} {phone}\n") for start, end, phone in labels
                ]
        require(sets["train"], f"{root} has no TRAIN folder with .WAV, .WRD and .PHN files. Check corpus.root.")
        folder = scratch / "corpus"
        texts = [utterance.words or () for utterance in sets["train"]]
        for name in *sets, "all":
            write_text(folder / f"{name}.ctm", (line for set_name, line in lines if name in (set_name, "all")))
        write_text(folder / "bigram.arpa", str(estimate_ngrams(texts, 2)))
        lexicon = Lexicon.of_phones(
            sorted({phone for members in sets.values() for utterance in members for phone in utterance.words or ()})
        )
        sexes = {utterance.speaker: utterance.speaker[0] for utterance in sets["train"]}
        return Corpus(sets["train"], lexicon, sets["dev"], sets["test"], folder / "bigram.arpa", sexes)
