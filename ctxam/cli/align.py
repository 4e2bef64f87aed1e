"""`ctxam align`."""

from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, hearing, open_model
from ctxam.corpus.layouts import read_utterances
from ctxam.corpus.utterance import Skips
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log
from ctxam.search.outputs import ctm, write_textgrid
from ctxam.training.data import transcribed, unknown_words


def run(config: DictConfig) -> None:
    require(config.beam is None or config.beam > 0, "beam must be positive.")
    model, utterances, skips = open_model(config), read_utterances(config.data), Skips()
    with computing(config) as (resources, out):
        model, ranks = model.to(resources.device), resources.ranks
        unknown = unknown_words(utterances, model.lexicon)
        with hearing(config, model, transcribed(utterances, model.lexicon, skips), resources, skips, out) as speech:
            speech.adapt(model, **given(config, "beam"))
            found = zip(speech.words(model, **given(config, "beam")), speech.store.recordings, strict=True)
            results = [(utterance, words, recording.seconds) for (utterance, words), recording in found]
        results = sorted(ranks.join(results), key=lambda result: result[0].id)
        skips.update((utterance.id, words) for utterance, words, _ in results if isinstance(words, str))
        if ranks.first:
            aligned = [
                (utterance, words, seconds) for utterance, words, seconds in results if not isinstance(words, str)
            ]
            for utterance, words, seconds in aligned:
                write_textgrid(out / f"{utterance.name}.TextGrid", words, seconds)
            for utterance in (one for one in utterances if one.id in skips.reasons):
                (out / f"{utterance.name}.TextGrid").unlink(missing_ok=True)  # an earlier run's would now mislead
            write_text(out / "words.ctm", (ctm(utterance.id, words) for utterance, words, _ in aligned))
            write_text(out / "phones.ctm", (ctm(one.id, word.phones) for one, words, _ in aligned for word in words))
            log.info("Aligned %d of %d utterances into %s", len(aligned), len(utterances), out)
        finish(out, skips, len(utterances), ranks, unknown)
