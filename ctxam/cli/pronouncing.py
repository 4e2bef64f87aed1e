"""Choosing the model and the pronunciations from the config keys that `ctxam align`, `check` and `adapt` share."""

from collections.abc import Sequence
from typing import NamedTuple

from omegaconf import DictConfig

from ctxam.cli.session import given_lexicon, named_model
from ctxam.corpus.utterance import Utterance, possible_words, words_of
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.inference.lexicons import built_in_for, chosen_lexicon
from ctxam.runtime.errors import require
from ctxam.runtime.progress import log
from ctxam.text.guessing import guess_pronunciations
from ctxam.text.identification import language_warning
from ctxam.text.lexicon import Lexicon
from ctxam.text.lexicon_files import read_lexicon


class ChosenModel(NamedTuple):
    """The acoustic model that `ctxam align`, `check` or `adapt` uses, with the name or path that selected it.

    The model has the lexicon that the command's keys ask for. Guessed pronunciations have not been added.
    """

    name: str
    model: AcousticModel

    @classmethod
    def of(cls, config: DictConfig, lexicon: Lexicon | None = None) -> "ChosenModel":
        """Open the model and the lexicon that the keys of `config` ask for.

        If the caller has already read the file that `lexicon=` names, it passes the result as `lexicon`.
        """
        has_file = config.lexicon or config.words
        require(
            has_file or not config.encoding,
            "encoding= applies to the file of lexicon= or words=. Give one of those files, or remove encoding=.",
        )
        if config.lexicon and lexicon is None:
            lexicon = given_lexicon(config)
        words = read_lexicon(config.words, encoding=config.encoding) if config.words else None
        name = config.model or built_in_for(config.language, lexicon)
        model, lexicon = named_model(config, name, lexicon)
        return cls(name, model._with_lexicon(chosen_lexicon(model, config.language, lexicon, words, config.stress)))

    def __str__(self) -> str:
        lexicon = self.model.lexicon
        language = f", language: {lexicon.orthography.language}" if lexicon.orthography else ""
        return f"Model: {self.name}{language}, lexicon: {len(lexicon):,} words"


def guesses(lexicon: Lexicon, utterances: Sequence[Utterance], guess: bool) -> Lexicon:
    """Return a lexicon of guessed pronunciations for the words of `utterances` that `lexicon` lacks.

    The result is empty if `guess` is False. A warning is logged if the text seems to be in another language than the
    lexicon.
    """
    if warning := language_warning(words_of(utterances, lexicon), lexicon):
        log.warning("%s", warning)
    require(guess or lexicon, "With no lexicon, every word's pronunciation is a guess. Remove guess=false.")
    return guess_pronunciations(lexicon, possible_words(utterances, lexicon) if guess else ())
