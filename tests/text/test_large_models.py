import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ctxam
from ctxam.search import language
from ctxam.text import arpa_blocks, files
from ctxam.text.arpa import ArpaFile, arpa_words, read_arpa
from ctxam.text.arpa_blocks import ArpaBlocks
from ctxam.text.kneser_ney import estimate_ngrams
from ctxam.text.ngram_pruning import Pruner
from ctxam.text.ngram_table import NGramTable
from ctxam.text.ngrams import END, START

WORDS = ["a", "b", "thé", "d\\", "e\u00a0!"]
NUMBERS = [
    "-1",
    "-.5",
    "-0.25",
    "-2.",
    "-1.5e-03",
    "-1E+01",
    "-1e-5",
    "-inf",
    "-100",
    "0",
    "+0",
    "nan",
    "1",
    "-",
    "-1.2.3",
    "x",
]


def model_of(seed, order):
    random = np.random.default_rng(seed)
    return estimate_ngrams([WORDS, *(random.choice(WORDS, 6).tolist() for _ in range(8))], order)


@pytest.fixture
def in_small_blocks(monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 50)
    monkeypatch.setattr(arpa_blocks, "COMPILED_CHARACTERS", 0)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_table_scores_as_the_dictionaries_do(tmp_path, in_small_blocks, order, header):
    model = model_of(order, order)
    lines = [line for line in str(model).split("\n") if header or not line.startswith("ngram ")]
    (tmp_path / "lm").write_text("\r\n".join(lines), encoding="utf-8")
    NGramTable.read(tmp_path / "lm").save(tmp_path)
    table = NGramTable.load(tmp_path)
    words = list(table.numbers)
    grams = np.random.default_rng(0).integers(len(words), size=(500, 4))
    expected = [model.log10(tuple(words[word] for word in gram[:-1]), words[gram[-1]]) for gram in grams]
    assert table.log10(grams) == pytest.approx(expected, abs=1e-4)
    assert sorted(arpa_words(tmp_path / "lm")) == sorted(WORDS)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(NUMBERS),
            st.sampled_from(["a b", "b\ta", " a  a ", "a z", "a"]),
            st.sampled_from(["", *NUMBERS]),
        ),
        max_size=3,
    )
)
def test_the_compiled_parser_accepts_and_refuses_what_the_plain_one_does(tmp_path_factory, entries):
    path = tmp_path_factory.mktemp("lm") / "lm"
    lines = ["\\data\\", "\\1-grams:", "-1 a", "-1 b", "-1 </s>", "\\2-grams:", *map(" ".join, entries), "", "\\end\\"]
    path.write_text("\n".join(lines))

    def parsed(characters):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(arpa_blocks, "COMPILED_CHARACTERS", characters)
            try:
                return sorted(row for block in ArpaBlocks(ArpaFile(path)) for row in np.hstack(block).tolist())
            except ctxam.CtxamError as error:
                return str(error)

    assert parsed(0) == parsed(10**6)


@pytest.mark.parametrize("others", [1, 12, 1000])
def test_a_pruned_model_keeps_its_probabilities_and_sums_to_one(tmp_path, in_small_blocks, others):
    model = model_of(0, 4)
    (tmp_path / "lm").write_text(str(model), encoding="utf-8")
    pruner = Pruner(others)
    pruned = pruner.model(NGramTable.read(tmp_path / "lm", pruner))
    kept = {gram: probability for grams in pruned.orders[1:] for gram, (probability, _) in grams.items()}
    assert min(others, 30) <= len(kept) <= 2 * others
    assert kept == pytest.approx({gram: model.log10(gram[:-1], gram[-1]) for gram in kept}, abs=1e-4)
    for history in (START,), ("a",), *pruned.orders[1]:
        assert sum(10 ** pruned.log10(history, word) for word in (*WORDS, END)) == pytest.approx(1, abs=1e-3)


def test_a_large_model_decides_what_its_pruned_form_cannot(tmp_path, monkeypatch):
    """The last word has a homophone, and only the word three before it tells which is meant."""
    lexicon = {"a": ["A"], "b": ["B"], "c": ["C"], "x": ["D"], "y": ["D"]}
    (tmp_path / "lm").write_text(str(estimate_ngrams([list("accx"), list("bccy")] * 3, 4)))
    monkeypatch.setenv("CTXAM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(language, "GRAPH_NGRAMS", 10)
    monkeypatch.setattr(language, "PRUNED_NGRAMS", 4)
    graphs = ctxam.TranscriptGraphs(lexicon, states=2)
    said = [
        [graphs.emissions.index((phone, state)) for phone in phones for state in (0, 1)] for phones in ("ACCD", "BCCD")
    ]
    scores = 50 * torch.eye(graphs.num_emissions)[torch.tensor(said)]
    for lattice_beam in None, 0:  # the second finds the model indexed
        decoder = ctxam.Decoder(graphs, tmp_path / "lm", lattice_beam=lattice_beam)
        assert ["".join(result.words) for result in decoder(scores)] == ["accx", "bccy"]
    (pruned,) = (tmp_path / "cache").rglob("pruned.arpa")
    assert len(read_arpa(pruned).orders) <= 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_size_is_read_from_the_header_alone(tmp_path, monkeypatch, encoding):
    ngrams = estimate_ngrams([["café", "noir"]], 2)
    (tmp_path / "lm").write_text(f"Modèle\n{ngrams}", encoding=encoding)
    monkeypatch.delattr(files, "_narrow_encoding")
    for limit, large in (6, True), (7, False):
        monkeypatch.setattr(language, "GRAPH_NGRAMS", limit)
        assert language.is_large(tmp_path / "lm") == large


def test_a_damaged_line_is_named_wherever_it_falls_in_a_block(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 5000)
    for line in 1, 700, 2000, 4000:
        (tmp_path / "text").write_bytes(b"a line\n" * (line - 1) + b"\xff\n")
        with pytest.raises(ctxam.CtxamError, match=f"text:{line}: the text is damaged"):
            list(files.read_lines(tmp_path / "text", encoding="utf-8"))
