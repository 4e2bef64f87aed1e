import copy
import json
import shutil

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, STORED, damaged, edits, python

import ctxam
from ctxam.features.precomputed import Precomputed
from ctxam.model.description import PARTS
from ctxam.model.storage import fingerprint
from ctxam.search.beam_search import BeamSearch
from ctxam.search.lattice import Weights

EXPECTED = json.loads((STORED / "expected.json").read_text())


def take(run):
    audio = min((run / "corpus" / "test").rglob("*.wav"))
    return audio, audio.with_suffix(".txt").read_text().strip()


@pytest.mark.parametrize("name", EXPECTED)
def test_stored_models_still_open_and_give_the_same_scores(name):
    model = ctxam.load_model(STORED / name)
    samples = torch.sin(torch.arange(16_000.0).double() ** 1.5 / 200).float() / 4
    extractor = model.front_end.extractor
    frames = samples.view(100, -1) if isinstance(extractor, Precomputed) else extractor(samples, 16_000)
    frames = frames[:, : extractor.dimension]
    features = model.front_end(frames - frames.mean(0), torch.tensor([0, len(frames)]))
    total = ctxam.forward_backward(model(features[None]), model.graphs(["see calm"]))
    assert total.item() == pytest.approx(EXPECTED[name], rel=1e-3)


def test_the_stored_models_cover_every_built_in_class():
    described = "".join((STORED / name / "model.json").read_text() for name in EXPECTED)
    assert [name for name in PARTS if f'"class": "{name}"' not in described] == []


@pytest.mark.parametrize("fixture", ["run", "adapted_run"])
@pytest.mark.slow
def test_a_moved_model_aligns_and_transcribes(request, tmp_path, fixture):
    run = request.getfixturevalue(fixture)
    model = ctxam.load_model(shutil.copytree(run / "model", tmp_path / "moved"))
    audio, text = take(run)
    words = model.align(audio, f"“{text.title()}!” —")
    truth = [
        line.split() for line in (run / "corpus/test/truth.ctm").read_text().splitlines() if line.startswith(audio.stem)
    ]
    assert " ".join(word.text for word in words) == f"“{text.title()}!”"
    assert [phone.start for word in words for phone in word.phones] == pytest.approx(
        [float(row[2]) for row in truth], abs=0.04
    )
    assert model.transcribe(audio, lm=run / "corpus/lm.arpa") == text
    assert copy.deepcopy(model).double().align(audio, text) == model.align(audio, text)
    path, _ = ctxam.viterbi(model(model.features(audio, text)[None]), model.graphs([text]))
    silent = torch.isin(path[0], torch.tensor(model.hmms.tying.lookup("sil", "sil", "sil")))
    assert (~silent).nonzero()[0].item() == round(100 * words[0].start)


def test_what_cannot_be_aligned_says_why(run, tmp_path):
    model, (audio, text) = ctxam.load_model(run / "model"), take(run)
    with pytest.raises(ctxam.CtxamError, match="needs at least"):
        model.align(audio, (text + " ") * 30)
    with pytest.raises(ctxam.CtxamError, match="missing"):
        model.align(tmp_path / "absent.wav", text)


def test_saving_keeps_everything_and_spares_other_folders(run, tmp_path):
    model = ctxam.load_model(run / "model")
    for _ in range(2):
        ctxam.save_model(model, tmp_path / "copy")
    assert fingerprint(ctxam.load_model(tmp_path / "copy")) == fingerprint(model)
    with pytest.raises(ctxam.CtxamError, match="something other than a model"):
        ctxam.save_model(model, tmp_path)


class Linear(ctxam.Scorer):
    def __init__(self, weight):
        super().__init__()
        self.weight = torch.nn.Parameter(weight)

    @property
    def num_emissions(self):
        return self.weight.shape[1]

    def forward(self, features):
        return torch.cat([features**2, features, torch.ones_like(features[..., :1])], dim=-1) @ self.weight


def test_ones_own_scorer_aligns_and_is_loaded_only_when_allowed(tmp_path, run):
    model = ctxam.load_model(STORED / "1-list")
    means, precisions = (
        model.scorer.means[model.scorer.offsets[:-1]],
        (-model.scorer.log_spreads).exp()[model.scorer.offsets[:-1]],
    )
    constants = (precisions.log() - means**2 * precisions).sum(1, keepdim=True) / 2
    ctxam.save_model(
        model.replace(scorer=Linear(torch.cat([-precisions / 2, means * precisions, constants], dim=1).T)),
        tmp_path / "own",
    )
    with pytest.raises(ctxam.CtxamError, match=r"Linear.*allow="):
        ctxam.load_model(tmp_path / "own")
    assert ctxam.load_model(tmp_path / "own", allow=[Linear]).align(*take(run)) == model.align(*take(run))


def test_a_stored_lexicon_keeps_its_language_and_its_own_labels():
    lexicon = ctxam.load_model(STORED / "3-mapped").lexicon
    assert (lexicon.language, lexicon.written["see"][0].phones, lexicon["see"][0].phones) == (
        "en",
        ("s", "iː"),
        ("S", "IY"),
    )


def test_stored_counts_still_agglomerate():
    model = ctxam.load_model(STORED / "1-back-off")
    assert model.agglomerate(1e9).scorer.num_emissions == sum(model.hmms.phones.states) < model.scorer.num_emissions


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    description = shutil.copytree(STORED / "1-list", tmp_path / "model") / "model.json"
    description.write_text(description.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(ctxam.CtxamError, match="Upgrade"):
        ctxam.load_model(tmp_path / "model")


@settings(max_examples=150)
@given(st.sampled_from(["model.json", "lexicon.txt", "tensors.safetensors"]), edits())
def test_a_damaged_model_is_refused_or_still_has_its_tensors(tmp_path, name, changes):
    folder = shutil.copytree(STORED / "1-adapted", tmp_path / "model", dirs_exist_ok=True)
    whole = ctxam.load_model(folder).state_dict()
    (folder / name).write_bytes(damaged((folder / name).read_bytes(), changes))
    try:
        model = ctxam.load_model(folder)
    except ctxam.CtxamError as error:
        assert str(folder) in str(error)
    else:  # the edit hit a space, a setting or a word
        torch.testing.assert_close(model.state_dict(), whole, atol=0, rtol=0)


@pytest.mark.parametrize("name", [name for name in EXPECTED if not name.startswith("3-")])
def test_a_migrated_model_is_saved_as_the_stored_one_of_the_new_format(name, tmp_path):
    ctxam.save_model(ctxam.load_model(STORED / name), tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["format"] == 3
    assert fingerprint(ctxam.load_model(tmp_path)) == fingerprint(ctxam.load_model(STORED / f"3{name[1:]}"))


@pytest.mark.slow
def test_the_python_interface_does_not_import_hydra():
    python(
        "-c", "import sys, ctxam.tying, ctxam.training.stages; from ctxam import *; assert 'hydra' not in sys.modules"
    )


def test_the_encoder_example_learns(run):
    printed = python(ROOT / "examples/encoder.py", run / "corpus/train", run / "corpus/lexicon.txt")
    first, *_, last = (float(line.split()[-1]) for line in printed.splitlines() if line.startswith("step"))
    assert last < first - 1


def test_the_durations_example_covers_the_recording(run):
    import soundfile

    audio, text = take(run)
    rows = [line.split() for line in python(ROOT / "examples/durations.py", run / "model", audio, text).splitlines()]
    assert sum(int(frames) for _, frames in rows) == round(soundfile.info(audio).duration * 22_050 / 256)
    assert len(rows) > 2 * len(text.split())


def test_transcribing_follows_a_new_front_end(run):
    model, (audio, text), lm = ctxam.load_model(run / "model"), take(run), run / "corpus/lm.arpa"
    assert model.transcribe(audio, lm) == text
    model.front_end = model.front_end.then(-torch.eye(len(model.front_end.matrix)))
    assert model.transcribe(audio, lm) != text


def test_the_first_pass_takes_the_weights_that_were_given(adapted_run, monkeypatch):
    model, used, search = ctxam.load_model(adapted_run / "model"), [], BeamSearch.__call__
    monkeypatch.setattr(BeamSearch, "__call__", lambda *inputs: used.append(inputs[2]) or search(*inputs))
    model.transcribe(take(adapted_run)[0], adapted_run / "corpus/lm.arpa")
    used.clear()
    model.weights = Weights(3.0, 1.0)
    model.transcribe(take(adapted_run)[0], adapted_run / "corpus/lm.arpa")
    assert used == [model.weights] * 2
