"""Trees and single-Gaussian statistics in HTK's text formats.

A model is named `l-c+r`, followed by `@` and the phone's position in its word, such as `@begin`, if the context window
includes word positions.
"""

import re
from collections.abc import Iterator

from ctxam.hmm.contexts import Window
from ctxam.hmm.phones import FIRST_SPEECH, Phones, Position
from ctxam.hmm.tree import LEAF, TreeTying
from ctxam.runtime.errors import require
from ctxam.tying.reports import walk
from ctxam.tying.statistics import ContextStatistics

FIRST_STATE = 2  # HTK counts from 1, and its first state emits nothing


def _symbols(phones: Phones, window: Window) -> list[str]:
    """Return each phone's name for HTK. A character that HTK reads as syntax becomes `_` and its hexadecimal code."""
    require(
        window.context_width == 1,
        "This tying cannot be exported to HTK: HTK's model names hold one phone on each side, but the tying has two.",
    )
    return [
        "edge",
        "sil",
        "spn",
        *(re.sub(r"[^\w:]", lambda m: f"_{ord(m[0]):x}", symbol) for symbol in phones.symbols[FIRST_SPEECH:]),
    ]


def _name(context: list[int], symbols: list[str], window: Window) -> str:
    left, centre, right, position = context
    if centre < FIRST_SPEECH and not window.silence:
        return symbols[centre]
    name = f"{symbols[left]}-" * window.left + symbols[centre] + f"+{symbols[right]}" * window.right
    return name + f"@{Position(position).name.lower()}" * window.position


def trees(tying: TreeTying) -> Iterator[str]:
    """Yield the text of the questions and the trees, in the format that HHEd's `ST` writes and `LT` reads."""
    symbols = _symbols(tying.phones, tying.window)
    phones = tying.phones
    forest = {
        (phone, state): list(walk(tying, phone, state))
        for phone in range(1, len(phones))
        for state in range(phones.states[phone])
    }
    asked = sorted({node.question for nodes in forest.values() for node in nodes} - {LEAF})
    names = {question: re.sub(r"\W+", "_", f"Q{question} {tying.names[question]}").strip("_") for question in asked}
    for question in asked:
        values = tying.members[question].nonzero()[:, 0].tolist()
        if tying.columns[question] == 3:
            patterns = [f"*@{Position(value).name.lower()}" for value in values]
        else:
            form = "{}-*" if tying.columns[question] == 0 else "*+{}" + "@*" * tying.window.position
            patterns = [form.format(symbols[value]) for value in values]
        yield f"QS '{names[question]}' {{ " + ",".join(f'"{pattern}"' for pattern in patterns) + " }\n"
    for (phone, state), nodes in forest.items():
        inner = [node for node in nodes if node.question != LEAF]
        labels = {node.number: f'"ST_{int(tying.emissions[node.number])}"' for node in nodes}
        labels |= {node.number: str(-index) for index, node in enumerate(inner)}
        rows = "".join(
            f"  {labels[node.number]:>4} '{names[node.question]}' {labels[node.no]} {labels[node.yes]}\n"
            for node in inner
        )
        yield f"\n{symbols[phone]}[{state + FIRST_STATE}]\n" + (
            f"{{\n{rows}}}\n" if inner else f"  {labels[nodes[0].number]}\n"
        )


def occupancies(statistics: ContextStatistics) -> Iterator[str]:
    """Yield the lines of HERest's statistics file: each model's number, name, occurrences and state occupancies."""
    symbols = _symbols(statistics.phones, statistics.window)
    columns = statistics.contexts.tolist(), statistics.occurrences.tolist(), statistics.moments.occupancy.tolist()
    for number, (context, occurrences, frames) in enumerate(zip(*columns, strict=True), 1):
        counts = " ".join(f"{count:.6f}" for count in frames[: statistics.phones.states[context[1]]])
        yield f'{number:4} "{_name(context, symbols, statistics.window)}" {round(occurrences)} {counts}\n'


def models(statistics: ContextStatistics) -> Iterator[str]:
    """Yield the text of a master macro file with one Gaussian per state, and transitions from mean state durations."""
    symbols = _symbols(statistics.phones, statistics.window)
    diagonal = statistics.moments.diagonal_over_groups()
    means, variances = diagonal.fit(diagonal.variance_floor())
    size = diagonal.dimension
    self_loops = (1 - statistics.occurrences[:, None] / diagonal.occupancy.clamp(min=1e-10)).clamp(0.01, 0.99).tolist()
    require(
        not statistics.phones.topologies,
        "Only left-to-right models can be exported to HTK, but some phones have their own topology. "
        "Remove export_statistics.",
    )
    yield f"~o\n<STREAMINFO> 1 {size}\n<VECSIZE> {size}<NULLD><USER><DIAGC>\n"
    for row, context in enumerate(statistics.contexts.tolist()):
        count = statistics.phones.states[context[1]]
        yield f'~h "{_name(context, symbols, statistics.window)}"\n<BEGINHMM>\n<NUMSTATES> {count + 2}\n'
        matrix = [[0.0] * (count + 2) for _ in range(count + 2)]
        matrix[0][1] = 1.0
        for state in range(count):
            mean, variance = (
                " ".join(f"{value:.6e}" for value in part[row, state, 0].tolist()) for part in (means, variances)
            )
            yield f"<STATE> {state + FIRST_STATE}\n<MEAN> {size}\n {mean}\n<VARIANCE> {size}\n {variance}\n"
            matrix[state + 1][state + 1 : state + 3] = self_loops[row][state], 1 - self_loops[row][state]
        yield (
            f"<TRANSP> {count + 2}\n"
            + "".join("".join(f" {value:.6e}" for value in line) + "\n" for line in matrix)
            + "<ENDHMM>\n"
        )
