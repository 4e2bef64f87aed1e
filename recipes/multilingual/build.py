"""Train the built-in multilingual model: python -m recipes.multilingual.build CORPORA WORK [OVERRIDE ...]

CORPORA holds commonvoice/LOCALE, commonvoice-english/, librispeech/ and dictionaries/. The overrides go to each
`ctxam train`. The model ends up in WORK/multilingual.
"""

import sys
from dataclasses import replace
from pathlib import Path

import ctxam
from ctxam.corpus.utterance import possible_words, words_of
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.lexicon import GARBAGE, UNDETERMINED, Lexicon, Orthography
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.phone_mapping import phone_map
from recipes.built_in import TEACHER, read_named, train, with_confidences, with_copies, write_boundaries
from recipes.multilingual.locales import DEV, TEST

VOWELS = "i ɪ e ɛ a ɔ o u y ø ə ɨ"
CONSONANTS = "p b t d k ɡ pʰ tʰ kʰ ʔ m n ɲ ŋ f v θ ð s z ʃ ʒ x ɣ h ts tʃ dʒ l r ɾ ɹ ʁ j w"
PHONES = f"{VOWELS} {CONSONANTS}".split()
SIZE = "stages.triphone.tying.leaves=2000", "stages.triphone.schedule.gaussians=21000"  # 7 MB
COPIES = [["noise", "crowd", "room", "telephone"]]
WRONG_SHARE = 0.1  # twice the usual, since pronunciations by rules add their errors to those of the transcript
UNSPACED = "th", "zh-CN"  # whose dictionaries also divide the text into words
TEACHER_LEAVES = 400  # a small model places boundaries better than a large one, whose contexts blur them


def lexicon_of(locale, utterances):
    """Return the pronunciations that users will have: by rules, and by the locale's dictionary if there is one."""
    by_rules = Lexicon([], Orthography(locale, by_rules=True))
    paths = list((corpora / "dictionaries").glob(f"{locale}.*.dict.gz"))
    listed = read_lexicon(paths[0]).with_orthography(Orthography(locale, by_rules=False)) if paths else Lexicon([])
    if locale in ("en", *UNSPACED):
        return listed | guess_pronunciations(listed, possible_words(utterances, listed))
    guessed = guess_pronunciations(by_rules, possible_words(utterances, by_rules))
    known = ((word, variant) for word in guessed for variant in listed.pronounce(word) if GARBAGE not in variant.phones)
    return by_rules | guessed | Lexicon(known)


def in_one_language(name, locale, utterances):
    """Return `utterances` with words that no other set has, whose entries in `PHONES` go into `entries`."""
    lexicon = lexicon_of(locale, utterances)
    lexicon = lexicon.mapped(phone_map(lexicon.phones, PHONES))
    names = {}
    renamed = []
    for utterance in utterances:
        words = [lexicon.headword(word) for word in words_of([utterance], lexicon)]
        if words and all(words) and not any(map(str.isdigit, utterance.text)):  # a number has several readings
            text = " ".join(names.setdefault(word, f"{name}_{len(names)}") for word in words)
            renamed.append(replace(utterance, text=text))
    entries.extend((names[word], variant) for word in names for variant in lexicon[word])
    return renamed


corpora, work = map(Path, sys.argv[1:3])
overrides = sys.argv[3:]
entries = []
locales = {
    folder.name: in_one_language(folder.name, folder.name, read_named(folder / "validated.tsv", folder.name))
    for folder in sorted((corpora / "commonvoice").iterdir())
    if folder.name not in TEST
}
dev_sets = [locales.pop(locale) for locale in DEV]
dev = [utterance for one in dev_sets for utterance in one][::10]
sets = [
    *locales.values(),
    in_one_language("accents", "en", read_named(corpora / "commonvoice-english/validated.tsv", "accents")[::4]),
    in_one_language("books", "en", read_named(corpora / "librispeech/train", "books")[::5]),
]
clean = [utterance for one in sets for utterance in one]
work.mkdir(parents=True, exist_ok=True)
(work / "lexicon.txt").write_text(str(Lexicon(entries)), encoding="utf-8")

small = f"stages.triphone.tying.leaves={TEACHER_LEAVES}", "stages.triphone.schedule.gaussians=5000"
teacher = train(work, "teacher", clean, dev, [*TEACHER, *small, *overrides])
speech = with_copies(clean, COPIES, work / "train")
keys = [f"init={teacher}", f"corpus.corrected={write_boundaries(teacher, sets, speech, work / 'boundaries')}", *SIZE]
model = ctxam.load_model(train(work, "student", speech, dev, [*keys, *overrides]))

# Users align one language at a time, so the confidences are fitted with the model adapting to each by itself.
model = with_confidences(model.replace(timing=replace(model.timing, adapts=True)), dev_sets, WRONG_SHARE)
no_words = Lexicon([], Orthography(UNDETERMINED, by_rules=True))
ctxam.save_model(model.replace(lexicon=no_words), work / "multilingual")
