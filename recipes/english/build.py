"""Train the built-in English model: python -m recipes.english.build CORPORA WORK [OVERRIDE ...]

CORPORA holds librispeech/, commonvoice-english/, speechocean/ and dictionaries/cmudict.dict.gz. The overrides go to
each `ctxam train`. The model ends up in WORK/english.
"""

import gzip
import sys
from pathlib import Path

import ctxam
from ctxam.text.languages import CMUDICT
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import as_lexicon, read_lexicon
from ctxam.training.stages import Pronunciations
from recipes.built_in import TEACHER, read_named, train, with_confidences, with_copies, write_boundaries

SIZE = "stages.triphone.tying.leaves=2000", "stages.triphone.schedule.gaussians=16000"
COPIES = ["noise", "crowd", "telephone"], ["room", "room", "room", "noise", "crowd"]
TEACHER_EVERY = 4  # a small model places boundaries better than a large one, whose contexts blur them
FILLERS = {
    "erm": ["ER1 M", "AH1 M"],
    "hm": ["HH M", "M"],
    "hmm": ["HH M", "M"],
    "mhm": ["M HH M", "AH0 M HH AH1 M"],
    "mm": ["M"],
    "mm-hmm": ["M HH M", "AH0 M HH AH1 M"],
    "mm-mm": ["M M"],
    "mmm": ["M"],
    "uh-huh": ["AH0 HH AH1"],
    "uh-oh": ["AH1 OW0"],
    "uh-uh": ["AH1 AH0"],
    "uhh": ["AH1"],
    "uhm": ["AH1 M"],
    "umm": ["AH1 M"],
}

corpora, work = map(Path, sys.argv[1:3])
overrides = sys.argv[3:]
entries = (read_lexicon(corpora / "dictionaries/cmudict.dict.gz") | as_lexicon(FILLERS)).entries()
stressed = Lexicon((word.upper(), variant) for word, variant in sorted(entries, key=lambda entry: entry[0]))
work.mkdir(parents=True, exist_ok=True)
(work / "lexicon.txt").write_text(str(stressed.unstressed()), encoding="utf-8")

books = read_named(corpora / "librispeech/train", "books")
sets = [
    books,
    read_named(corpora / "commonvoice-english/validated.tsv", "accents"),
    read_named(corpora / "speechocean", "learners"),
]
dev = read_named(corpora / "librispeech/dev", "books")
teacher = train(work, "teacher", books[::TEACHER_EVERY], dev[::10], [*TEACHER, *overrides])
speech = with_copies([utterance for one in sets for utterance in one], COPIES, work / "train")
keys = [f"init={teacher}", f"corpus.corrected={write_boundaries(teacher, sets, speech, work / 'boundaries')}", *SIZE]
student = ctxam.load_model(train(work, "student", speech, dev[::10], [*keys, *overrides]))

# With the weight that Kaldi gives them, the learned probabilities of pauses keep a stop's closure from becoming one.
model = ctxam.train(books, init=student, stages=[Pronunciations()])
model = model.replace(hmms=model.hmms.replace(graph_scale=10.0))
model = model.replace(lexicon=Lexicon(entry for entry in model.lexicon.entries() if entry[0] in stressed))  # no guesses
ctxam.save_model(
    with_confidences(model, [dev, with_copies(dev, COPIES[1:], work / "dev")[len(dev) :]]), work / "english"
)
lines = (f"{word}\t{' '.join(variant.phones)}\n" for word, variant in stressed.entries())
(work / CMUDICT.name).write_bytes(gzip.compress("".join(lines).encode(), mtime=0))
