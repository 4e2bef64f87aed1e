"""Text as people write it, and lexicons as spreadsheets save them."""

import pytest

import ctxam
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.lexicon import Lexicon, Orthography
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER, spoken_words


@pytest.fixture(scope="module")
def english():
    return ctxam.load_model("english").lexicon


def can_be_read(text, spoken, lexicon):
    rests = {spoken + " "}
    for token in DEFAULT_NORMALISER.tokens(text, lexicon):
        heads = ["".join(f"{word} " for word in reading).lower().replace("-", " ") for reading in token.readings]
        rests = {rest.removeprefix(head) for rest in rests for head in heads if rest.startswith(head)}
    return "" in rests


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("KXQ", "k x q"),
        ("the US and the WHO", "the u s and the w h o"),
        ("two NGOs", "two n g o's"),
        ("MP4 and R&D", "m p four and r and d"),
        ("COVID-19", "covid nineteen"),
        ("CHAPTER XLIV", "chapter forty four"),
        ("Louis XIV", "louis the fourteenth"),
        ("Tues. Feb. 3, 2009", "tuesday february third two thousand nine"),
        ("25/12/1999", "the twenty fifth of december nineteen ninety nine"),
        ("3/4/05", "march fourth oh five"),
        ("2021-07-09", "july ninth twenty twenty one"),
        ("1914-1918", "nineteen fourteen to nineteen eighteen"),
        ("(617) 555-0142", "six one seven five five five oh one four two"),
        ("+1-800-555-1234", "one eight oh oh five five five twelve thirty four"),
        ("555.867.5309", "five five five eight six seven five three zero nine"),
        ("250ml at -3°F", "two hundred fifty milliliters at minus three degrees fahrenheit"),
        ("1 m by 9 in at 80 km/h", "one meter by nine inches at eighty kilometers an hour"),
        ("$5 million or $2bn", "five million dollars or two billion dollars"),
        ("10-20% of 5-10kg for $10-20", "ten to twenty percent of five to ten kilograms for ten to twenty dollars"),
        ("1½ or 9 €", "one and a half or nine euros"),
        ("see #00:00:04-5# it 00;00;04;10", "see it"),
        ("7:30pm", "seven thirty p m"),
        ("6'2\"", "six foot two"),
        ("No. 7 is #1", "number seven is number one"),
        ("https://www.moon.org/new-2", "w w w dot moon dot org slash new dash two"),
        ("ann@moon.co.uk.", "ann at moon dot co dot u k"),
        ("[00:01.000 --> 00:02.500] see (laughs) it", "see it"),
        ("Bo van der Berg (he/him): see it. 12 So do\n13 it", "see it. so do it"),
    ],
)
def test_it_can_be_read_as_people_say_it_before_and_after_guessing(english, written, spoken):
    guessed = guess_pronunciations(english, spoken_words(DEFAULT_NORMALISER.tokens(written, english)))
    assert can_be_read(written, spoken, english) and can_be_read(written, spoken, english | guessed)


@pytest.mark.parametrize("text", ["I did mix it in a civil way", "WHO SAT IN IT WITH US", "he sat. in the sun."])
def test_plain_words_have_one_reading(english, text):
    assert [token.readings for token in DEFAULT_NORMALISER.tokens(text, english)] == [
        ((word,),) for word in text.split()
    ]


def test_other_languages_have_letters_numerals_and_digits():
    spanish = Lexicon([], Orthography("es", by_rules=True))
    assert can_be_read("la DGT del siglo XX", "la de ge te del siglo veinte", spanish)
    assert can_be_read("555-1020", "cinco cinco cinco diez veinte", spanish)


@pytest.mark.parametrize(
    "table",
    [
        "see,S IY\nthe,DH AH\nthe,DH IY\n",
        "see;S IY;;\r\n;;;\r\nthe;DH AH;DH IY;\r\n",
        '"see", "S IY"\n"the", "DH AH"\n"the", "DH IY"\n',
        "see,S,IY\nthe,DH,AH\nthe,DH,IY\n",
        '\ufeffMy words,,\nPhones,Notes,Word\nS IY,"yes, sure",see\nDH AH,,the\nDH IY,,the\n',
        "word;pronunciation 1;pronunciation 2;IPA\nsee;S IY;;si\nthe;DH AH;DH IY;ðə\n",
        "word\tpronunciation\nsee\tS IY\nthe\tDH AH\nthe\tDH IY\n",
        '"see"\t"S IY"\n"the"\t"DH AH"\n"the"\t"DH IY"\n',
        "word,phone1,phone2\nsee,S,IY\nthe,DH,AH\nthe,DH,IY\n",
        "word,pronunciation,\nsee,S,IY\nthe,DH,AH\nthe,DH,IY\n",
        "sep=;\nWord ID;lemma;English word;phone_count;phones\n1;x;see;2;S IY\n2;y;the;2;DH AH, DH IY\n",
        "My words,,\nsee,S IY,verb\nthe,DH AH,article\nthe,DH IY,article\n",
        "see|S IY\nthe|DH AH\nthe|DH IY\n",
    ],
)
def test_a_spreadsheet_gives_the_plain_lexicon(tmp_path, table):
    (tmp_path / "plain").write_text("see S IY\nthe DH AH\nthe DH IY\n")
    (tmp_path / "table").write_bytes(table.encode())
    assert str(read_lexicon(tmp_path / "table")) == str(read_lexicon(tmp_path / "plain"))


def test_marks_in_a_plain_lexicon_are_no_delimiters_and_unspaced_ipa_is_divided(tmp_path):
    (tmp_path / "a").write_text(",comma K AA M AH\n;semi S EH M IY\n1,000 TH AW\nsee s i |\n")
    assert list(read_lexicon(tmp_path / "a")) == [",comma", ";semi", "1,000", "see"]
    (tmp_path / "a").write_text("word,ipa\nmoon,muːn\nsee,siː\nice cream,aɪs kɹiːm\n", encoding="utf-8")
    assert read_lexicon(tmp_path / "a")["moon"][0].phones == ("m", "uː", "n")
    (tmp_path / "a").write_text("see,S IY\nit,IH T\nis,IH Z\nmoon,\n")
    with pytest.raises(ctxam.CtxamError, match='a:4: "moon" has no phones'):
        read_lexicon(tmp_path / "a")
