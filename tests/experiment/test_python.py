"""Everything from Python, with no files."""

import os
from dataclasses import replace

import pytest
import soundfile
import torch
from hydra import compose, initialize_config_dir
from support import ROOT, STORED, model_of, python, takes

import ctxam
from ctxam.corpus.layouts import read_utterances
from ctxam.model.storage import fingerprint
from ctxam.runtime.resources import deterministic
from ctxam.training.stages import FlatStart, Map, TreeStage
from ctxam.tying import DecisionTrees

TAKE = ctxam.Utterance("a", torch.zeros(1600), sample_rate=16_000, text="see")


def in_memory(folder):
    return [
        replace(utterance, audio=soundfile.read(utterance.audio, dtype="float32")[0], sample_rate=16_000)
        for utterance in read_utterances(folder)
    ]


def test_a_user_s_experiment_is_composed_even_inside_another_hydra_application(run, tmp_path, caplog):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults: [triphone, _self_]\nbeam: 9\n"
        "stages: {triphone: {iterations: 1, leaves: 60, tying: {min_leaf_frames: 10}}}"
    )
    (tmp_path / "theirs.yaml").write_text("answer: 42")
    settings = {"experiment": "mine", "config_dir": tmp_path, "init": ctxam.load_model(run / "stages/monophone/model")}
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert ctxam.train(takes(run, 20), **settings).scorer.num_emissions == 60
        assert compose("theirs").answer == 42
    assert "not its beam" in caplog.text
    model = ctxam.train(takes(run, 20), **settings, overrides=["stages.triphone.tying.leaves=70"])
    assert model.scorer.num_emissions == 70


def test_samples_in_memory_train_the_model_of_the_command(adapted_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corpus = adapted_run / "corpus"
    train, dev, test = (in_memory(corpus / name) for name in ("train", "dev", "test"))
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # as the command had
    with deterministic():  # on a GPU, only deterministic runs give the same bits
        model = ctxam.train(train, lexicon=corpus / "lexicon.txt", experiment="sat", dev=dev, lm=corpus / "lm.arpa")
    torch.set_num_threads(threads)
    assert fingerprint(model) == model_of(adapted_run)
    assert not list(tmp_path.iterdir())
    result = ctxam.score(test, ctxam.Recogniser(model, corpus / "lm.arpa").transcribe(test))
    assert result.interval[0] <= result.rate < 5


def test_a_list_of_stages_resumes_and_leaves_its_first_model_alone(run, tmp_path, capsys):
    utterances = takes(run, 20)
    stages = [FlatStart(iterations=2, soft_iterations=1), TreeStage(iterations=1), TreeStage(iterations=1)]
    settings = {"tree_3": {"leaves": 75, "min_leaf_frames": 10}}
    first, again = (ctxam.train(utterances, stages=stages, settings=settings, out=tmp_path) for _ in range(2))
    assert "tree_3: 1 of 1 iterations were done before" in capsys.readouterr().err
    assert fingerprint(first) == fingerprint(again) == model_of(tmp_path)
    assert first.scorer.num_emissions == 75
    assert first.lexicon["see"][0].phones == ("s", "e", "e")
    with torch.inference_mode():
        adapted = ctxam.train(utterances, stages=[Map()], init=first)
    assert fingerprint(adapted) != fingerprint(first) == fingerprint(again)


def test_rescoring_and_phones(run):
    model, utterances, lm = ctxam.load_model(run / "model"), takes(run, 5), run / "corpus/lm.arpa"
    phones = [
        [phone.text for word in result.words for phone in word.phones]
        for result in ctxam.Aligner(model).align(utterances)
    ]
    assert ctxam.score(phones, ctxam.Recogniser.for_phones(model, phones).transcribe(utterances)).rate < 10
    plain, rescored = (ctxam.Recogniser(model, lm, rescore=larger).transcribe(utterances) for larger in (None, lm))
    assert [result.words for result in rescored] == [result.words for result in plain]


def test_scores_by_id_with_a_second_system():
    references = {"a": "see the moon", "b": ["so", "far"]}
    result = ctxam.score(references, {"a": "See the moon!"}, other=references)
    assert (result.words, result.deletions, result.rate, result.comparison.difference) == (5, 2, 40, 40)
    assert ctxam.score(["ix pau b"], ["ih b"], fold="timit39").rate == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ctxam.train(TAKE), "a list of ctxam.Utterance, not Utterance"),
        (lambda: ctxam.train(["take.wav"]), "a ctxam.Utterance, not str"),
        (lambda: ctxam.train([TAKE], lexicon=["see"]), "a path, or a mapping"),
        (lambda: ctxam.train([TAKE], lexicon={"see": 3}), 'The entry of "see" must be its phones'),
        (lambda: ctxam.train([TAKE], experiment="sta"), 'Did you mean "sat"'),
        (lambda: ctxam.train([TAKE], stages=["tree"]), "must be a stage"),
        (lambda: ctxam.train([TAKE], stages=[FlatStart], experiment="sat"), "not both"),
        (lambda: ctxam.train([TAKE], settings={"triphone": {"leafs": 1}}), 'Did you mean "leaves"'),
        (lambda: ctxam.train([TAKE], settings={"triphone": {"leaves": "9"}}), "leaves must be a whole number"),
        (lambda: ctxam.train([TAKE], device="tpu"), "auto, cpu or cuda"),
        (lambda: ctxam.train([TAKE], features="mfcc"), "one of ctxam.features"),
        (lambda: ctxam.score("see", "see"), "a list of strings"),
        (lambda: ctxam.score(["see"], ["see", "it"]), "1 references, but hypotheses has 2"),
        (lambda: ctxam.score({"a": "see"}, {"b": "see"}), "no reference: b"),
        (lambda: ctxam.Aligner("RUN/model"), "ctxam.load_model"),
        (lambda: ctxam.Recogniser(ctxam.load_model(STORED / "1-list"), 3), "ARPA"),
        (lambda: ctxam.Decoder({"see": "S IY"}, "lm.arpa"), "a ctxam.TranscriptGraphs"),
        (lambda: ctxam.HMMLoss()([[0.0]], None), "ctxam.Graphs"),
        (lambda: ctxam.TranscriptGraphs({"a": "x"}, tying=DecisionTrees()), "what the tie method"),
        (lambda: ctxam.Utterance("a", [0.0], sample_rate=8000), "a path, a tensor or a NumPy array"),
    ],
)
def test_a_wrong_argument_is_told_what_is_accepted(call, message):
    with pytest.raises(ctxam.CtxamError, match=message):
        call()


def test_the_tied_encoder_example_learns_the_demo(run, tmp_path):
    example, corpus = ROOT / "examples/tied_encoder.py", run / "corpus"
    assert len(example.read_text().splitlines()) < 80
    for command, data, resource in ("train", "train", "lexicon.txt"), ("decode", "test", "lm.arpa"):
        lines = [f"{take.audio}\t{take.text}\n" for take in read_utterances(corpus / data)[::2]]
        (tmp_path / command).write_text("".join(lines))
        arguments = command, tmp_path / command, corpus / resource, tmp_path / "model"
        printed = python(example, *arguments, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert float(printed.split("WER ")[1].split()[0]) < 15
