"""Write two inputs of the tying table: python prepare.py CORPUS_ROOT FOLDER

`test_lexicon.txt` has the language model's words. `ipa_questions.txt` has the classes that `questions=ipa` would ask if
the lexicon were in IPA, as an HTK file over its ARPAbet phones.
"""

import sys
from pathlib import Path

from ctxam.corpus.corpora import LibriSpeech
from ctxam.text.arpa import arpa_words
from ctxam.text.lexicon import Lexicon
from ctxam.tying import Phones
from ctxam.tying.classes import ipa_classes

PAIRS = """AA ɑ AE æ AH ʌ AO ɔ AW aʊ AY aɪ B b CH t͡ʃ D d DH ð EH ɛ ER əɹ EY eɪ F f G ɡ HH h IH ɪ IY i JH d͡ʒ K k L l M m
N n NG ŋ OW oʊ OY ɔɪ P p R ɹ S s SH ʃ T t TH θ UH ʊ UW u V v W w Y j Z z ZH ʒ"""
names, sounds = PAIRS.split()[::2], PAIRS.split()[1::2]

folder = Path(sys.argv[2])
folder.mkdir(parents=True, exist_ok=True)
corpus = LibriSpeech(sys.argv[1]).load(folder)
words = set(arpa_words(corpus.lm))
(folder / "test_lexicon.txt").write_text(str(Lexicon(entry for entry in corpus.lexicon.entries() if entry[0] in words)))

symbols = Phones.of(names).symbols
classes = [(name, sorted(members), side) for name, members, side in ipa_classes(Phones.of(sounds)) if side and members]
classes += [(symbols[phone], [phone], side) for phone in range(1, len(symbols)) for side in (-1, 1)]
with (folder / "ipa_questions.txt").open("w") as file:
    for name, members, side in classes:
        patterns = (f"{symbols[phone]}-*" if side < 0 else f"*+{symbols[phone]}" for phone in members)
        print(f'QS "{name}" {{ {",".join(patterns)} }}', file=file)
