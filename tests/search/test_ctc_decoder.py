"""`CTCDecoder`, beside greedy decoding and the enumeration of all labellings."""

import itertools
import math
import unicodedata

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctxam
from ctxam.runtime.errors import CtxamError
from ctxam.text.arpa import read_arpa
from ctxam.text.kneser_ney import estimate_ngrams

LETTERS = ["<pad>", "|", "a", "b"]
PIECES = ["<pad>", "▁a", "▁", "b"]
TEXT = [["a", "ab"], ["ab", "b", "a"], ["bb", "a", "ab"], ["b"], ["a", "a"]]
WIDE = {"beam": 1e3, "max_active": 2000, "lattice_beam": 1e3}


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    path = tmp_path_factory.mktemp("lm") / "lm.arpa"
    path.write_text(str(estimate_ngrams(TEXT, 3)))
    return path


def words_of(labels, names):
    text = "".join(names[label] for label, _ in itertools.groupby(labels) if label)
    return tuple(text.replace("|", " ").replace("▁", " ").split())


def peaked(names, said, height=9.0):
    return height * torch.eye(len(names))[[names.index(name) for name in said]][None]


@given(st.integers(0, 2**31), st.sampled_from([LETTERS, PIECES]))
def test_with_no_lexicon_and_no_language_model_it_is_greedy(seed, names):
    scores = 2 * torch.randn(3, 40, 4, generator=torch.Generator().manual_seed(seed))
    results = ctxam.CTCDecoder(names)(scores, [40, 0, 7])
    expected = [
        words_of(row[:length].argmax(1).tolist(), names) for row, length in zip(scores, (40, 0, 7), strict=True)
    ]
    assert [tuple(result.words) for result in results] == expected


@pytest.mark.parametrize("names", [LETTERS, PIECES], ids=["letters", "pieces"])
@pytest.mark.parametrize("lexicon", [None, ["a", "ab", "b", "bb"]], ids=["open", "closed"])
@pytest.mark.parametrize("seed", range(3))
def test_the_best_sentences_and_the_references_have_the_scores_of_enumeration(lm, names, lexicon, seed):
    scores = (2 * torch.randn(1, 6, 4, generator=torch.Generator().manual_seed(seed))).log_softmax(2)
    ngrams, table = read_arpa(lm), scores[0].tolist()
    rarest = min(ngrams.log10((), word) for word in ngrams.words)
    acoustic = {}
    for labels in itertools.product(range(4), repeat=6):
        score, words = sum(table[time][label] for time, label in enumerate(labels)), words_of(labels, names)
        acoustic[words] = max(score, acoustic.get(words, -math.inf))

    def language(words):
        history, total = ("<s>",), 0.0
        for word in (*words, "</s>"):
            is_known = (word,) in ngrams.orders[0]
            total += math.log(10) * ngrams.log10(history, word) if is_known else math.log(10) * rarest - 0.7 * len(word)
            history += (word,)
        return total

    allowed = [words for words in acoustic if not lexicon or set(words) <= set(lexicon)]
    totals = {words: acoustic[words] / 0.8 + language(words) + 0.5 * len(words) for words in allowed}
    settings = {"lm_weight": 0.8, "word_penalty": -0.5, **WIDE} | ({} if lexicon else {"unknown_penalty": 0.7})
    decoder = ctxam.CTCDecoder(names, lexicon, lm, **settings)
    (lattice,) = decoder.lattices(scores)
    sentences, found = lattice.nbest(3)
    best = max(totals, key=totals.get)
    assert tuple(sentences[0]) == tuple(decoder(scores)[0].words) == best
    assert found[0] == pytest.approx(totals[best], abs=1e-4)
    # Recombination inside a word can cost a lesser sentence its best alignment, but can never give it more.
    assert all(score <= totals[tuple(words)] + 1e-4 for words, score in zip(sentences, found, strict=True))
    (reference,) = decoder.reference_lattices(scores, None, ["AB b"])
    assert float(reference.language.sum()) == pytest.approx(language(("ab", "b")), abs=1e-4)
    assert -math.inf < reference.total() <= totals["ab", "b"] + 1e-4


def test_words_have_times_tokens_and_posteriors():
    scores = peaked(LETTERS, ["<pad>", "a", "a", "<pad>", "b", "<pad>", "|", "|", "<pad>", "b", "<pad>"], 20)
    scores[0, 9, 2] = 20 - math.log(3)
    (result,) = ctxam.CTCDecoder(LETTERS, frame_seconds=0.1)(scores, nbest=2)
    assert [(word.text, word.start, word.end) for word in result.timed_words] == [("ab", 0.1, 0.5), ("b", 0.9, 1.0)]
    assert [(token.text, token.start, token.end) for token in result.timed_words[0].phones] == [
        ("a", 0.1, 0.3),
        ("b", 0.4, 0.5),
    ]
    assert result.confidences == pytest.approx([1, 0.75])
    assert [sentence.words for sentence in result.nbest] == [["ab", "b"], ["ab", "a"]]


def test_phones_with_no_separator_are_divided_by_the_lexicon_and_homophones_by_the_language_model(tmp_path):
    phones = ["-", "T", "H", "TH", "UW", "AY"]
    (tmp_path / "lm").write_text(str(estimate_ngrams([["tie", "two"], ["to", "thigh"]] * 3, 2)))
    (tmp_path / "lexicon").write_text("to T UW\ntwo T UW\nthigh TH AY\ntie T AY\ntie(2) T H AY\n")
    decoder = ctxam.CTCDecoder(phones, tmp_path / "lexicon", tmp_path / "lm")
    scores = torch.cat([peaked(phones, said.split()) for said in ("T H AY T UW", "T UW - TH AY")])
    assert [result.text for result in decoder(scores)] == ["tie two", "to thigh"]
    assert ctxam.CTCDecoder(phones, separator=None)(scores)[1].text == "T UW TH AY"


def test_special_tokens_spell_nothing_and_the_language_model_may_have_another_case(lm):
    vocabulary = {"<pad>": 0, "<s>": 1, "|": 2, "A": 3, "B": 4}
    scores = peaked(list(vocabulary), ["<s>", "A", "|", "A", "B", "|"])
    scores[0, 4, 0] = 9.5
    assert ctxam.CTCDecoder(vocabulary)(scores)[0].text == "A A"
    assert ctxam.CTCDecoder(vocabulary, lm=lm, lm_weight=3)(scores)[0].text == "A AB"


@pytest.mark.parametrize(
    "said, text",
    [
        ("我 们 喜 欢 北 京", "我们 喜欢 北京"),
        ("ı ş ı k | i ş", "Işık İŞ"),
        ("ᄒ ᅡ ᆫ | ᄀ ᅮ ᆨ", "한 국"),
        ("\u095b ा", "ज़ा"),
    ],
)
def test_other_scripts_are_decoded_and_their_references_score_alike(said, text, tmp_path):
    names = list(dict.fromkeys(["<pad>", "|", *said.split()]))
    (tmp_path / "lm").write_text(str(estimate_ngrams([text.split()], 2)), encoding="utf-8")
    decoder, scores = ctxam.CTCDecoder(names, lm=tmp_path / "lm"), peaked(names, said.split())
    (sentence,), best = decoder.lattices(scores)[0].nbest(1)
    assert sentence == ("ışık iş" if "ş" in text else unicodedata.normalize("NFC", text)).split()
    assert decoder.reference_lattices(scores, None, [text])[0].total() == pytest.approx(float(best), abs=1e-4)


def test_bytes_and_the_unknown_token_stay_in_the_words():
    names = ["<pad>", "▁c", "a", "<0xC3>", "<0xA9>", "<unk>"]
    assert ctxam.CTCDecoder(names)(peaked(names, [*names[1:5], "▁c", "<unk>"]))[0].words == ["caé", "c<unk>"]


def test_a_long_recording_outgrows_the_first_memory(lm):
    said = list("ab|a|") * 3000
    (result,) = ctxam.CTCDecoder(LETTERS, lm=lm, max_active=3)(peaked(LETTERS, said))
    assert result.words == ["ab", "a"] * 3000 and result.timed_words[-1].start == pytest.approx(0.02 * (len(said) - 2))


def test_a_last_word_that_is_cut_off_is_reported():
    (result,) = ctxam.CTCDecoder(LETTERS, ["a", "bab"], beam=3)(peaked(LETTERS, "a|ba"))
    assert (result.words, result.statistics.unfinished) == (["a"], 1)


def test_tuning_finds_the_weight_at_which_the_language_model_corrects_the_errors(lm):
    scores = peaked(LETTERS, "ab|b|b")
    scores[0, 5, 2] = 7
    decoder = ctxam.CTCDecoder(LETTERS, lm=lm, lm_weight=0.6)
    assert decoder(scores)[0].text == "ab b b"
    assert decoder.tune([scores[0], scores[0, :1]], transcripts=["ab b a", "a"]) == 0
    assert decoder(scores)[0].text == "ab b a"
    fresh = ctxam.CTCDecoder(LETTERS, lm=lm)
    fresh.load_state_dict(decoder.state_dict())
    assert (fresh.lm_weight, fresh.word_penalty) == (decoder.lm_weight, decoder.word_penalty)


def test_faults_are_named(lm, tmp_path):
    (tmp_path / "words").write_text("a\nab AE B\n")
    for message, call in {
        'words:2: The lexicon spells "ab" with "AE"': lambda: ctxam.CTCDecoder(LETTERS, tmp_path / "words"),
        'cannot spell "x" of the lexicon': lambda: ctxam.CTCDecoder(LETTERS, ["x"]),
        "as several words": lambda: ctxam.CTCDecoder(LETTERS, {"ab": "a | b"}),
        "The separator is not among the tokens": lambda: ctxam.CTCDecoder("-ab "),
        "can spell no word": lambda: ctxam.CTCDecoder("-|xy", lm=lm),
        "unknown_penalty needs an lm": lambda: ctxam.CTCDecoder(LETTERS, unknown_penalty=2),
        r"must be \[B, T, 4\], not \[1, 4, 9\]. They seem": lambda: ctxam.CTCDecoder(LETTERS)(torch.zeros(1, 4, 9)),
        "NaN": lambda: ctxam.CTCDecoder(LETTERS)(torch.full((1, 2, 4), math.nan)),
    }.items():
        with pytest.raises(CtxamError, match=message):
            call()
    with pytest.warns(UserWarning, match="cannot spell these words of .*: ab, b, bb"):
        ctxam.CTCDecoder("-|a", lm=lm)
    with pytest.warns(UserWarning, match="lacks these words of the lexicon: ba"):
        ctxam.CTCDecoder(LETTERS, ["a", "ba"], lm)
