"""Mapping the phone labels of a user's lexicon to the phones of a model that was trained with another lexicon."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

from ctxam.text import ipa
from ctxam.text.lexicon import GARBAGE, SILENCE, Lexicon, PhoneMap
from ctxam.text.transliteration import rough_pronunciations
from ctxam.text.words import without_stress

MOST_PHONES = 0.9  # share of a phone set that must be IPA, or ARPAbet, for the whole set to count as such
DIACRITIC = 0.01  # the distance that a diacritic adds, which only decides between phones of the same sound


def _speech(phones: Iterable[str]) -> list[str]:
    return [phone for phone in dict.fromkeys(phones) if phone not in ("<edge>", SILENCE, GARBAGE)]


def is_arpabet(phones: Iterable[str]) -> bool:
    """Return whether nearly all of `phones` are ARPAbet symbols as in CMUdict, with or without stress digits."""
    bare = [without_stress(phone) for phone in _speech(phones)]
    return bool(bare) and sum(phone in ipa.ARPABET for phone in bare) >= MOST_PHONES * len(bare)


def is_ipa(phones: Iterable[str]) -> bool:
    """Return whether nearly all of `phones` are valid IPA labels. Plain lower-case letters count as IPA."""
    speech = _speech(phones)
    return sum(ipa.sounds_of(phone) is not None for phone in speech) >= MOST_PHONES * len(speech)


def has_known_sounds(phones: Iterable[str]) -> bool:
    """Whether a model's `phones` are ARPAbet or IPA, so that other phones can be mapped to them by their sound.

    To count as IPA here, the set must have a special IPA letter such as `ə`, because plain letters may be graphemes.
    """
    speech = _speech(phones)
    return is_arpabet(speech) or (is_ipa(speech) and bool(re.search("[ɐ-ʯ]", "".join(speech))))


def _is_letter(label: str) -> bool:
    """Whether `label` is one letter of some script, as in a lexicon whose letters are its phones."""
    return len(label) == 1 and unicodedata.category(label) in ("Ll", "Lo", "Lm", "Mn", "Mc")


class _NearestPhones:
    """Finds the phones of a model that sound most like an IPA label."""

    def __init__(self, phones: Sequence[str]) -> None:
        arpabet = is_arpabet(phones)
        self.in_ipa = {phone: ipa.ARPABET.get(without_stress(phone), phone) if arpabet else phone for phone in phones}
        self.sounds = {phone: sounds for phone, label in self.in_ipa.items() if (sounds := ipa.sounds_of(label))}

    def _best(self, sounds: Sequence[ipa.Sound], label: str) -> tuple[float, str]:
        def cost(phone: str) -> float:
            marks = ipa.diacritics(label) ^ ipa.diacritics(self.in_ipa[phone])
            return sum(map(ipa.distance, sounds, self.sounds[phone])) + DIACRITIC * len(marks)

        fitting = (phone for phone, own in self.sounds.items() if len(own) == len(sounds))
        return min(((cost(phone), phone) for phone in fitting), default=(float("inf"), ""))

    def __call__(self, label: str) -> tuple[str, ...]:
        sounds = ipa.sounds_of(label) or ()
        apart = [self._best([sound], label) for sound in sounds]
        cost, whole = self._best(sounds, label)
        return (whole,) if cost <= sum(cost for cost, _ in apart) else tuple(phone for _, phone in apart)


def phone_map(labels: Collection[str], phones: Iterable[str]) -> PhoneMap:
    """Map each lexicon phone label that a model lacks to the closest sequence of the model's `phones`.

    A label with a stress digit maps to the same phone without the digit. If the model's phones are IPA or ARPAbet, a
    label in IPA or ARPAbet, or a letter of any script, maps to the phones with the nearest articulatory features, and a
    label that only marks tone or stress maps to no phone. Labels that cannot be mapped are left out of the result.
    """
    speech = _speech(phones)
    nearest = _NearestPhones(speech) if has_known_sounds(speech) else None
    mapping: PhoneMap = {}
    arpabet = all(without_stress(label) in ipa.ARPABET for label in labels if label.isupper())
    for label in sorted(set(_speech(labels)) - set(speech)):
        bare = without_stress(label)
        if bare in speech:
            mapping[label] = (bare,)
        elif nearest and arpabet and bare in ipa.ARPABET:
            mapping[label] = nearest(ipa.ARPABET[bare])
        elif nearest and ipa.sounds_of(label) is not None:
            mapping[label] = nearest(label)
        elif nearest and _is_letter(label):
            sounds = next(iter(rough_pronunciations(label)), ())
            mapping[label] = tuple(phone for sound in sounds for phone in nearest(sound))
    return mapping


def map_lexicon_to_phones(lexicon: Lexicon, phones: Iterable[str], known: Lexicon) -> Lexicon:
    """Return `lexicon` with its phone labels converted to a model's `phones`, wherever `phone_map` finds a mapping.

    The result's `written` property gives the lexicon with its original labels. `known` is the lexicon with which the
    model was trained. A label that was mapped in `known` is mapped in the same way here, so that it matches training.
    """
    written = lexicon.written
    mapping = phone_map(written.phones, phones) | dict(known.phone_map)
    return written.mapped({label: mapping[label] for label in written.phones if label in mapping})


def can_map(labels: Collection[str], phones: Collection[str]) -> bool:
    """Whether each of `labels` is one of a model's `phones`, or can be mapped to them."""
    return set(labels) <= {*phones, *phone_map(labels, phones)}


def substitutes(lexicon: Lexicon) -> dict[str, str]:
    """Map each original phone label of `lexicon` that was replaced to the model's phones that replaced it.

    The phones are joined by spaces. Labels that only lost a stress digit are left out.
    """
    pairs = sorted(lexicon.phone_map.items())
    return {label: " ".join(phones) for label, phones in pairs if phones != (without_stress(label),)}
