"""Both have their features in memory. Kaldi also has its graphs compiled; ctxam's time includes expanding them."""

from functools import partial

import torch

from benchmarks import kaldi
from benchmarks.bench import Bench, timed, with_copied_gaussians
from ctxam import load_model
from ctxam.inference.state_aligner import StateAligner
from ctxam.search.forced import BEAM, WIDE_BEAM

BEAMS = 100.0, 400.0  # those of Kaldi's scripts, 10 and 40 on a retry, at their acoustic scale of 0.1
EXACT = 3000.0
ROUNDING = 1.0  # of an utterance's score


@torch.no_grad()
def run(bench: Bench) -> None:
    model = load_model(bench.model())
    speech = bench.features(model, "train")
    mixtures = kaldi.mixtures_of(model)
    features = kaldi.utterances_of(speech, model)
    transcripts = (StateAligner(model).transcripts(speech, number) for number in range(len(speech)))
    batches = (model.hmms.expand(compiled.graphs).graphs for compiled in transcripts)
    fsts = [kaldi.transcript_fst(graphs, number) for graphs in batches for number in range(len(graphs))]

    def align(number: int) -> tuple[float, float]:
        spent = 0.0
        for beam in BEAMS:
            decoder = kaldi.kaldi.FasterDecoder(fsts[number], kaldi.kaldi.FasterDecoderOptions(beam=beam))
            seconds, (whole, _, score) = kaldi.search(decoder, mixtures, features[number])
            spent += seconds
            if whole:
                return spent, score
        return spent, -torch.inf

    def totals(beam: float) -> torch.Tensor:
        return torch.cat([search.posteriors.totals for search in StateAligner(model, beam).search(speech)]).double()

    peer = partial(kaldi.in_jobs, align, len(fsts), bench.threads)
    best, theirs = totals(EXACT), torch.tensor(peer()[1], dtype=torch.float64)
    # Kaldi keeps 20 states whatever the beam, so equal beams do not make equal search errors.
    matched = next(beam for beam in range(int(BEAM), int(EXACT), 10) if totals(beam).sum() >= theirs.sum())
    beams = {"training's beam": BEAM, "Kaldi's score": matched, "the beam of align": WIDE_BEAM}
    own = (partial(timed, partial(StateAligner(model, beam).align, speech)) for beam in beams.values())
    twice = partial(timed, partial(StateAligner(with_copied_gaussians(model), matched).align, speech))
    *seconds, doubled, other = bench.medians(*own, twice, lambda: peer()[0])

    def errors(found: torch.Tensor) -> str:
        lost = best - found
        return f"{(lost > ROUNDING).sum()} of {len(best)} missed, {lost.sum() / sum(map(len, features)):.4f} per frame"

    print(f"Kaldi: {other:.2f} s, {errors(theirs)}")
    for (name, beam), mine in zip(beams.items(), seconds, strict=True):
        print(f"ctxam at {name}, {beam:g}: {mine:.2f} s, {errors(totals(beam))}; {other / mine:.1f} times as fast")
    rest = 2 * seconds[1] - doubled
    print(f"If scoring took no time, at {matched}: {rest:.2f} s; {other / rest:.1f} times as fast")
