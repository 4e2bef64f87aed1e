"""Exporting a Gaussian model, its tree and its alignments in Kaldi's text formats."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctxam.emissions.mixtures import GaussianMixtures
from ctxam.hmm.alignment import BatchAlignment
from ctxam.hmm.contexts import centres
from ctxam.hmm.phones import FIRST_SPEECH, SILENCE, SUFFIXES, Position
from ctxam.hmm.tying import NO_STATE
from ctxam.io.kaldi.sources import OWN_SETTINGS
from ctxam.model.migrations import FORMAT
from ctxam.model.model import Model
from ctxam.runtime.errors import require
from ctxam.runtime.files import write_json, write_text
from ctxam.runtime.serialisation import Serialiser


def _bracketed(values: Iterable[float], form: str = ".9g") -> str:
    return f"[ {' '.join(format(value, form) for value in values)} ]"


def _matrix(rows: np.ndarray) -> str:
    return "[\n" + "\n".join(_bracketed(row)[1:-1] for row in rows.tolist()) + "]"


def _choice(key: int, values: Iterable[int], branches: Iterable[str]) -> str:
    """Return the text of a Kaldi event map (decision tree) that chooses `branches[i]` if `key` is `values[i]`.

    `key` is a position in the triphone context, `values` are Kaldi's phone ids, and each branch is the text of another
    event map.
    """
    groups = defaultdict(list)
    for value, branch in zip(values, branches, strict=True):
        groups[branch].append(value)

    def among(parts: list[tuple[str, list[int]]]) -> str:
        if len(parts) == 1:
            return parts[0][0]
        yes, no = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        asked = _bracketed(sorted(value for _, part in yes for value in part), "d")
        return f"SE {key} {asked} {{ {among(yes)} {among(no)} }}\n"

    return among(list(groups.items()))


class KaldiForm:
    """A Gaussian `model` expressed in Kaldi's phones, tree and transition ids.

    If the tying depends on word position or stops at word boundaries, each speech phone becomes four Kaldi phones, with
    the word-position suffixes `_B`, `_I`, `_E` and `_S`.
    """

    def __init__(self, model: Model) -> None:
        scorer = model.scorer
        require(
            isinstance(scorer, GaussianMixtures) and model.context_width == 1,
            "Kaldi's formats hold only Gaussian mixtures for up to triphones. Export the model of a training stage "
            "that has Gaussian monophones or triphones.",
        )
        self.model = model
        self.hmms = hmms = model.hmms
        phones = hmms.phones
        window = hmms.tying.window
        self.placed = window.position or not window.cross_word
        self.units = [(SILENCE, Position.NONE)]  # Kaldi's phone 0 stands for the edge of an utterance.
        self.names = ["<eps>"]
        for phone, symbol in enumerate(phones.symbols[1:], 1):
            places = SUFFIXES if self.placed and phone >= FIRST_SPEECH else {Position.NONE: ""}
            self.units += [(phone, position) for position in places]
            self.names += [
                (symbol.strip("<>") if phone < FIRST_SPEECH else symbol) + suffix for suffix in places.values()
            ]
        self.arcs = [
            [
                [target for source, target, *_ in phones.topology(phone).arcs if source == state]
                for state in range(phones.states[phone])
            ]
            for phone, _ in self.units
        ]
        self.trees = []
        # This gives the row of the transition table for each Kaldi phone, state and pdf.
        self.rows: dict[tuple[int, int, int], int] = {}
        for number in range(1, len(self.units)):
            self.trees.append(self._tree(number))
        sizes = [len(self.arcs[phone][state]) for phone, state, _ in sorted(self.rows)]
        self.first_ids = dict(zip(sorted(self.rows), np.cumsum([1, *sizes]).tolist(), strict=False))

    def _tree(self, number: int) -> str:
        phone, position = self.units[number]
        every = torch.arange(len(self.hmms.phones), device=self.model.device).clamp(min=SILENCE)
        contexts = torch.cartesian_prod(every, every[phone : phone + 1], every, every.new_tensor([position]))
        pdfs, rows = (
            table(contexts).view(len(every), len(every), -1).cpu().numpy()
            for table in (self.hmms.tying, self.hmms.transition_rows)
        )
        ours = [phone for phone, _ in self.units]
        states = []
        for state in np.flatnonzero(pdfs[0, 0] != NO_STATE).tolist():
            self.rows |= {
                (number, state, pdf): row
                for pdf, row in zip(pdfs[..., state].ravel().tolist(), rows[..., state].ravel().tolist(), strict=True)
            }
            distinct, row_of = np.unique(pdfs[..., state], axis=0, return_inverse=True)
            rights = [_choice(2, range(len(ours)), (f"CE {pdf}" for pdf in row[ours].tolist())) for row in distinct]
            states.append(_choice(0, range(len(ours)), (rights[row] for row in row_of.ravel()[ours])))
        return f"TE -1 {len(states)} ( {' '.join(states)} )\n"

    def _topology(self) -> Iterator[str]:
        yield "<Topology>\n"
        for number, (phone, _) in enumerate(self.units[1:], 1):
            yield f"<TopologyEntry> <ForPhones> {number} </ForPhones>\n"
            probabilities = self.hmms.phones.topology(phone).probabilities
            for state, targets in enumerate(self.arcs[number]):
                first = probabilities([target - state for target in targets])[state]
                arcs = "".join(
                    f"<Transition> {target} {weight:.9g} " for target, weight in zip(targets, first, strict=True)
                )
                yield f"<State> {state} <PdfClass> {state} {arcs}</State>\n"
            yield f"<State> {len(self.arcs[number])} </State> </TopologyEntry>\n"
        yield "</Topology>\n"

    def _log_transitions(self) -> Iterator[float]:
        table = self.hmms.log_transitions.detach().double().cpu().numpy().clip(min=-700)
        yield 0.0
        for (phone, state, _), row in sorted(self.rows.items()):
            jumps = np.array(self.arcs[phone][state]) - state
            logs = table[row, [self.hmms.phones.jumps.index(jump) for jump in jumps]]
            leaving = np.log1p(-np.exp(logs[jumps == 0]).sum())
            yield from np.where(jumps == 0, logs, leaving + (logs - leaving) / self.hmms.graph_scale)

    @torch.no_grad()
    def _model(self, scorer: GaussianMixtures) -> Iterator[str]:
        yield "<TransitionModel>\n"
        yield from self._topology()
        yield f"<Triples> {len(self.rows)}\n"
        yield from ("{} {} {}\n".format(*triple) for triple in sorted(self.rows))
        yield f"</Triples>\n<LogProbs> {_bracketed(self._log_transitions())}\n</LogProbs>\n</TransitionModel>\n"
        mixtures = scorer.mixtures()
        yield f"<DIMENSION> {mixtures.means.shape[1]} <NUMPDFS> {len(mixtures)}\n"
        columns = mixtures.log_weights.exp(), mixtures.means[mixtures.densities], mixtures.spreads[mixtures.densities]
        cuts = mixtures.offsets[1:-1].tolist()
        for weights, means, variances in zip(
            *(np.split(column.double().cpu().numpy(), cuts) for column in columns), strict=True
        ):
            yield f"<DiagGMM>\n<WEIGHTS> {_bracketed(weights)}\n<MEANS_INVVARS> {_matrix(means / variances)}\n"
            yield f"<INV_VARS> {_matrix(1 / variances)}\n</DiagGMM>\n"

    def write(self, out: Path) -> None:
        """Write the model to `out` as a Kaldi folder, with `final.alimdl` if it was trained with speaker adaptation.

        The extra file `ctxam.json` holds the settings that Kaldi's formats cannot.
        """
        assert isinstance(self.model.scorer, GaussianMixtures)
        write_text(out / "final.mdl", self._model(self.model.scorer))
        if (adaptation := self.model.trained_adaptation) and isinstance(adaptation.unadapted, GaussianMixtures):
            write_text(out / "final.alimdl", self._model(adaptation.unadapted))
        tree = f"TE 1 {len(self.units)} ( NULL {' '.join(self.trees)} )"
        write_text(out / "tree", f"ContextDependency 3 1 ToPdf {tree}\nEndContextDependency\n")
        write_text(out / "topo", self._topology())
        write_text(out / "phones.txt", (f"{name} {number}\n" for number, name in enumerate(self.names)))
        write_text(out / "final.mat", _matrix(self.model.front_end.matrix.cpu().numpy()) + "\n")
        context = self.model.front_end.context
        write_text(out / "splice_opts", f"--left-context={context} --right-context={context}\n")
        write_json(out / OWN_SETTINGS, self._own_settings())

    def _own_settings(self) -> dict[str, Any]:
        """Return the settings that `ctxam import` needs but Kaldi's formats cannot hold, such as the extractor."""
        model, adaptation = self.model, self.model.trained_adaptation
        settings = {
            "extractor": model.front_end.extractor,
            "weights": model.weights,
            "graph_scale": self.hmms.graph_scale,
            "fmllr": adaptation and adaptation.fmllr,
        }
        return {"format": FORMAT, "settings": Serialiser().describe(settings, "settings")}

    def transition_ids(self, aligned: BatchAlignment) -> np.ndarray:
        """Return, for each frame on a batch's best paths, Kaldi's transition id of the arc that leaves the frame."""
        contexts = aligned.contexts[aligned.origins // aligned.states_per_phone]
        numbers = {unit: number for number, unit in enumerate(self.units)}
        columns = centres(contexts), contexts[:, -1] * (self.placed & (centres(contexts) >= FIRST_SPEECH))
        states = (aligned.origins % aligned.states_per_phone).tolist()
        pdfs = aligned.occupancies(self.hmms.tying).emissions.tolist()
        leaves = aligned.begins.roll(-1).tolist()
        ids = []
        for place, unit in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            arcs = self.arcs[numbers[unit]]
            target = len(arcs) if leaves[place] else states[place + 1]
            ids.append(self.first_ids[numbers[unit], states[place], pdfs[place]] + arcs[states[place]].index(target))
        return np.array(ids, np.int32)
