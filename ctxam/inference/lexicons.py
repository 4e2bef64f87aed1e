"""Choosing the lexicon for alignment from the user's language, lexicon and corrections."""

from ctxam.model.model import Model
from ctxam.model.storage import read_stored_lexicon
from ctxam.runtime.errors import require
from ctxam.runtime.files import PACKAGE
from ctxam.text.ipa import ARPABET
from ctxam.text.languages import CMUDICT, checked_tag
from ctxam.text.letter_to_sound import LetterToSound
from ctxam.text.lexicon import UNDETERMINED, Lexicon, Orthography, primary_language, with_stress_as_in
from ctxam.text.lexicon_files import read_lexicon
from ctxam.text.phone_mapping import can_map, has_known_sounds, is_arpabet, is_ipa
from ctxam.text.readings import is_english

BUILT_IN = ENGLISH, MULTILINGUAL = "english", "multilingual"
MODELS = PACKAGE / "models"
ENOUGH_WORDS = 1000  # letter-to-sound learned from fewer entries is worse than a language's rules


def built_in_for(language: str | None, lexicon: Lexicon | None) -> str:
    """Return the name of the built-in model that suits a `language` and a `lexicon`, either of which may be None."""
    is_other_language = language is not None and primary_language(checked_tag(language)) != "en"
    is_other_alphabet = (
        lexicon and not is_arpabet(lexicon.phones) and (is_ipa(lexicon.phones) or built_in_phones_fit(lexicon))
    )
    return MULTILINGUAL if is_other_language or is_other_alphabet else ENGLISH


def built_in_phones_fit(lexicon: Lexicon) -> bool:
    """Whether the phone labels of `lexicon` are all IPA, ARPAbet or letters.

    Both built-in models can map such labels to their own phones.
    """
    return can_map(lexicon.phones, list(ARPABET))


def _own_lexicon(model: Model, language: str | None) -> Lexicon:
    """Return the default lexicon for aligning `language` with `model`.

    This is the model's own lexicon if the languages agree. Otherwise it is the built-in English lexicon for English, or
    an empty lexicon that pronounces words by rule-based grapheme-to-phoneme conversion.
    """
    own = model.lexicon.written
    if language is None:
        return own
    known = own.language or ("en" if is_english(own) else None)
    is_other = primary_language(known) != primary_language(language) if known else not own
    if not (is_other and has_known_sounds(model.hmms.phones.names)):
        require(
            not is_other,
            f"The model's lexicon is of the language {known}, and its phones are neither IPA nor ARPAbet, so it cannot "
            f"pronounce words in language={language}. Give a lexicon in the model's phones, or use "
            f"model={MULTILINGUAL}.",
        )
        # A few entries, or letters as phones, say less about new words than the language's rules do.
        is_weak = not is_english(own) and (len(own) < ENOUGH_WORDS or own.derived(LetterToSound).literal)
        by_rules = own.by_rules or (is_weak and has_known_sounds(model.hmms.phones.names))
        return own.with_orthography(Orthography(language, by_rules))
    if primary_language(language) == "en":
        return read_stored_lexicon(MODELS / ENGLISH)
    return Lexicon([], Orthography(language, by_rules=True))


def _users_lexicon(model: Model, language: str | None, lexicon: Lexicon) -> Lexicon:
    has_rules = is_ipa(lexicon.phones) and has_known_sounds(model.hmms.phones.names)
    language = language or model.lexicon.language
    if language is None:
        return lexicon.with_orthography(Orthography(UNDETERMINED, by_rules=False)) if has_rules else lexicon
    return lexicon.with_orthography(Orthography(language, by_rules=has_rules and len(lexicon) < ENOUGH_WORDS))


def _with_stress(lexicon: Lexicon) -> Lexicon:
    """Add CMUdict's stress digits to each pronunciation of an ARPAbet `lexicon` that CMUdict also has.

    A lexicon that already has stress digits is returned unchanged.
    """
    require(
        is_arpabet(lexicon.phones),
        "stress=true is for a lexicon in ARPAbet. Other phone labels keep their stress marks anyway, so remove "
        "stress=true.",
    )
    if any(phone[-1] in "012" for phone in lexicon.phones):
        return lexicon
    return lexicon.with_stress_of(read_lexicon(CMUDICT, encoding="utf-8"))


def _without_stress(lexicon: Lexicon, phones: list[str]) -> Lexicon:
    """Return `lexicon` without its stress digits, if the model's `phones` have no such digits.

    A lexicon in IPA keeps its digits, which may mark tones, provided that `phones` are IPA or ARPAbet.
    """
    return lexicon if is_ipa(lexicon.phones) and has_known_sounds(phones) else with_stress_as_in(lexicon, phones)


def chosen_lexicon(
    model: Model,
    language: str | None = None,
    lexicon: Lexicon | None = None,
    words: Lexicon | None = None,
    stress: bool = False,
) -> Lexicon:
    """Return the lexicon with which `model` is to align.

    The lexicon has the phone labels that the alignments will show, which may differ from the model's own phones.

    Args:
        model: The model, whose own lexicon is the default.
        language: A BCP 47 tag. With no `lexicon`, words in a language other than the model's are pronounced by
            rule-based grapheme-to-phoneme conversion, except that English uses the built-in English lexicon.
        lexicon: A lexicon that replaces the model's own lexicon.
        words: Entries that are added to the lexicon, or that replace its entries for the same words.
        stress: Whether ARPAbet vowels keep their stress digits, even if the model's phones have no stress.
    """
    language = language if language is None else checked_tag(language)
    chosen = _own_lexicon(model, language) if lexicon is None else _users_lexicon(model, language, lexicon)
    if stress:
        chosen = _with_stress(chosen)
    elif lexicon is not None:
        chosen = _without_stress(chosen, model.hmms.phones.names)
    if words is None:
        return chosen
    return chosen.corrected(
        words if stress else _without_stress(words, list({*model.hmms.phones.names, *chosen.phones}))
    )
