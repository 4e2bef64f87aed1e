"""Choosing the model that training starts from, and the lexicon with which that model trains on the corpus."""

from collections.abc import Mapping
from dataclasses import replace

from ctxam.corpus.audio import has_only_features
from ctxam.corpus.corpora import Corpus
from ctxam.corpus.utterance import possible_words, words_of
from ctxam.features.extractor import Extractor
from ctxam.features.mel import MFCC
from ctxam.inference.acoustic_model import AcousticModel, load_model
from ctxam.inference.lexicons import built_in_for, built_in_phones_fit, chosen_lexicon
from ctxam.runtime.progress import log
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning
from ctxam.text.lexicon import Lexicon, with_stress_as_in
from ctxam.text.phone_mapping import is_ipa
from ctxam.training.stage import Stage
from ctxam.training.stages.flat_start import FlatStart


def built_in_start(stages: Mapping[str, Stage], corpus: Corpus, extractor: Extractor) -> AcousticModel | None:
    """Return the pretrained model, shipped with ctxam, that replaces the flat start, or None to keep the flat start.

    A model is returned only if the first of several `stages` is a `FlatStart` with `built_in` set, and if that stage's
    settings, the features and the lexicon's phones suit a built-in model.
    """
    first = next(iter(stages.values()), None)
    if not (isinstance(first, FlatStart) and first.built_in and len(stages) > 1):
        return None
    if first != FlatStart(built_in=True, hours=0.5, shortest=True):
        cause = "the settings of the first stage were changed"
    elif extractor != MFCC() or any(map(has_only_features, corpus.train)):
        cause = "the run does not compute the default MFCC features"
    elif not built_in_phones_fit(corpus.lexicon):
        cause = "the lexicon has phones that are neither IPA nor ARPAbet"
    else:
        name = built_in_for(corpus.lexicon.language, corpus.lexicon)
        log.info("Training starts from the built-in model %s.", name)
        return load_model(name)
    log.info("Training has a flat start, and does not start from a built-in model, because %s.", cause)
    return None


def _is_continued(known: Lexicon, own: Lexicon) -> bool:
    """Return whether the model's lexicon `known` can be kept and extended with words of the corpus's lexicon `own`.

    The two must use the same phone alphabet (such as IPA), and `own` must not name another language. `known` must have
    entries, and must not rely on rule-based grapheme-to-phoneme conversion.
    """
    same_alphabet = set(own.phones) <= set(known.phones) or is_ipa(own.phones) == is_ipa(known.phones)
    return bool(known) and same_alphabet and own.language in (None, known.language) and not known.by_rules


def continuing(model: AcousticModel, corpus: Corpus, is_given: bool) -> tuple[AcousticModel, Corpus]:
    """Return `model` and `corpus` with a common lexicon for training, written in the model's phones.

    Args:
        model: The initial model.
        corpus: The training corpus, with its own lexicon or with a lexicon made from the spelling of its words.
        is_given: Whether the user chose the model with `init`. If not, it is a built-in model that replaces the flat
            start, and only the corpus's lexicon is used, without the words of the model's lexicon.
    """
    known, own, guessed = model.lexicon.written, corpus.lexicon.written, corpus.guessed
    if corpus.lexicon is model.lexicon:
        return model, corpus
    if is_given and corpus.is_spelled and (known or known.language or own.language):
        lexicon = chosen_lexicon(model, own.language)
        if warning := language_warning(words_of(corpus.train, lexicon), lexicon):
            log.warning("%s", warning.replace("language=", "corpus.language="))
        guessed = guess_pronunciations(lexicon, possible_words(corpus.train, lexicon))
        lexicon |= guessed
    elif is_given and _is_continued(known, alike := with_stress_as_in(own, known.phones)):
        # The model's lexicon entries hold its learned pronunciations, so the corpus adds only new words.
        lexicon = known | Lexicon(entry for entry in alike.entries() if known.headword(entry[0]) is None)
    else:
        lexicon = own
    model = model._with_lexicon(lexicon)
    return model, replace(corpus, lexicon=model.lexicon, guessed=guessed)
