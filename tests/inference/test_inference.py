from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from support import run_ctxam, takes

import ctxam
from ctxam.corpus.failures import FailureKind
from ctxam.corpus.layouts import read_utterances
from ctxam.io.ctm import read_ctm


@pytest.mark.parametrize(
    "form",
    [
        lambda samples: samples,
        lambda samples: torch.from_numpy(samples).float(),
        lambda samples: torch.from_numpy(samples)[None].requires_grad_(),
        lambda samples: np.stack([samples, samples], axis=1),
        lambda samples: (samples * 32768).astype(np.int16),
    ],
    ids=["array", "tensor", "channels-first", "channels-last", "int16"],
)
def test_samples_give_the_results_of_their_file(run, form):
    model = ctxam.load_model(run / "model")
    (utterance,) = takes(run, 1)
    samples, rate = soundfile.read(utterance.audio)
    assert model.align(form(samples), utterance.text, sample_rate=rate) == model.align(utterance.audio, utterance.text)
    assert model.transcribe(form(samples), run / "corpus/lm.arpa", sample_rate=rate) == utterance.text


def test_samples_need_their_rate():
    with pytest.raises(ctxam.CtxamError, match="sample_rate"):
        ctxam.Utterance("a", torch.zeros(100))


def test_a_token_may_stand_for_several_words_or_for_alternatives(run):
    model = ctxam.load_model(run / "model")
    utterance = next(utterance for utterance in takes(run, 20) if len(utterance.words) > 4)
    first, second, third, *rest = utterance.words
    wrong = next(word for word in ("coffee", "moon") if word != third)
    normaliser = ctxam.Normaliser({"12": f"{first} {second}", "St": [f"{wrong} {wrong}", third, wrong]})
    written = replace(utterance, text=" ".join(["12,", "st.", *rest]))
    (result,) = ctxam.Aligner(model, normaliser=normaliser).align([written])
    plain = model.align(utterance.audio, utterance.text)
    assert [(word.text, word.spoken) for word in result.words[:2]] == [("12,", (first, second)), ("st.", (third,))]
    assert result.words[0].phones == plain[0].phones + plain[1].phones
    assert result.words[1].phones == plain[2].phones
    assert result.words[2:] == plain[3:]


def test_results_keep_their_order_and_each_failure_has_its_kind(run, tmp_path):
    first, second = takes(run, 2)
    utterances = [
        replace(first, speaker="z"),
        replace(first, id="absent", audio=tmp_path / "absent.wav"),
        replace(first, id="long", text="coffee " * 200),
        replace(second, speaker="a"),
    ]
    results = ctxam.Aligner(ctxam.load_model(run / "model")).align(utterances)
    assert [result.utterance for result in results] == utterances
    assert [result.failure and result.failure.kind for result in results] == [
        None,
        FailureKind.AUDIO,
        FailureKind.NO_PATH,
        None,
    ]
    assert [word.text for word in results[3].words] == list(second.words)
    with pytest.raises(ctxam.CtxamError, match=first.id):
        ctxam.Aligner(ctxam.load_model(run / "model")).align([first, first])


def test_python_and_the_commands_agree_on_an_adapted_model(adapted_run, tmp_path):
    data, lm = adapted_run / "corpus/test", adapted_run / "corpus/lm.arpa"
    model, utterances = ctxam.load_model(adapted_run / "model"), read_utterances(data)
    run_ctxam("align", f"model={adapted_run / 'model'}", f"data={data}", f"out={tmp_path}")
    written = read_ctm(tmp_path / "words.ctm")
    for result in ctxam.Aligner(model).align(utterances):
        starts = [label.start for label in written[result.utterance.id]]
        assert [word.start for word in result.words] == pytest.approx(starts)
    results = ctxam.Recogniser(model, lm).transcribe(utterances, nbest=3)
    right = [result.text == utterance.text for result, utterance in zip(results, utterances, strict=True)]
    assert np.mean(right) > 0.8
    assert all(result.nbest[0].words == result.words for result in results)
