"""State tying in a user's training loop: gather statistics, tie the states, and convert the output layer."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ctxam.hmm.contexts import MONOPHONE, Window
from ctxam.hmm.functional import Lengths
from ctxam.hmm.transcript_graphs import TranscriptGraphs
from ctxam.hmm.transcripts import Transcripts
from ctxam.hmm.tying import NO_STATE
from ctxam.kernels.ragged import sum_by
from ctxam.runtime.errors import CtxamError, require, require_type
from ctxam.runtime.restoring import Restorable
from ctxam.runtime.settings import stable_repr, with_changes
from ctxam.tying.head import NO_TERM, BackOffHead
from ctxam.tying.method import TyingMethod
from ctxam.tying.moments import TINY, Moments
from ctxam.tying.statistics import ContextStatistics
from ctxam.tying.top_down import DecisionTrees


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _on_cpu(statistics: ContextStatistics) -> ContextStatistics:
    moments = statistics.moments.with_values(statistics.moments.values.cpu())
    return replace(
        statistics, contexts=statistics.contexts.cpu(), occurrences=statistics.occurrences.cpu(), moments=moments
    )


class ContextClustering(Restorable):
    """Gather the statistics of each phone state in context inside your own training loop, and tie the states.

    Call the module on each batch. Then call `grow` to make graphs with tied states, and `carry_over` to convert the
    network's output layer to those graphs. Under `torch.distributed`, each rank calls the module on its own batches,
    and all ranks call `grow` and `carry_over`. The state dict holds only this rank's statistics, so load each rank's
    state dict into that rank alone.

    Args:
        graphs: The graphs that the network was trained with. They are used to align the batches.
        method: A tying method of `ctxam.tying`, or a mapping of settings for the default method, `DecisionTrees`.
        window: How much phonetic context the tying may depend on, as a `ctxam.tying.Window` or a mapping of its
            settings. The default is the window of `graphs`, so that the left biphones of an `LFMMILoss` stay left
            biphones. For monophone graphs, and for methods that work only on triphones, the default is triphones.

    Examples:
        >>> graphs = ctxam.TranscriptGraphs({"hi": "HH AY", "you": "Y UW"}, states=1)
        >>> layer, hidden = torch.nn.Linear(8, graphs.num_emissions), torch.randn(2, 50, 8)
        >>> clustering = ctxam.ContextClustering(graphs, {"leaves": 8, "min_leaf_frames": 1})
        >>> clustering(layer(hidden), [50, 40], ["hi you hi", "you you"], hidden)
        >>> tied = clustering.grow()
        >>> clustering.carry_over(layer, tied).out_features == tied.num_emissions
        True
    """

    _extra_keys = "saved_contexts", "saved_occurrences", "saved_moments"

    def __init__(
        self,
        graphs: TranscriptGraphs,
        method: TyingMethod | Mapping[str, Any] | None = None,
        window: Window | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        require_type("graphs", graphs, TranscriptGraphs, "a ctxam.TranscriptGraphs")
        require_type("method", method, TyingMethod | Mapping | None, "a method of ctxam.tying, such as DecisionTrees()")
        require_type("window", window, Window | Mapping | None, "a ctxam.tying.Window")
        self.graphs = graphs
        self.method = method if isinstance(method, TyingMethod) else with_changes(DecisionTrees(), method or {})
        usual = Window(position=isinstance(self.method, DecisionTrees))
        if graphs.hmms.tying.window != MONOPHONE and not self.method._needs_triphones:
            usual = graphs.hmms.tying.window
        self.window = window if isinstance(window, Window) else with_changes(usual, window or {})
        self._statistics: ContextStatistics | None = None
        self._saved: tuple[Tensor, ...] | None = None

    def _identity(self) -> dict[str, str]:
        return {"context windows": stable_repr(self.window)}

    def _own(self) -> ContextStatistics | None:
        """Return the context statistics that this process (rank) has gathered, or None if it has gathered none.

        Statistics that were loaded from a state dict become a `ContextStatistics` only here. They need the phone set of
        the graphs, which are loaded after the statistics.
        """
        if self._saved:
            contexts, occurrences, values = self._saved
            moments = Moments(values, values.shape[-1] // 2)
            self._statistics = ContextStatistics(
                self.graphs.hmms.tying.phones, self.window, contexts, occurrences, moments
            )
            self._saved = None
        return self._statistics

    def _extra_state(self) -> dict[str, Tensor]:
        own = self._own()
        parts = (own.contexts, own.occurrences, own.moments.values) if own else torch.zeros(3, 0, device="cpu")
        return {key: part.clone() for key, part in zip(self._extra_keys, parts, strict=True)}

    def _restore(self, state: Mapping[str, Tensor]) -> None:
        self.reset()
        if len(state["saved_contexts"]):
            kinds = zip(self._extra_keys, (torch.int64, torch.float64, torch.float64), strict=True)
            self._saved = tuple(state[key].to("cpu", kind, copy=True) for key, kind in kinds)

    def reset(self) -> None:
        """Discard the statistics that this rank has gathered.

        Call this method before gathering again, if the network has been trained further and its features have changed.
        """
        self._statistics = self._saved = None

    @torch.no_grad()
    def forward(self, scores: Tensor, lengths: Lengths, transcripts: Transcripts, features: Tensor) -> None:
        """Align one batch, and add its statistics to those that this process (rank) has gathered.

        Args:
            scores: The network's scores for `graphs`, shape [B, T, E].
            lengths: Number of valid frames in each utterance, shape [B]. None means all T.
            transcripts: B transcripts, as `TranscriptGraphs` takes them.
            features: The vectors to cluster the states by, such as the encoder's last hidden layer, shape [B, T, D].
        """
        alignment = self.graphs.align(scores, transcripts, lengths)
        batch = _on_cpu(ContextStatistics.from_alignment(alignment, features, self.window))
        own = self._own()
        self._statistics = batch if own is None else own + batch

    def statistics(self) -> ContextStatistics:
        """Sum the statistics of all batches on all ranks.

        Under `torch.distributed`, every rank must call this method.

        Returns:
            The statistics, on the CPU.

        Raises:
            CtxamError: If no rank has gathered any statistics.
        """
        parts = [self._own()]
        if _is_distributed():
            parts *= dist.get_world_size()
            dist.all_gather_object(parts, self._own())
        present = [part for part in parts if part is not None and len(part.contexts)]
        require(
            present,
            "There are no statistics. First call the ContextClustering on batches whose transcripts can be aligned.",
        )
        return sum(present[1:], present[0])

    def grow(self) -> TranscriptGraphs:
        """Tie the states by the statistics that have been gathered.

        Under `torch.distributed`, every rank must call this method, and all ranks get the same tying.

        Returns:
            New graphs with the new tying, and with the lexicon, the transitions and the device of the old graphs.

        Raises:
            CtxamError: If no rank has gathered any statistics.
        """
        tyings = [self.method.tie(self.statistics(), self.graphs.lexicon).tying]
        # Rounding may differ between machines and change the tree, so all ranks take the tying of rank 0.
        if _is_distributed():
            dist.broadcast_object_list(tyings)
        tied = TranscriptGraphs(self.graphs.lexicon, tying=tyings[0], unknown=self.graphs.unknown)
        old = self.graphs.hmms.log_transitions  # indexed by monophone state, in both the old and the new graphs
        tied.hmms.log_transitions = nn.Parameter(old.detach().clone(), old.requires_grad)
        return tied.to(old.device)

    def _carried(self, rows: Tensor, tied: TranscriptGraphs, statistics: ContextStatistics) -> Tensor:
        """Convert the output layer's parameters `rows` [E, D] from the old emissions to the emissions of `tied`.

        Each new row is the mean of the old rows, weighted by the number of frames that the old and new emissions share.
        """
        expected = self.graphs.num_emissions
        require(
            len(rows) == expected, f"The layer has {len(rows)} outputs, but the old graphs have {expected} emissions."
        )
        contexts = statistics.known_contexts
        old, new = (
            graphs.hmms.tying(contexts.to(graphs.hmms.log_transitions.device)).cpu() for graphs in (self.graphs, tied)
        )
        frames = nn.functional.pad(statistics.moments.occupancy, (0, 0, 0, len(contexts) - len(statistics.contexts)))
        is_state = new != NO_STATE
        pairs, places = (new[is_state] * expected + old[is_state]).unique(return_inverse=True)
        shares = sum_by(frames[is_state] + 1e-6, places, len(pairs))[:, None]
        values = rows.detach().cpu().double()
        sums, totals = (
            sum_by(part, pairs // expected, tied.num_emissions) for part in (shares * values[pairs % expected], shares)
        )
        return ((sums + TINY**2 * values.mean(0)) / (totals + TINY**2)).to(rows.dtype).to(rows.device)

    @torch.no_grad()
    def carry_over(self, layer: nn.Module, tied: TranscriptGraphs) -> nn.Module:
        """Return an output layer for the `tied` graphs that starts from the trained `layer`.

        Each new emission's weights and bias are the mean of those of the old emissions that scored its frames. So if
        the old graphs have monophones, the new layer gives each tied state the score of its monophone state, and
        training continues from the same scores.

        Args:
            layer: An `nn.Linear`, an `nn.Conv1d` or a `BackOffHead` for the old graphs. It is left as it is.
            tied: The result of `grow`.

        Returns:
            A layer of the same kind, on the same device. Give its parameters to a new optimiser. A new `BackOffHead`
            has the same broad phone `classes` as the old head. It has all its back-off terms, even if the old head left
            out rare terms, because tying ensures that no term is rare.
        """
        require_type("tied", tied, TranscriptGraphs, "the ctxam.TranscriptGraphs that grow returned")
        require(
            tied.hmms.tying.phones == self.graphs.hmms.tying.phones,
            "The tied graphs have other phones than the old graphs. Pass the graphs that grow returned.",
        )
        statistics = self.statistics()
        if isinstance(layer, BackOffHead):
            weight, bias = layer.combined()
            return _head_with(
                self._carried(torch.cat([weight, bias[:, None]], 1), tied, statistics), tied, layer._classes
            )
        if type(layer) not in (nn.Linear, nn.Conv1d):
            raise CtxamError(f"layer must be an nn.Linear, an nn.Conv1d or a BackOffHead, not {type(layer).__name__}.")
        groups = getattr(layer, "groups", 1)
        require(groups == 1, f"layer must be a convolution with groups=1, not groups={groups}.")
        carried = copy.deepcopy(layer)
        for name, old in layer.named_parameters():
            values = self._carried(old.reshape(len(old), -1), tied, statistics).view(-1, *old.shape[1:])
            setattr(carried, name, nn.Parameter(values, old.requires_grad))
        setattr(carried, "out_features" if isinstance(layer, nn.Linear) else "out_channels", tied.num_emissions)
        return carried


def _head_with(rows: Tensor, graphs: TranscriptGraphs, classes: str) -> BackOffHead:
    """Build a `BackOffHead` for `graphs` that gives the same scores as the linear layer `rows` [E, inputs + 1].

    Each row holds an emission's weight vector, followed by its bias.
    """
    # With a small tree, the head may warn that it has no back-off terms.
    with warnings.catch_warnings(action="ignore"):
        head = BackOffHead(rows.shape[1] - 1, graphs, classes=classes).to(rows.device, rows.dtype)
    emissions, kinds = (head.terms != NO_TERM).nonzero(as_tuple=True)
    terms = head.terms[emissions, kinds]
    values = sum_by(rows[emissions], terms, len(head.weight)) / terms.bincount()[:, None]
    # A back-off term is the mean row of the emissions that share it. Each emission's own term adds the remainder.
    shares = head.shares()
    values[: len(rows)] += (rows - (values[head.terms] * shares[..., None]).sum(1)) / shares[:, :1]
    head.weight.copy_(values[:, :-1])
    head.bias.copy_(values[:, -1])
    return head
