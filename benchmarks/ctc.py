"""`CTCDecoder` with the corpus's trigram on the outputs of wav2vec2-base-960h, beside greedy search and pyctcdecode.

Both decoders are tuned on `dev`. Each then runs on one thread, at the narrowest beam that keeps its best error rate.
"""

import gzip
import itertools
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import soundfile
import torch
from torch import Tensor

import ctxam
from benchmarks.bench import Bench, timed
from ctxam.corpus.layouts import read_utterances
from ctxam.text.arpa import read_arpa

MODEL = "facebook/wav2vec2-base-960h"
LEEWAY = 0.05  # points of WER
Decode = Callable[[Tensor], str]


def _outputs(bench: Bench, name: str) -> dict[str, Any]:
    """The model's vocabulary, and each utterance's text and log-probabilities. They are computed once, and kept."""
    path = bench.work / f"wav2vec2-{name}.pt"
    if not path.exists():
        transformers = import_module("transformers")
        processor = transformers.Wav2Vec2Processor.from_pretrained(MODEL)
        model = transformers.Wav2Vec2ForCTC.from_pretrained(MODEL).eval().requires_grad_(False)
        items = []
        for utterance in read_utterances(bench.corpus / name):
            samples, rate = soundfile.read(utterance.audio, dtype="float32")
            logits = model(processor(samples, sampling_rate=rate, return_tensors="pt").input_values).logits
            items.append((utterance.text, logits[0].log_softmax(1)))
        bench.work.mkdir(parents=True, exist_ok=True)
        torch.save({"vocab": processor.tokenizer.get_vocab(), "items": items}, path)
    return torch.load(path)


def _error_rate(decode: Decode, items: list[tuple[str, Tensor]]) -> float:
    return ctxam.score([text for text, _ in items], [decode(scores) for _, scores in items]).rate


def _narrowest(decoders: dict[str, Decode], items: list[tuple[str, Tensor]]) -> dict[str, Decode]:
    """Of `decoders` in order of their beams, return the first that is about as good as the best, and the last."""
    rates = {name: _error_rate(decode, items) for name, decode in decoders.items()}
    first = next(name for name, rate in rates.items() if rate <= min(rates.values()) + LEEWAY)
    return {name: decoders[name] for name in (first, list(decoders)[-1])}


def _text(decoder: ctxam.CTCDecoder, scores: Tensor) -> str:
    return decoder(scores[None], times=False)[0].text


def _ours(vocabulary: dict[str, int], lm: Path, items: list[tuple[str, Tensor]]) -> dict[str, Decode]:
    tuned = ctxam.CTCDecoder(vocabulary, lm=lm)
    tuned.tune([scores for _, scores in items], transcripts=[text for text, _ in items])
    weights = {"lm_weight": tuned.lm_weight, "word_penalty": tuned.word_penalty}
    beams = {beam: ctxam.CTCDecoder(vocabulary, lm=lm, beam=beam, **weights) for beam in (8, 12, 16, 20)}
    decoders = {f"{tuned}, beam {beam}": partial(_text, decoder) for beam, decoder in beams.items()}
    return {"CTCDecoder, defaults": partial(_text, ctxam.CTCDecoder(vocabulary, lm=lm))} | _narrowest(decoders, items)


def _peer(bench: Bench, vocabulary: dict[str, int], lm: Path, items: list[tuple[str, Tensor]]) -> dict[str, Decode]:
    plain = bench.work / "trigram.arpa"
    plain.write_bytes(gzip.decompress(lm.read_bytes()))
    build = partial(import_module("pyctcdecode").build_ctcdecoder, sorted(vocabulary, key=vocabulary.get), str(plain))

    def text(decoder: Any, width: int, scores: Tensor) -> str:
        return decoder.decode(scores.numpy(), beam_width=width)

    decoder, rates = build(), {}
    for settings in itertools.product((0.15, 0.3, 0.5), (0.0, 1.5), (-10.0, -3.0, 0.0)):
        decoder.reset_params(**dict(zip(("alpha", "beta", "unk_score_offset"), settings, strict=True)))
        rates[settings] = _error_rate(partial(text, decoder, 10), items)
    best = dict(zip(("alpha", "beta", "unk_score_offset"), min(rates, key=rates.get), strict=True))
    decoder.reset_params(**best)
    decoders = {f"pyctcdecode {best}, width {width}": partial(text, decoder, width) for width in (2, 4, 10, 30, 100)}
    return {"pyctcdecode, defaults": partial(text, build(), 100)} | _narrowest(decoders, items)


def run(bench: Bench) -> None:
    sets = {name: _outputs(bench, name) for name in ("dev", "test")}
    vocabulary, lm = sets["dev"]["vocab"], bench.corpus / "trigram.arpa.gz"
    known, names = set(read_arpa(lm).words), sorted(vocabulary, key=vocabulary.get)
    torch.set_num_threads(1)

    def greedy(scores: Tensor) -> str:
        return "".join(names[token] for token in scores.argmax(1).unique_consecutive().tolist() if token).replace(
            "|", " "
        )

    decoders = {"greedy": greedy} | _ours(vocabulary, lm, sets["dev"]["items"])
    if find_spec("pyctcdecode") and find_spec("kenlm"):
        decoders |= _peer(bench, vocabulary, lm, sets["dev"]["items"])
    else:
        print("Skipped the peer. Install it with `pip install --no-deps pyctcdecode pygtrie kenlm`.")
    times = bench.medians(
        *(
            partial(timed, lambda own=own: [own(scores) for _, scores in sets["dev"]["items"]])
            for own in decoders.values()
        )
    )
    for (name, decode), seconds in zip(decoders.items(), times, strict=True):
        rates = []
        for part, outputs in sets.items():
            covered = [item for item in outputs["items"] if known.issuperset(item[0].split())]
            rates.append(
                f"{part} {_error_rate(decode, outputs['items']):.2f}, covered {_error_rate(decode, covered):.2f}"
            )
        print(f"{name}: {'; '.join(rates)}; {seconds:.2f} s for dev")
