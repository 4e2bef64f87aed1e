"""Both have their features in memory. Kaldi also has its graphs compiled; ctxam's time includes expanding them."""

import torch

from benchmarks import kaldi
from benchmarks.bench import Bench, timed
from ctxam import load_model

BEAMS = 100.0, 400.0  # those of Kaldi's scripts, 10 and 40 on a retry, at their acoustic scale of 0.1


@torch.no_grad()
def run(bench: Bench) -> None:
    model = load_model(bench.model())
    speech, mixtures = bench.speech(model, "train"), kaldi.mixtures_of(model)
    features, found = kaldi.utterances_of(speech, model), {"ctxam": speech.align(model)}
    batches = (model.hmms.expand(speech.units(model, number)[1]).graphs for number in range(len(speech.batches)))
    fsts = [kaldi.transcript_fst(graphs, number) for graphs in batches for number in range(len(graphs))]

    def align(number: int) -> tuple[float, float | None]:
        spent = 0.0
        for beam in BEAMS:
            decoder = kaldi.kaldi.FasterDecoder(fsts[number], kaldi.kaldi.FasterDecoderOptions(beam=beam))
            seconds, (whole, _, score) = kaldi.search(decoder, mixtures, features[number])
            spent += seconds
            if whole:
                return spent, score
        return spent, None

    def peer() -> float:
        seconds, found["Kaldi"] = kaldi.in_jobs(align, len(fsts), bench.threads)
        return seconds

    mine, theirs = bench.medians(lambda: timed(lambda: speech.align(model)), peer)
    scored = [(score, len(frames)) for score, frames in zip(found["Kaldi"], features, strict=True) if score is not None]
    total, frames = map(sum, zip(*scored, strict=True))
    print(f"ctxam {mine:.2f} s, {found['ctxam'].log_likelihood:.4f} per frame, {len(found['ctxam'].failures)} failed")
    print(f"Kaldi {theirs:.2f} s, {total / frames:.4f} per frame, {len(fsts) - len(scored)} failed")
    print(f"{theirs / mine:.1f} times as fast")
