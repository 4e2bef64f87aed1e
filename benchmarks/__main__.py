"""Time ctxam and its peers in turn on the same work and threads, and print medians and ratios."""

import argparse
import multiprocessing
import os
import sys
from pathlib import Path

from benchmarks.bench import Bench, measure

ROOT = Path(__file__).resolve().parent.parent
ON_RANDOM_DATA = {
    "kernels": "each back end's throughput, and scoring as a share of the matrix-multiply rate",
    "em": "forward-backward and an EM step, beside hmmlearn and pomegranate",
    "loss": "HMMLoss with its graphs, beside ctc_loss",
    "chains": "ctxam.functional, beside torchaudio, torch and monotonic-alignment-search",
}
ON_SPEECH = {
    "alignment": "one pass, beside Kaldi's C++",
    "decoding": "beside Kaldi's C++, at each one's fastest beam for the default's WER",
    "ctc": "CTCDecoder on wav2vec2-base-960h, beside greedy decoding and pyctcdecode",
    "aligners": "boundary errors and times, beside viter and the Montreal Forced Aligner",
    "boundaries": "the built-in English model's boundary errors on clean and degraded speech, and after adapting",
    "speakers": "the WER of SAT with little speech from each speaker",
    "chapters": "training on long recordings, beside training on their separate utterances",
    "language": "decoding with a language model of 145 million n-grams",
    "runs": "whole commands on the corpus",
    "training": "from audio to SAT, beside Kaldi's own programs and viter",
    "parallel": "two threads and two ranks, beside two separate processes",
    "timeline": "where a core idles while sat trains on two threads, and the share that is serial",
    "start": "the help, one short file, and what compiling the kernels adds",
    "scale": "the corpus ten and twenty times over",
    "long": "the test set as one recording",
    "imperfect": "that recording, with speech that its text lacks and text that is not spoken",
    "confidence": "how well confidences and uncertainties tell what is wrong",
    "languages": "the multilingual model on VoxAngeles and on each locale of Common Voice",
    "faults": "how many recordings with planted faults are named as doubtful, and how many clean ones",
    "segments": "what a data set keeps of exact transcripts, and of wrong ones",
    "denominator": "lattice-free MMI's, beside the torch reference and the network",
    "host": "the share of the work that a GPU would leave to the host",
    "gpu_work": "the operations, bytes and launches of a pass on a GPU, and the tensor cores' precision",
    "tying": "each way of tying, and building back-off models",
}


def main() -> None:
    every = ON_RANDOM_DATA | ON_SPEECH
    listing = "\n".join(f"  {name:13}{about}" for name, about in every.items())
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    corpora = os.environ.get("CTXAM_CORPORA")
    parser.add_argument("names", nargs="*", help="by default, all of those below")
    parser.add_argument(
        "--corpus",
        type=Path,
        default=Path(corpora, "librispeech") if corpora else None,
        help="the LibriSpeech subset; by default $CTXAM_CORPORA/librispeech",
    )
    parser.add_argument("--work", type=Path, default=ROOT / "runs" / "benchmark", help="keeps models and features")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--every", type=int, default=5, help="aligners, training and host use one in so many utterances"
    )
    parser.add_argument("--music", type=Path, help="a folder of music for faults, in place of synthetic music")
    given = parser.parse_args()
    if unknown := set(given.names) - set(every):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(every)}")
    if min(given.threads, given.repeats, given.every) < 1:
        parser.error("--threads, --repeats and --every must be positive")
    os.environ |= {"OMP_WAIT_POLICY": "PASSIVE", "OPENBLAS_NUM_THREADS": str(given.threads)}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    bench = Bench(
        given.corpus and given.corpus.absolute(),
        given.work.absolute(),
        given.threads,
        given.repeats,
        given.every,
        given.music,
    )
    failed = False
    for name in given.names or every:
        print(f"\n# {name}: {every[name]}", flush=True)
        if name in ON_SPEECH and not (bench.corpus and (bench.corpus / "train").is_dir()):
            print("Skipped: there is no corpus with a train/ folder. Set CTXAM_CORPORA, or give --corpus.")
            failed |= bool(given.names)
            continue
        # Each has its own process, since Kaldi's bindings hang if they are imported after OpenFst's.
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(name, bench))
        process.start()
        process.join()
        failed |= bool(process.exitcode)
    sys.exit(failed)


if __name__ == "__main__":
    main()
