"""`ctxam align`."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from omegaconf import DictConfig

from ctxam.cli.session import computing, finish, given, hearing, open_model, read_data
from ctxam.corpus.spelling import guess
from ctxam.corpus.usable import transcribed, unknown_words
from ctxam.corpus.utterance import Skips, Utterance, words_of
from ctxam.model.fit import Fitted, fitted
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import write_text
from ctxam.runtime.progress import log
from ctxam.search.outputs import Turn, ctm, write_textgrid


def _write_textgrids(out: Path, utterances: list[Utterance], aligned: dict[str, Fitted]) -> None:
    recordings: dict[str, list[tuple[Utterance, Fitted]]] = defaultdict(list)
    for utterance in utterances:
        recordings[utterance.name] += [(utterance, aligned[utterance.id])] if utterance.id in aligned else []
    for name, parts in recordings.items():
        if parts:
            turns = [Turn(utterance.speaker, utterance.start, one.words) for utterance, one in parts]
            write_textgrid(out / f"{name}.TextGrid", turns, max(one.recording.total for _, one in parts))
        else:
            (out / f"{name}.TextGrid").unlink(missing_ok=True)  # an earlier run's would now mislead


def _write_fits(out: Path, results: dict[str, Fitted]) -> None:
    """The worst first. An utterance with no path has the lowest fit there is."""
    rows = sorted((one.fit, name) for name, one in results.items())
    write_text(out / "fit.txt", (f"{name} {fit:.3f}\n" for fit, name in rows))
    words = [
        (fit, name, word) for name, one in results.items() for word, fit in zip(one.words, one.word_fits, strict=True)
    ]
    words.sort(key=lambda row: row[0])
    write_text(out / "word_fit.txt", (f"{name} {word.start:.3f} {fit:.3f} {word.text}\n" for fit, name, word in words))


def run(config: DictConfig) -> None:
    require(config.beam is None or config.beam > 0, "beam must be positive.")
    model, skips = open_model(config), Skips()
    with computing(config) as (resources, out):
        utterances, ranks = read_data(config, resources, out), resources.ranks
        named = {utterance.id: utterance for utterance in utterances}
        if config.picture and config.picture not in named:
            raise CtxamError(f'{config.data} has no utterance "{config.picture}". Give an id such as {min(named)}.')
        guessed = guess(model.lexicon, words_of(utterances) if config.guess else ())
        model = model.replace(lexicon=model.lexicon | guessed)
        model, unknown = model.to(resources.device), unknown_words(utterances, model.lexicon)
        with hearing(
            config, model, transcribed(utterances, model.lexicon, skips), resources, skips, out, True
        ) as speech:
            speech.adapt(model, **given(config, "beam"))
            found = ranks.join(list(fitted(speech, model, **given(config, "beam"))))
        results = dict(sorted(((one.recording.utterance.whole, one) for one in found), key=lambda pair: pair[0]))
        aligned = {name: one for name, one in results.items() if one.words}
        for name, one in results.items():
            skips.update(one.failures if one.words else [(name, one.failures[0][1])])
        if ranks.first:
            _write_textgrids(out, utterances, aligned)
            write_text(out / "words.ctm", (ctm(name, one.words) for name, one in aligned.items()))
            write_text(
                out / "phones.ctm", (ctm(name, word.phones) for name, one in aligned.items() for word in one.words)
            )
            _write_fits(out, results)
            (out / "states.txt").unlink(missing_ok=True)
            if config.states:
                rows = ((name, np.concatenate(one.states).tolist()) for name, one in aligned.items())
                write_text(out / "states.txt", (f"{name} {' '.join(map(str, states))}\n" for name, states in rows))
            if config.picture in aligned:
                from ctxam.evaluation.pictures import draw_alignment

                draw_alignment(out / "picture.png", named[config.picture], aligned[config.picture].words)
            elif config.picture:
                log.warning("%s was not aligned, so it has no picture.", config.picture)
            log.info("Aligned %d of %d utterances into %s", len(aligned), len(utterances), out)
        finish(out, skips, len(utterances), ranks, unknown, guessed)
