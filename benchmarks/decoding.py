"""Both search the same graph with the same model and weights, for the best path only, with their features in memory."""

from collections.abc import Callable

from benchmarks import kaldi
from benchmarks.bench import Bench, timed, with_copied_gaussians
from ctxam import load_model
from ctxam.evaluation.errors import score
from ctxam.evaluation.sets import references_of
from ctxam.inference.lattice_decoder import LatticeDecoder
from ctxam.search.beam_search import Pruning

EVERY = 4  # of the test utterances, since Kaldi would take most of an hour on all
TOLERANCE = 0.3  # points of WER
LIMITS = [(10, 700), (11, 1000), (12, 2000), (13, 3500), (14, 5000), (15, 7000), (16, 10_000), (18, 20_000)]
Search = Callable[[float, int], tuple[float, list[list[int]], float]]  # seconds, words and their summed score


def run(bench: Bench) -> None:
    model = load_model(bench.model())
    speech, weights = bench.features(model, "test", EVERY), model.weights
    lattices = LatticeDecoder.for_language_model(model, bench.corpus / "trigram.arpa.gz", speech.resources)
    references = references_of(speech.utterances())
    features, mixtures = kaldi.utterances_of(speech, model), kaldi.mixtures_of(model)
    fst = kaldi.decoding_fst(lattices.searcher.search, weights)

    heavier = LatticeDecoder(with_copied_gaussians(model), lattices.graph)
    heavier.searcher = lattices.searcher

    def mine(beam: float, active: int, decoder: LatticeDecoder = lattices) -> tuple[float, list[list[int]], float]:
        found = {}
        seconds = timed(lambda: found.update(decoder.decode(speech, weights, Pruning(beam, active, 0.0))))
        words, scores = zip(*(one.lattice.best(weights) for one in found.values()), strict=True)
        return seconds, list(words), sum(scores)

    def theirs(beam: float, active: int) -> tuple[float, list[list[int]], float]:
        scaled = {"beam": beam * weights.lm_weight, "beam_delta": 0.5 * weights.lm_weight}
        decoder = kaldi.kaldi.FasterDecoder(fst, kaldi.kaldi.FasterDecoderOptions(max_active=active, **scaled))
        seconds, found = kaldi.in_jobs(
            lambda n: kaldi.search(decoder, mixtures, features[n]), len(features), bench.threads
        )
        return seconds, [words for _, words, _ in found], sum(total for *_, total in found) / weights.lm_weight

    def rate(name: str, search: Search, limits: tuple[float, int]) -> float:
        seconds, words, total = search(*limits)
        errors = score(references, dict(zip(references, map(lattices.vocabulary.lookup, words), strict=True)))
        print(
            f"{name} at beam {limits[0]:g} and {limits[1]}: {seconds:.1f} s, WER {errors.rate:.2f}, score {total:.0f}"
        )
        return errors.rate

    def fastest(name: str, search: Search, wanted: float) -> tuple[float, int]:
        return next((limits for limits in LIMITS if rate(name, search, limits) <= wanted), LIMITS[-1])

    print(f"{len(features)} utterances, {sum(map(len, features)) / 6000:.0f} minutes")
    default = Pruning.beam, Pruning.max_active
    wanted = rate("ctxam's default", mine, default) + TOLERANCE
    own, other = fastest("ctxam", mine, wanted), fastest("Kaldi", theirs, wanted)
    usual, quick, doubled, peer = bench.medians(
        lambda: mine(*default)[0], lambda: mine(*own)[0], lambda: mine(*own, heavier)[0], lambda: theirs(*other)[0]
    )
    print(f"Kaldi {peer:.1f} s; ctxam {quick:.1f} s, {peer / quick:.1f} times as fast")
    print(f"ctxam at its default {usual:.1f} s, {peer / usual:.1f} times as fast")
    rest = 2 * quick - doubled
    print(f"If scoring took no time: {rest:.1f} s, {peer / rest:.1f} times as fast")
