import random
import re

from ctxam.text.guessing import grapheme_lexicon, guess_pronunciations
from ctxam.text.letter_to_sound import LetterToSound
from ctxam.text.lexicon import Lexicon, Pronunciation
from ctxam.text.lexicon_files import as_lexicon

# A made-up spelling with a digraph, a letter of two phones, one that depends on the next, and a silent one.
RULES = {"sh": "SH", "x": "K S", "c(?=i)": "S", "c": "K", "e$": "", "a": "AA", "i": "IY", "s": "S", "m": "M"}


def say(word):
    found = re.finditer("|".join(f"({rule})" for rule in RULES), word)
    return tuple(phone for match in found for phone in list(RULES.values())[match.lastindex - 1].split())


def phones(lexicon):
    return {word: one.phones for word, one in lexicon.entries()}


def test_the_rules_of_a_spelling_are_learned():
    chance = random.Random(0)
    syllables = [consonant + vowel for consonant in ("sh", "x", "c", "s", "m") for vowel in "ai"]
    words = sorted(
        {"".join(chance.choices(syllables, k=chance.randint(2, 4))) + chance.choice(["", "me"]) for _ in range(700)}
    )
    lexicon = Lexicon([*((word, Pronunciation(say(word))) for word in words[::2]), ("mi", Pronunciation(("AA",)))])
    found = phones(guess_pronunciations(lexicon, words))
    assert found.keys() == set(words[1::2])
    assert sum(said == say(word) for word, said in found.items()) >= 0.98 * len(found)
    odd = "“Shá-mi!”", "[mama]", "ma2", "zaza", words[0].upper()
    assert phones(guess_pronunciations(lexicon, odd)) == {"shá-mi": ("SH", "AA", "AA")}


def test_letters_are_the_phones_without_a_lexicon():
    lexicon = grapheme_lexicon(["Don’t,", "don't", "ÉTÉ", "—", "42", "<noise>", "हिंदी"])
    assert phones(lexicon) == {"don't": tuple("dont"), "été": tuple("été"), "हिंदी": tuple("हिंदी")}
    assert phones(guess_pronunciations(lexicon, ["Not", "x"])) == {"not": tuple("not")}


def test_stress_can_be_dropped():
    lexicon = Lexicon(("a", Pronunciation(own)) for own in [("AH0", "2"), ("AH1", "2")])
    assert [one.phones for one in lexicon.unstressed()["a"]] == [("AH", "2")]


def test_a_kept_model_guesses_as_a_new_one_does_and_a_damaged_one_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("CTXAM_CACHE", str(tmp_path))
    monkeypatch.setattr("ctxam.text.letter_to_sound.CACHED_WORDS", 0)
    lexicon = as_lexicon({"sam": "S AE M", "mat": "M AE T", "tam": "T AE M", "mass": "M AE S"})
    assert LetterToSound(lexicon)("sat") == ("S", "AE", "T")
    (kept,) = tmp_path.rglob("*.json")
    with monkeypatch.context() as patch:
        patch.delattr(LetterToSound, "_learned")
        assert LetterToSound(lexicon)("sat") == ("S", "AE", "T")
    kept.write_text(kept.read_text()[:50])
    assert LetterToSound(lexicon)("sat") == ("S", "AE", "T") and len(kept.read_text()) > 50
