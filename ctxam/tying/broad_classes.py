"""Partitions of the phone set into broad classes, for back-off score combination."""

from pathlib import Path

import torch
from torch import Tensor

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, GARBAGE, SILENCE, Phones
from ctxam.runtime.errors import require
from ctxam.tying.classes import bare_symbol, has_arpabet_phones, ipa_classes, read_classes
from ctxam.tying.clusters import Families
from ctxam.tying.statistics import ContextStatistics

NAMED = ("default", "manner", "place", "clustered")
CLUSTERS = 9
# These classes include the extra phones of TIMIT.
ARPABET = {
    "manner": [
        "IY IH IX EY UW UX UH Y",
        "AA AE AH AO AW AX AX-H AY EH OW OY",
        "R ER AXR",
        "L EL W",
        "M N NG EM EN ENG NX",
        "B D G P T K DX Q",
        "CH JH S SH Z ZH F V TH DH HH HV",
        "BCL DCL GCL PCL TCL KCL CL VCL EPI",
    ],
    "place": [
        "B P M F V EM BCL PCL",
        "D T N S Z DH TH DX NX EN DCL TCL",
        "CH JH SH ZH Y",
        "G K NG ENG GCL KCL HH HV Q",
        "R ER AXR",
        "IY IH IX EY EH AE",
        "AA AH AX AX-H AW AY",
        "AO OW OY UH UW UX W L EL",
    ],
}
# A phone joins the first class whose features it has.
IPA = {
    "manner": ["+syl +hi", "+syl", "+nas", "+lat", "+son", "-cont", "-son"],
    "place": ["+syl +round", "+syl +back", "+syl", "+lab", "+cor +ant", "+cor", "+hi", "-syl"],
}


def _clustered(statistics: ContextStatistics) -> list[frozenset[int]]:
    diagonal = statistics.moments.diagonal_over_groups()
    by_phone = diagonal.pool(centres(statistics.contexts), len(statistics.phones))[:, :, 0]
    seen = (by_phone.occupancy[FIRST_SPEECH:] > 0).nonzero()[:, 0] + FIRST_SPEECH
    families = Families(by_phone[seen], torch.zeros_like(seen), "likelihood", diagonal.variance_floor())
    families.merge_down(min(CLUSTERS, max(1, len(seen) // 2)))
    labels = families.labels()
    return [frozenset(seen[labels == label].tolist()) for label in labels.unique()]


def _named(source: str, phones: Phones) -> list[frozenset[int]]:
    if has_arpabet_phones(phones):
        symbols = list(enumerate(map(bare_symbol, phones.symbols)))
        return [frozenset(n for n, symbol in symbols if symbol in members.split()) for members in ARPABET[source]]
    having = {phone_class.name: phone_class.members for phone_class in ipa_classes(phones) if phone_class.side == 0}
    return [frozenset.intersection(*(having[name] for name in features.split())) for features in IPA[source]]


def _classes_from(source: str, phones: Phones) -> list[frozenset[int]]:
    if source in NAMED:
        return _named(source, phones)
    classes = [phone_class.members for phone_class in read_classes(Path(source), phones)]
    for number, symbol in enumerate(phones.symbols):
        require(
            sum(number in members for members in classes) < 2,
            f'{source}: "{symbol}" is in two classes. Remove it from one of them.',
        )
    return classes


def _class_of_each_phone(classes: list[frozenset[int]], phones: Phones) -> list[int]:
    numbers = list(range(len(phones)))
    free = set(range(len(phones)))
    for members in *classes, frozenset([SILENCE, GARBAGE]):
        for phone in members & free:
            numbers[phone] = min(members & free)
        free -= members
    return numbers


def broad_classes(source: str, statistics: ContextStatistics) -> Tensor:
    """Partition the phones into broad classes.

    Args:
        source: `manner` or `place` (of articulation, for ARPAbet, TIMIT or IPA phones), `clustered` (up to nine classes
            that are found in the statistics), or the path of a file of questions. `default` means `manner` for ARPAbet
            phones, and `clustered` for any other phone set.
        statistics: The statistics, which give the phone set and the data for `clustered`.

    Returns:
        The class of each phone, shape [phones]. A class is identified by the lowest phone number in it. A speech phone
        that no class lists forms a class of its own.

    Raises:
        CtxamError: If a file puts a phone in two classes, or `manner` or `place` is used with phones that are neither
            ARPAbet nor IPA.
    """
    phones = statistics.phones
    if source == "default":
        source = "manner" if has_arpabet_phones(phones) else "clustered"
    classes = _clustered(statistics) if source == "clustered" else _classes_from(source, phones)
    return statistics.contexts.new_tensor(_class_of_each_phone(classes, phones))


def classes_without_data(source: str, phones: Phones) -> list[int]:
    """Return each phone's broad class, without using statistics.

    `source` is `manner`, `place`, `default` or the path of a file of questions. With `default`, ARPAbet phones are
    classed by manner, and the speech phones of any other set form one class.
    """
    require(
        source != "clustered",
        "Clustered classes need acoustic statistics, which are not available here. "
        "Set classes to manner, place, or a file of questions.",
    )
    require(source in NAMED or Path(source).is_file(), f'classes must be manner, place or a file, not "{source}".')
    if source == "default" and not has_arpabet_phones(phones):
        return _class_of_each_phone([frozenset(range(FIRST_SPEECH, len(phones)))], phones)
    return _class_of_each_phone(_classes_from("manner" if source == "default" else source, phones), phones)
