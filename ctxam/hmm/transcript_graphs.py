"""Graphs for transcripts, for training and aligning with one's own network and no ctxam model at hand."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from ctxam.hmm.contexts import MONOPHONE, Window
from ctxam.hmm.functional import Lengths, lengths_of, require_columns, search, uncompiled
from ctxam.hmm.hmms import HMMs
from ctxam.hmm.phones import FIRST_SPEECH, PHONE_BITS, Phones
from ctxam.hmm.saved_graphs import lexicon_tensor, restored_hmms, restored_lexicon, structure_of
from ctxam.hmm.spans import ForcedAlignment, forced_alignment
from ctxam.hmm.transcripts import Transcripts, Unknown, check_unknown, tokenised
from ctxam.hmm.tying import NO_STATE, ListTying, Tying, every_context, phone_contexts, phone_patterns, untied
from ctxam.kernels.graphs import Graphs
from ctxam.runtime.errors import require, require_type
from ctxam.runtime.restoring import Restorable
from ctxam.text.lexicon import SILENCE, Lexicon, Pronunciation
from ctxam.text.lexicon_files import LexiconSource, as_lexicon

STATES, SILENCE_STATES = 3, 1
MAX_TOKENS = (1 << PHONE_BITS) - FIRST_SPEECH + 1  # the blank is the silence phone
WINDOWS = {"monophone": MONOPHONE, "biphone": Window(1, 0, position=False), "triphone": Window(position=False)}


class TranscriptGraphs(Restorable):
    """Turns transcripts into `Graphs`, with every pronunciation, and an optional pause before and after each word.

    The transition weights are a parameter, frozen at first: nothing would keep them normalised. The state dict holds
    the lexicon and the tying too, so it loads into a module that was built with any other tying.

    Args:
        lexicon: a file; or each word's phones, as `"K AE T"` or `["K", "AE", "T"]`, or a list of such pronunciations.
        states: of each phone.
        silence_states: of silence and garbage.
        tying: a table of tied states in place of monophones, as `DecisionTrees().tie` gives or other graphs have. It
            has its own numbers of states.
        context: with `biphone` or `triphone`, each phone has its own emissions after each phone, or between each
            two. Nothing is tied, so use a `BackOffHead`. The limit is 100,000 emissions.
        unknown: whether a word that the lexicon lacks is an `error`, or is the garbage phone and makes it `warn`.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hi": "HH AY", "you": "Y UW"}, states=1)
        >>> graphs(["hi you", ["you"], [0, 0]])  # a text, words, or their places in the lexicon
        Graphs(graphs=3, states=25, arcs=51)
    """

    _extra_keys = "saved_structure", "saved_lexicon"
    _loads = 0  # the number of state dicts loaded, by which a decoder knows to look at the graphs again

    def __init__(
        self,
        lexicon: LexiconSource,
        *,
        states: int = STATES,
        silence_states: int = SILENCE_STATES,
        tying: Any = None,
        context: Literal["monophone", "biphone", "triphone"] = "monophone",
        unknown: Unknown = "warn",
    ) -> None:
        super().__init__()
        require_type("states", states, int, "a whole number")
        require_type("silence_states", silence_states, int, "a whole number")
        check_unknown(unknown)
        self.lexicon = as_lexicon(lexicon)
        self.unknown = unknown
        require(context in list(WINDOWS), f'context must be monophone, biphone or triphone, not "{context}".')
        require(tying is None or context == "monophone", "A tying has its own context. Remove context.")
        if tying is None:
            phones = Phones.of(self.lexicon.phones, states, silence_states=silence_states)
            tying = None if context == "monophone" else untied(phones, WINDOWS[context])
        if tying is None:
            self.hmms = HMMs.monophones(phones, torch.device("cpu"))
        else:
            tying = tying.hmms.tying if isinstance(tying, TranscriptGraphs) else getattr(tying, "tying", tying)
            require_type("tying", tying, Tying, "what the tie method of a class in ctxam.tying gives")
            require(
                states in (STATES, tying.phones.states[-1])
                and silence_states in (SILENCE_STATES, tying.phones.states[1]),
                "A tying has its own numbers of states. Remove states and silence_states.",
            )
            tying.phones.check(self.lexicon)
            contexts = phone_contexts(tying.phones, tying.window, next(tying.buffers()).device)
            self.hmms = HMMs.initial(tying, contexts, by_state=True)
        self.hmms.requires_grad_(False)

    @classmethod
    def from_tokens(cls, tokens: int | Sequence[str], *, states: int = 1, blank: int = 0) -> "TranscriptGraphs":
        """For scores laid out as for CTC: token `i` has the `states` columns from `i · states` on.

        These are HMMs with transition probabilities, for up to 2,046 tokens. `CTCGraphs` has the exact topology of CTC.

        Args:
            tokens: their number, or their names.
            states: of each token.
            blank: the token that may stand before, between and after the others. Unlike in CTC, none is needed
                between two equal tokens.

        Examples:
            >>> scores = torch.eye(3)[[0, 2, 2, 0, 1]].log()[None]
            >>> ctxam.TranscriptGraphs.from_tokens("-ab").align(scores, torch.tensor([[2, 1]])).spans[0][0][:3]
            ('b', 1, 3)
        """
        require_type("tokens", tokens, int | Sequence, "a number, or a list of names")
        require_type("states", states, int, "a whole number")
        names = list(map(str, range(tokens) if isinstance(tokens, int) else tokens))
        require(len(set(names)) == len(names) > 1, "tokens needs a blank and other tokens, each with its own name.")
        require(len(names) <= MAX_TOKENS, f"The limit is {MAX_TOKENS:,} tokens. ctxam.CTCGraphs takes any number.")
        require(blank in range(len(names)), f"blank must be from 0 to {len(names) - 1}.")
        spoken = [token for token in range(len(names)) if token != blank]
        lexicon = Lexicon(
            (name, Pronunciation((SILENCE if token == blank else f"t{token}",))) for token, name in enumerate(names)
        )
        phones = Phones.of([f"t{token}" for token in spoken], states, silence_states=states)
        cpu = torch.device("cpu")
        columns = torch.tensor([blank, blank, *spoken], device=cpu)[:, None] * states + torch.arange(states, device=cpu)
        return cls(
            lexicon,
            tying=ListTying(phones, MONOPHONE, phone_patterns(phones, MONOPHONE, cpu), columns),
            unknown="error",
        )

    @property
    def num_emissions(self) -> int:
        """The columns that the scores must have."""
        return self.hmms.tying.num_emissions

    @cached_property
    def emissions(self) -> list[tuple[str, int]]:
        """The phone and the state, from 0, that each column stands for. If several share it, the first of them."""
        tying = self.hmms.tying
        owners: dict[int, tuple[str, int]] = {}
        for symbol, contexts in zip(tying.phones.symbols[1:], every_context(tying), strict=True):
            for state, column in enumerate(tying(contexts).T):
                for emission in set(column.tolist()) - {NO_STATE}:
                    owners.setdefault(emission, (symbol, state))
        return [owners.get(emission, ("", 0)) for emission in range(tying.num_emissions)]

    def _extra_state(self) -> dict[str, Tensor]:
        return {
            "saved_structure": structure_of(self.hmms),
            "saved_lexicon": self.lexicon.derived(lexicon_tensor).clone(),
        }

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        hmms = restored_hmms(self.hmms, state["saved_structure"], state)
        if "saved_lexicon" in state:
            self.lexicon = restored_lexicon(self.lexicon, state["saved_lexicon"], hmms.phones)
        hmms.phones.check(self.lexicon)
        self.hmms = hmms

    def _refresh(self) -> None:
        vars(self).pop("emissions", None)
        self._loads += 1

    @uncompiled
    def forward(self, transcripts: Transcripts, target_lengths: Lengths = None) -> Graphs:
        """One graph for each of `transcripts`, on this module's device.

        Each is a text, a list of words, or a list of ids, which are the words' places in the lexicon. Ids may also be a
        padded tensor [B, L], or one row, with their `target_lengths` [B].
        """
        return self.hmms.token_graphs(tokenised(transcripts, target_lengths, self.lexicon, self.unknown), self.lexicon)

    @torch.no_grad()
    def align(
        self, scores: Tensor, transcripts: Transcripts, lengths: Lengths = None, target_lengths: Lengths = None
    ) -> ForcedAlignment:
        """The best paths under `scores` [B, T, E] with `lengths` [B], for `transcripts` and their `target_lengths`.

        Its `spans` are each utterance's words with their frames and phones. It warns of utterances that have no path.
        """
        lengths = lengths_of(scores, lengths)
        require_columns(scores, self.num_emissions)
        tokens = tokenised(transcripts, target_lengths, self.lexicon, self.unknown)
        units = self.hmms.phone_graphs(tokens, self.lexicon)
        states = self.hmms.expand(units)
        best = search(scores, states.graphs, lengths, best=True, warn=True)
        return forced_alignment(scores, best.states, best.totals, tokens, units, states, self.lexicon, self.hmms.phones)
