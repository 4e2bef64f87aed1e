import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctxam.text.arpa import read_arpa
from ctxam.text.lexicon_files import as_lexicon, read_lexicon
from ctxam.text.tokens import DEFAULT_NORMALISER


def lexicon_of(words):
    return as_lexicon(dict.fromkeys(words.split(), "A"))


ENGLISH = lexicon_of("the and of one two three four five six seven eight nine ten well known yes no don't us 'em")


def read(text, lexicon=ENGLISH):
    return [
        (token.text, [" ".join(one) for one in token.readings]) for token in DEFAULT_NORMALISER.tokens(text, lexicon)
    ]


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("1984,", "nineteen eighty four"),
        ("2005", "two thousand and five"),
        ("1,250", "one thousand two hundred fifty"),
        ("(3.14)", "three point one four"),
        ("22nd", "twenty second"),
        ("1990s", "nineteen nineties"),
        ("$5.50", "five dollars and fifty cents"),
        ("£1", "one pound"),
        ("50%.", "fifty percent"),
        ("10:05", "ten oh five"),
        ("3/4", "three quarters"),
        ("007", "oh oh seven"),
        ("-5", "minus five"),
        ("10–20", "ten to twenty"),
        ("well-known", "well known"),
        ("Dr.", "doctor"),
        ("&", "and"),
    ],
)
def test_a_token_is_kept_as_written_and_read_as_people_say_it(written, spoken):
    ((text, readings),) = read(written)
    assert text == written and spoken in readings


def test_numbers_and_clitics_follow_the_lexicon_s_language():
    german = lexicon_of("eins zwei drei vier fünf sechs sieben acht neun zehn einundzwanzig prozent")
    assert read("21%", german)[0][1][0] == "einundzwanzig prozent"
    assert read("l’homme", lexicon_of("l' homme")) == [("l’homme", ["l’ homme"])]
    assert read("21", lexicon_of("see")) == [("21", ["21"])]


def test_dashes_brackets_labels_and_unspaced_scripts_divide_as_they_sound():
    assert read("Ann Lee: yes—no [clears throat]\n[0:01:02] so: no") == [
        ("Ann", ["Ann", ""]),
        ("Lee:", ["Lee:", ""]),
        ("yes—", ["yes—"]),
        ("no", ["no"]),
        ("[clears throat]", ["[clears throat]"]),
        ("[0:01:02]", [""]),
        ("so:", ["so:", ""]),
        ("no", ["no"]),
    ]
    assert [text for text, _ in read("我们喜欢北京。", lexicon_of("我 我们 们 喜欢 北京 北"))] == [
        "我们",
        "喜欢",
        "北京",
    ]


@given(
    st.lists(st.sampled_from([*"ab1.,:$%-–—'[]<>/ \n北", "e\u0301", "no", "\u00ad", "²", "٣"]), max_size=14).map(
        "".join
    )
)
def test_spans_are_in_order_and_hold_their_tokens(text):
    end = 0
    for token, span in DEFAULT_NORMALISER.located(text, ENGLISH):
        written = unicodedata.normalize("NFC", text[slice(*span)].replace("\u00ad", ""))
        assert end <= span[0] < span[1] and written.split() == token.text.split() and token.readings
        end = span[1]


@pytest.mark.parametrize(
    ("written", "entry"),
    [
        *[("it.", "it"), ("IT,", "IT"), ("Busse;", "Busse"), ("'til!", "'til"), ("'til'", "til"), ("Isı", "ısı")],
        *[("itʼs", "it's"), ("it´s", "it's"), ("[it]", None), ("[Noise].", "[noise]")],
    ],
)
def test_a_word_finds_the_entry_that_is_spelled_most_like_it(written, entry):
    assert lexicon_of("IT it Buße Busse 'til til isi ısı it's [noise]").headword(written) == entry


def test_tabs_divide_a_lexicon_s_columns(tmp_path):
    (tmp_path / "a").write_text("san jose\tS AE N\nısı\t1 s 1\nat\t1\t0.2\t1\t1\tAE T\nan\t0,5\tAE N\n", "utf-8")
    assert [(word, *variant) for word, variant in read_lexicon(tmp_path / "a").entries()] == [
        ("san jose", ("S", "AE", "N"), 1, 0.5),
        ("ısı", ("1", "s", "1"), 1, 0.5),
        ("at", ("AE", "T"), 1, 0.2),
        ("an", ("AE", "N"), 0.5, 0.5),
    ]


def test_only_spaces_and_tabs_divide_an_arpa_line(tmp_path):
    lines = "-1 </s>\n-1 non\u00a0!\n-1 \u3000\n-2 thé\n-1 the\u0301 -0.1\n"
    (tmp_path / "a").write_text(f"\\data\\\nngram 1=5\n\\1-grams:\n{lines}\\end\\\n", "utf-8")
    assert read_arpa(tmp_path / "a").words == ["non\u00a0!", "\u3000", "thé"]
