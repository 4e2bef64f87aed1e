"""Compare an alignment with known phone times: python boundaries.py TRUTH.ctm PHONES.ctm"""

import sys
from collections import defaultdict
from difflib import SequenceMatcher

TOLERANCE = 0.020


def read_ctm(path):
    phones = defaultdict(list)
    with open(path, encoding="utf-8") as file:
        for utterance, _, start, duration, phone in map(str.split, file):
            phones[utterance].append((phone, float(start), float(start) + float(duration)))
    return phones


truth, found = map(read_ctm, sys.argv[1:])
close = 0
for utterance, said in truth.items():
    # The aligner may choose another pronunciation. A phone that it leaves out counts as two misses.
    matcher = SequenceMatcher(None, [one[0] for one in said], [one[0] for one in found[utterance]], autojunk=False)
    for first, second, size in matcher.get_matching_blocks():
        for true, aligned in zip(said[first : first + size], found[utterance][second:], strict=False):
            close += sum(abs(true[edge] - aligned[edge]) <= TOLERANCE + 1e-6 for edge in (1, 2))
share = 100 * close / (2 * sum(map(len, truth.values())))
print(f"{share:.1f} % of phone boundaries are within {1000 * TOLERANCE:.0f} ms of the truth")
