"""Phone classes for decision-tree questions: built in, from IPA features, from a file, or found in the data."""

import re
from pathlib import Path
from typing import NamedTuple

import torch

from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, GARBAGE, RESERVED, SILENCE, Phones
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.progress import log
from ctxam.text.files import read_lines
from ctxam.text.lexicon import SPECIAL
from ctxam.tying.moments import Moments
from ctxam.tying.statistics import ContextStatistics


class PhoneClass(NamedTuple):
    """A named set of phone numbers for decision-tree questions.

    `side` says which phone of a context a question may test against the set: a neighbour, the centre phone, or any.
    """

    name: str
    members: frozenset[int]
    side: int | None = None  # −1 is the left neighbour, 0 the centre phone, 1 the right neighbour, and None any.


ARPABET = {
    "vowel": "AA AE AH AO AW AX AXR AY EH ER EY IH IX IY OW OY UH UW UX",
    "front vowel": "AE EH EY IH IX IY",
    "central vowel": "AH AX AXR ER",
    "back vowel": "AA AO OW UH UW UX",
    "high vowel": "IH IX IY UH UW UX",
    "mid vowel": "AH AX AXR EH ER EY OW",
    "low vowel": "AA AE AO AW AY",
    "lax vowel": "AE AH AX EH IH IX UH",
    "long vowel": "AA AO AW AY ER EY IY OW OY UW UX",
    "reduced vowel": "AH AX IH IX",
    "diphthong": "AW AY EY OW OY",
    "rounded": "AO OW OY UH UW UX W",
    "ends front": "AY EY IY OY Y",
    "ends round": "AW OW UW UX W",
    "ends round or lateral": "AO AW EL L OW UH UW W",
    "starts high front": "IH IX IY Y",
    "starts mid front": "AE EH EY",
    "starts open": "AA AH AW AY",
    "starts round": "AO OW OY",
    "rhotic": "AXR ER R",
    "lateral": "EL L",
    "liquid": "EL L R",
    "glide": "W Y",
    "approximant": "EL L R W Y",
    "nasal": "EM EN M N NG NX",
    "sonorant consonant": "EL EM EN L M N NG NX R W Y",
    "obstruent": "B CH D DH DX F G HH JH K P Q S SH T TH V Z ZH",
    "voiced obstruent": "B D DH DX G JH V Z ZH",
    "voiceless": "CH F HH K P Q S SH T TH",
    "stop": "B D DX G K P Q T",
    "voiced stop": "B D DX G",
    "voiceless stop": "K P Q T",
    "affricate": "CH JH",
    "fricative": "DH F HH S SH TH V Z ZH",
    "voiced fricative": "DH V Z ZH",
    "voiceless fricative": "F HH S SH TH",
    "weak fricative": "DH F TH V",
    "sibilant": "CH JH S SH Z ZH",
    "alveolar fricative": "S Z",
    "labial": "B EM F M P V W",
    "bilabial": "B EM M P",
    "labial stop": "B P",
    "labiodental": "F V",
    "dental": "DH TH",
    "alveolar": "D DX EN N NX S T Z",
    "alveolar stop": "D DX T",
    "alveolar closure": "CH D DX EN JH N NX T",
    "coronal": "CH D DH DX EN JH N NX S SH T TH Z ZH",
    "postalveolar": "CH JH SH ZH",
    "palatal": "CH JH SH Y ZH",
    "velar": "G K NG",
    "velar stop": "G K",
}
TIMIT_ONLY = "AX-H BCL CL DCL ENG EPI GCL HV KCL PCL TCL VCL"
# A class with more phones than this is cut in half, because searching for its best cut takes minutes.
MOST_SEARCHED = 200
ARPABET_SHARE = 0.9
QS = re.compile(r"""QS\s+(?:"([^"]*)"|'([^']*)'|(\S+))\s*\{(.*)\}""")
PATTERNS = {0: re.compile(r"\*-(.+)\+\*"), -1: re.compile(r"(.+)-\*"), 1: re.compile(r"\*\+(.+)")}


def _speech(phones: Phones) -> dict[int, str]:
    return dict(list(enumerate(phones.symbols))[FIRST_SPEECH:])


def bare_symbol(symbol: str) -> str:
    """Return a phone's symbol in upper case and without its stress digit."""
    return symbol.rstrip("012").upper()


def has_arpabet_phones(phones: Phones) -> bool:
    """Return whether the speech phones are ARPAbet.

    At least 90% of them must be ARPAbet symbols. One must also be a vowel, because the letters of a graphemic lexicon
    would pass for ARPAbet's consonants.
    """
    known = set(" ".join([*ARPABET.values(), TIMIT_ONLY]).split())
    vowels = set(ARPABET["vowel"].split())
    symbols = [bare_symbol(symbol) for symbol in _speech(phones).values()]
    return sum(symbol in known for symbol in symbols) >= ARPABET_SHARE * len(symbols) and bool(vowels & set(symbols))


def arpabet_classes(phones: Phones) -> list[PhoneClass]:
    """Return the built-in phonetic classes of an ARPAbet phone set, with classes for stress and for non-speech."""
    require(has_arpabet_phones(phones), "The phones are not ARPAbet. Use questions=automatic, questions=ipa or a file.")
    speech = _speech(phones)
    named = ARPABET | {bare_symbol(symbol): bare_symbol(symbol) for symbol in speech.values()}
    classes = {
        name: [n for n, symbol in speech.items() if bare_symbol(symbol) in members.split()]
        for name, members in named.items()
    }
    classes |= {f"stress {digit}": [n for n, symbol in speech.items() if symbol.endswith(digit)] for digit in "012"}
    classes["pause or voiceless stop"] = [SILENCE, *classes["voiceless stop"]]
    classes["not speech"] = [SILENCE, GARBAGE]
    return [PhoneClass(name, frozenset(members)) for name, members in classes.items()]


def ipa_classes(phones: Phones) -> list[PhoneClass]:
    """Return a class of IPA phones for each value of each phonological feature, such as `+nas`, using panphon.

    Further classes are the intersections of each such class with the vowels, the sonorants, the obstruents and the
    non-continuants. There are separate classes for the left neighbour, the centre phone and the right neighbour.
    """
    try:
        import panphon
    except ImportError:
        raise CtxamError(
            "Classes of IPA phones need panphon. Run `pip install 'ctxam[ipa]'`, or use classes that are found in the "
            "data, with questions=automatic or classes=[clustered]."
        ) from None
    table = panphon.FeatureTable()
    segments = {
        n: table.word_fts(symbol.replace("g", "ɡ").replace("ɝ", "ɜ˞").replace("ɚ", "ə˞"))
        for n, symbol in _speech(phones).items()
    }
    unknown = [phones.symbols[number] for number, vectors in segments.items() if not vectors]
    require(
        2 * len(unknown) < len(segments),
        f"These phones are not IPA: {' '.join(unknown)}. Use questions=automatic or classes=[clustered].",
    )
    if unknown:
        log.warning("These phones are not IPA, so trees can ask about them only one by one: %s", " ".join(unknown))
    classes = []
    # A left neighbour is classed by its last segment and a right neighbour by its first, which matters for diphthongs.
    for side, place in (-1, -1), (0, 0), (1, 0):
        having = {
            f"{sign}{name}": frozenset(
                n for n, vectors in segments.items() if vectors and vectors[place][name] == value
            )
            for name in table.names
            for sign, value in (("+", 1), ("-", -1))
        }
        classes += [PhoneClass(name, members, side) for name, members in having.items()]
        for broad in "+syl", "+son", "-son", "-cont":
            classes += [
                PhoneClass(f"{broad} {name}", having[broad] & members, side) for name, members in having.items()
            ]
    return classes


def read_classes(path: Path, phones: Phones) -> list[PhoneClass]:
    """Read phone classes from a file of HTK `QS` lines, or of one set of phones per line as in Kaldi.

    Other HHEd commands in an HTK file are ignored. Phones that are not in `phones` are ignored, with a warning.
    """
    lines = [(number, line) for number, line in read_lines(path) if not line.startswith(("#", "//"))]
    htk = any(line.startswith("QS") for _, line in lines)
    classes = []
    unknown = set()
    for number, line in lines:
        name = f"line {number}"
        side = None
        symbols = line.split()
        if htk and not line.startswith("QS"):
            continue
        if htk:
            if not (match := QS.fullmatch(line)):
                raise CtxamError(f'{path}:{number}: this is not a question. Write it as QS "name" {{ a-*,b-* }}.')
            name = match[1] or match[2] or match[3] or name
            items = [item.strip().strip("\"'") for item in match[4].split(",")]
            side = next((side for side, pattern in PATTERNS.items() if all(map(pattern.fullmatch, items))), None)
            if side is None:
                raise CtxamError(
                    f"{path}:{number}: the patterns must all be like a-*, or like *+a, or like *-a+*. A question asks "
                    "about only one phone: the left neighbour, the right neighbour or the centre phone."
                )
            symbols = [PATTERNS[side].sub(r"\1", item) for item in items]
        bare = [symbol if symbol in phones.numbers else re.sub("_[BIES]$", "", symbol) for symbol in symbols]
        numbers = {symbol: phones.numbers.get(SPECIAL.get(symbol, symbol)) for symbol in bare}
        unknown |= {symbol for symbol, phone in numbers.items() if phone is None}
        classes.append(PhoneClass(name, frozenset(phone for phone in numbers.values() if phone is not None), side))
    example = " ".join(phones.symbols[len(RESERVED) :][:5])
    require(
        any(phone_class.members for phone_class in classes),
        f"{path}: no line names a phone of the lexicon. Use the lexicon's phone symbols, such as {example}.",
    )
    if unknown:
        log.warning("%s names phones that the lexicon lacks, which are ignored: %s", path, " ".join(sorted(unknown)))
    return classes


def _bisect(moments: Moments, floor: torch.Tensor) -> torch.Tensor:
    """Split n phones into two sets whose Gaussians give a high likelihood, and return a mask [n] of the first set.

    `moments` holds the phones' statistics, and `floor` is the variance floor. The search starts from the best cut along
    the principal axis of the phones' means, and then moves one phone at a time to the other set.
    """
    mean, variance = moments.fit(floor)
    points = ((mean - mean.mean(0)) / variance.mean(0).sqrt()).flatten(1)
    places = (points @ torch.linalg.svd(points, full_matrices=False).Vh[0]).argsort().argsort()
    if len(places) > MOST_SEARCHED:
        return places < len(places) // 2
    sides = places < torch.arange(1, len(places), device=places.device)[:, None]
    best = -torch.inf
    side = sides[0]
    while len(sides):
        yes = moments.with_values(torch.einsum("sn,ngf->sgf", sides.double(), moments.values))
        scores = yes.best_log_likelihood(floor) + (
            moments.with_values(moments.values.sum(0)) - yes
        ).best_log_likelihood(floor)
        if scores.max() <= best:
            break
        best = float(scores.max())
        side = sides[scores.argmax()]
        sides = side ^ torch.eye(len(side), dtype=torch.bool, device=side.device)
        sides = sides[sides.any(1) & ~sides.all(1)]
    return side


def automatic_classes(statistics: ContextStatistics) -> list[PhoneClass]:
    """Find phone classes by splitting the phone set in two recursively.

    This is done three times: on the phones' first, middle and last states together, on their last states (for questions
    about the left neighbour), and on their first states (for the right neighbour).
    """
    phones = statistics.phones
    diagonal = statistics.moments.diagonal_over_groups()
    by_phone = diagonal.pool(centres(statistics.contexts), len(phones))[:, :, 0]
    # The search is too small to gain from a GPU, whose singular vectors could also have other signs than the CPU's.
    by_phone, floor = by_phone.with_values(by_phone.values.cpu()), diagonal.variance_floor().cpu()
    seen = (by_phone.occupancy > 0).nonzero()[:, 0]
    counts = seen.new_tensor(phones.states)[seen]
    first, middle, last = (by_phone.values[seen, state] for state in (0 * counts, counts // 2, counts - 1))
    classes = []
    for side, states in (None, [first, middle, last]), (-1, [last]), (1, [first]):
        moments = diagonal.with_values(torch.stack(states, dim=1))
        waiting = [torch.arange(len(seen), device=seen.device)]
        while waiting:
            members = waiting.pop(0)
            numbers = seen[members].tolist()
            classes.append(
                PhoneClass("{" + " ".join(phones.symbols[n] for n in numbers) + "}", frozenset(numbers), side)
            )
            if len(members) > 2:
                cut = _bisect(moments[members], floor)
                waiting += [members[cut], members[~cut]]
    return classes


def phone_classes(source: str, statistics: ContextStatistics) -> list[PhoneClass]:
    """Return the phone classes that `source` names: `default`, `arpabet`, `ipa`, `automatic` or a file's path."""
    if source == "default":
        named = arpabet_classes(statistics.phones) if has_arpabet_phones(statistics.phones) else []
        return named + automatic_classes(statistics)
    if source == "automatic":
        return automatic_classes(statistics)
    if source in ("arpabet", "ipa"):
        return (arpabet_classes if source == "arpabet" else ipa_classes)(statistics.phones)
    return read_classes(Path(source), statistics.phones)
