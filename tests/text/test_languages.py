"""IPA, the mapping of labels to a model's phones, and pronunciations with no lexicon."""

import sys
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import python

import ctxam
from ctxam.text import ipa, languages
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning
from ctxam.text.languages import Language, checked_tag
from ctxam.text.lexicon import Lexicon, Orthography
from ctxam.text.lexicon_files import as_lexicon, read_lexicon
from ctxam.text.phone_mapping import phone_map
from ctxam.text.tokens import DEFAULT_NORMALISER, spoken_words
from ctxam.text.transliteration import rough_pronunciations

PHONES = "i e ɛ a o u ə p t k b d ɡ kʰ m n ŋ f s ʃ x h tʃ l r j w".split()  # noqa: SIM905
SPANISH = "El gobierno anunció ayer que las escuelas del país abrirán sus puertas la próxima semana. " * 4


def spelled(language, text):
    """Return the tokens of `text`, and a lexicon of their words by the rules of `language`."""
    lexicon = Lexicon([], Orthography(language, by_rules=True))
    tokens = DEFAULT_NORMALISER.tokens(text, lexicon)
    lexicon |= guess_pronunciations(lexicon, spoken_words(tokens))
    assert DEFAULT_NORMALISER.tokens(text, lexicon) == tokens  # the aligner divides the text again, with the guesses
    return tokens, lexicon


def test_the_chart_agrees_with_panphon():
    import panphon

    table = panphon.FeatureTable()
    known = {symbol: table.fts(unicodedata.normalize("NFD", symbol)) for symbol in ipa.CHART}
    compared = [(ipa.CHART[symbol], features) for symbol, features in known.items() if features]
    assert len(compared) > 80
    for sound, features in compared:
        assert isinstance(sound, ipa.Vowel) == (features["syl"] > 0), sound
        if isinstance(sound, ipa.Consonant):
            assert (sound.manner == "nasal") == (features["nas"] > 0), sound
            assert sound.voiced == (features["voi"] > 0) or sound.place >= ipa.PLACES[-2], sound


@pytest.mark.parametrize(
    ("label", "phones"),
    [
        *[("aː˥˩", "a"), ("a55", "a"), ("ã", "a"), ("t̪ʼ", "t"), ("k'ʷː", "k"), ("qʰ", "kʰ"), ("ɓ", "b"), ("g", "ɡ")],
        *[("t͡ɕʲ", "tʃ"), ("ʂ", "ʃ"), ("ç", "x"), ("ɲ", "ŋ"), ("ɾ", "r"), ("aj", "a j"), ("k͡p", "k p"), ("ⁿd", "n d")],
        *[("˧˥", ""), ("IY1", "i"), ("NG", "ŋ"), ("ш", "ʃ"), ("马", "m a")],
    ],
)
def test_a_label_takes_the_nearest_phones(label, phones):
    assert phone_map([label], PHONES) == {label: tuple(phones.split())}


def test_labels_of_an_unknown_alphabet_are_not_mapped():
    assert phone_map(["@", "tS", "E", "N", "r\\"], PHONES) == {}  # X-SAMPA, in which N is no ARPAbet
    assert phone_map(["ʃ", "AH0"], ["a", "b", "AH"]) == {"AH0": ("AH",)}  # this model's sounds are unknown


@given(st.lists(st.tuples(st.sampled_from([*"aiɛɔmnŋszk", "t͡s", "tʃ"]), st.sampled_from(["", "ʰ", "ː", "̃", "ʷː"]))))
def test_a_transcription_is_divided_into_its_phones(parts):
    phones = [unicodedata.normalize("NFC", letter + marks) for letter, marks in parts]
    assert ipa.split_phones("ˈ" + "".join(phones)) == phones


def test_a_lexicon_may_have_transcriptions_between_slashes(tmp_path):
    (tmp_path / "words").write_text("the\t/ðə/, /ði/\nchurch /ˈtʃɝtʃ/\nslash S L AE SH\n", encoding="utf-8")
    assert read_lexicon(tmp_path / "words") == as_lexicon(
        {"the": ["ð ə", "ð i"], "church": "tʃ ɝ tʃ", "slash": "S L AE SH"}
    )


@given(st.text(st.characters(categories=["L", "M"]), max_size=8))
def test_any_letters_are_transliterated_into_ipa(word):
    assert all(ipa.sounds_of(phone) for variant in rough_pronunciations(word.lower()) for phone in variant)


@pytest.mark.parametrize(
    ("language", "word", "phones"),
    [
        *[("es-MX", "Queso", "k e s o"), ("tr", "ILIK", "ɯ l ɯ k"), ("tr", "İLİK", "i l i k"), ("zh", "马", "m a")],
        *[("zh-HK", "我", "ŋ ɔ"), ("ja", "山", "j a m a"), ("x-own", "Ngarru", "ŋ a r u"), ("el", "Ούτε", "u t e")],
        *[("und", "шапка", "ʃ a p k a"), ("und", "ᏣᎳᎩ", "ts a l a ɡ i"), ("es", "Москва", "m o s k v a")],
    ],
)
def test_words_are_pronounced_with_no_lexicon(language, word, phones):
    _, lexicon = spelled(language, word)
    assert " ".join(lexicon.pronounce(word)[0].phones).replace("ː", "") == phones


def test_a_language_reads_its_own_numbers_and_divides_its_own_words():
    tokens, lexicon = spelled("es", "Tengo 21, y un B52.")
    assert ("veintiuno",) in tokens[1].readings
    assert ("B", "cincuenta", "y", "dos") in tokens[4].readings
    assert spelled("es", "50%")[0][0].readings[0] == ("cincuenta", "por", "ciento")
    assert all(map(lexicon.headword, spoken_words(tokens)))
    assert [token.text for token in spelled("zh", "我们走。")[0]] == ["我", "们", "走"]
    assert [token.text for token in spelled("ja", "水を飲む")[0]] == ["水", "を", "飲む"]


def test_turkish_capitals_do_not_find_the_other_i():
    lexicon = as_lexicon({"ilik": "i l i k"}).with_orthography(Orthography("tr", by_rules=False))
    assert (lexicon.headword("İLİK"), lexicon.headword("ILIK")) == ("ilik", None)
    assert guess_pronunciations(lexicon, ["ILIK"]) == as_lexicon({"ılık": "ɯ l ɯ k"})  # no entry has ı, so by rules


def test_an_abjad_s_words_may_have_their_short_vowels():
    variants = Language("ar").pronounce("كتب").variants
    assert {("k", "t", "b"), ("k", "ə", "t", "ə", "b")} < set(variants)


def test_a_bad_tag_and_a_missing_extra_say_what_to_do(monkeypatch):
    assert checked_tag("pt_br") == "pt-BR"
    with pytest.raises(ctxam.CtxamError, match=r'BCP 47.*"spanish"'):
        checked_tag("spanish")
    languages._japanese_tokeniser.cache_clear()
    monkeypatch.setitem(sys.modules, "janome.tokenizer", None)
    with pytest.raises(ctxam.CtxamError, match=r"ctxam\[japanese\]"):
        spelled("ja", "水")


def test_text_in_another_language_gets_a_warning_that_names_the_key():
    english = ctxam.load_model("english").lexicon
    assert "language=es" in language_warning(SPANISH.split()[:15], english)
    assert language_warning(["Xiaolong", "met", "Oyelaran", "in", "Tbilisi"], english) is None
    by_rules = {tag: Lexicon([], Orthography(tag, by_rules=True)) for tag in ("es", "fi", "cnh", "und")}
    assert [tag for tag in by_rules if language_warning(SPANISH.split(), by_rules[tag])] == ["fi"]


@pytest.mark.slow
def test_the_rules_leave_the_program_s_logging_alone():
    code = (
        "from ctxam.text.languages import *; Language('es').pronounce('si'); print(logging.root, logging.root.handlers)"
    )
    assert python("-c", code) == "<RootLogger root (WARNING)> []\n"
