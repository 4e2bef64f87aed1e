import jiwer
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ctxam.evaluation.errors import Errors, align_sentences, count_errors, score
from ctxam.evaluation.phones import folded, read_folding


@settings(max_examples=200)
@given(st.lists(st.sampled_from("abc"), min_size=1, max_size=9), st.lists(st.sampled_from("abc"), max_size=9))
def test_errors_match_jiwer(reference, hypothesis):
    ours, theirs = count_errors(reference, hypothesis), jiwer.process_words(" ".join(reference), " ".join(hypothesis))
    assert ours.total == theirs.substitutions + theirs.deletions + theirs.insertions
    assert ours.deletions - ours.insertions == theirs.deletions - theirs.insertions
    assert 0 <= ours.substitutions <= theirs.substitutions


def test_timit_folds_its_61_labels_to_38_and_silence():
    labels = """b d g p t k dx q jh ch s sh z zh f th v dh m n ng em en eng nx l r w y hh hv el iy ih eh ey ae aa aw ay
    ah ao oy ow uh uw ux er ax ix axr ax-h pau epi h# bcl dcl gcl pcl tcl kcl""".split()  # noqa: SIM905
    assert (len(set(labels)), len(set(folded(labels, read_folding("timit39"))))) == (61, 38)


def test_case_and_punctuation_do_not_count_but_a_missing_hypothesis_does():
    references = {"1": ["“It’s", "—", "well,”", "boys'"], "2": ["a", "b"]}
    assert score(references, {"1": ["IT'S", "WELL", "BOYS"]}) == Errors(5, substitutions=1, deletions=2)


@given(st.lists(st.sampled_from("cdf"), max_size=9), st.lists(st.sampled_from("cdf"), max_size=9))
@example(["f", "d"], ["d", "c"])
def test_the_aligned_words_show_the_errors_that_are_counted(reference, hypothesis):
    pairs = align_sentences(reference, hypothesis)
    assert [[word for word in side if word] for side in zip(*pairs, ("", ""), strict=True)] == [reference, hypothesis]
    substitutions = sum(bool(said and heard and said != heard) for said, heard in pairs)
    deletions, insertions = (sum(not pair[side] for pair in pairs) for side in (1, 0))
    assert count_errors(reference, hypothesis) == Errors(len(reference), substitutions, deletions, insertions)
