"""The torch back end, which is the reference for the others.

It runs on any device, in float32 or float64, and does not prune. The Triton back end replaces its inner loops.
"""

from contextlib import suppress

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ctxam.kernels import densities
from ctxam.kernels.backend import Backend, MixtureStatistics, Occupancies, Posteriors, Scores, posterior_floor
from ctxam.kernels.denominator import Denominator, Sparse
from ctxam.kernels.graphs import Graphs, select_graphs
from ctxam.kernels.mixtures import Mixtures
from ctxam.kernels.padded import ArcIndex, Bucket, Neighbours, plan_buckets
from ctxam.runtime.resources import free_memory

CPU_CELLS = 1 << 24
TENSORS_PER_CELL = 8  # scores, forward and backward passes, posteriors, and temporaries


def cell_budget(values: Tensor) -> int:
    """Return how many trellis cells (utterances · frames · states) one padded group of utterances may have.

    The limit depends on the device and dtype of `values`. On a GPU, the limit lets a search's tensors fill half of the
    free memory, or a quarter of all the memory in a deterministic run.
    """
    if not values.is_cuda:
        return CPU_CELLS
    if torch.are_deterministic_algorithms_enabled():  # buckets set the order of some sums, and free memory varies
        return torch.cuda.mem_get_info(values.device)[1] // (4 * TENSORS_PER_CELL * values.element_size())
    return free_memory(values.device) // (2 * TENSORS_PER_CELL * values.element_size())


def _by_frame(posteriors: Posteriors) -> Posteriors:
    frames, order = posteriors.frames.sort(stable=True)
    return posteriors._replace(frames=frames, states=posteriors.states[order], weights=posteriors.weights[order])


class TorchBackend(Backend):
    """The back end in plain torch operations.

    A search groups the utterances into buckets of similar length, pads each bucket to a dense trellis [B, T, S], and
    loops over the frames. A bucket that runs out of GPU memory is halved and tried again.
    """

    name = "torch"

    @torch.no_grad()
    def score(self, mixtures: Mixtures, features: Tensor) -> Tensor:
        chunks = features.split(densities.frames_per_chunk(mixtures))
        return torch.cat([densities.log_likelihoods(mixtures, chunk) for chunk in chunks])

    @torch.no_grad()
    def score_entries(self, mixtures: Mixtures, features: Tensor, frames: Tensor, emissions: Tensor) -> Tensor:
        return torch.cat([chunk[-1] for chunk in densities.components_of(mixtures, features, frames, emissions)])

    @torch.no_grad()
    def responsibilities(self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies) -> Tensor:
        return torch.cat([shares for _, _, shares in densities.component_occupancies(mixtures, features, occupancies)])

    @torch.no_grad()
    def accumulate(
        self, mixtures: Mixtures, features: Tensor, occupancies: Occupancies, statistics: MixtureStatistics
    ) -> None:
        for components, deviations, shares in densities.component_occupancies(mixtures, features, occupancies):
            densities.add_component_occupancies(mixtures, components, deviations, shares, statistics)

    @torch.no_grad()
    def maximise_rows(self, counts: Tensor, inverses: Tensor, optima: Tensor, sweeps: int) -> Tensor:
        batch, dimension, width = optima.shape
        rows = torch.eye(dimension, width, dtype=optima.dtype, device=optima.device).repeat(batch, 1, 1)
        count = counts[:, None]
        for _ in range(sweeps):
            inverse_transform = torch.linalg.inv(rows[..., :dimension])
            for row in range(dimension):
                cofactors = inverse_transform[:, :, row]  # the cofactors over the determinant, a factor that cancels
                direction = (inverses[:, row, :, :dimension] @ cofactors[..., None])[..., 0]
                a = (direction[:, :dimension] * cofactors).sum(1, keepdim=True)
                b = (optima[:, row, :dimension] * cofactors).sum(1, keepdim=True)
                # The root of a·α² + b·α = count with the higher objective, in the form that does not cancel.
                new = optima[:, row] + direction * 2 * count / (b + (b * b + 4 * a * count).sqrt().copysign(b))
                change = (new - rows[:, row])[:, None, :dimension] @ inverse_transform
                inverse_transform = inverse_transform - cofactors[..., None] * change / (
                    1 + change[:, :, row, None]
                )  # Sherman-Morrison
                rows[:, row] = new
        return rows

    @torch.no_grad()
    def denominator(
        self, graph: Denominator, likelihoods: Tensor, lengths: Tensor, leak: float, whole: bool
    ) -> tuple[Tensor, Tensor]:
        def times(matrix: Sparse, columns: Tensor) -> Tensor:
            return embedding_bag(
                matrix.columns, columns, matrix.offsets[:-1], mode="sum", per_sample_weights=matrix.weights
            )

        batch, frames, _ = likelihoods.shape
        tiny = torch.finfo(likelihoods.dtype).tiny
        initial, final = (weights[:, None] for weights in graph.ends(whole))
        leaked = leak * graph.average[:, None]
        y = torch.nn.functional.pad(likelihoods, (0, 1)).permute(1, 2, 0).contiguous()
        rows = [initial.expand(-1, batch)]
        scales = []
        totals = likelihoods.new_full((batch,), -torch.inf, dtype=torch.float64)
        running = torch.zeros_like(totals)
        for time in range(frames):
            before = rows[-1] + leaked
            row = y[time, graph.firsts] * times(graph.incoming, before) + y[time, graph.loops] * before
            scales.append(row.sum(0).clamp(min=tiny))
            rows.append(row / scales[-1])
            running = running + scales[-1].double().log()
            totals = torch.where(lengths == time + 1, running + (rows[-1] * final).sum(0).double().log(), totals)
        occupancies = torch.zeros_like(likelihoods)
        backward = torch.zeros_like(rows[0])
        for time in reversed(range(frames)):
            backward = torch.where(
                lengths == time + 1, final / (rows[time + 1] * final).sum(0).clamp(min=tiny), backward
            )
            before = rows[time] + leaked
            entering, looping = (
                backward * y[time, emissions] / scales[time] for emissions in (graph.firsts, graph.loops)
            )
            shares = torch.cat([entering * times(graph.incoming, before), looping * before])
            occupancies[:, time] = times(graph.users, shares).T
            backward = times(graph.outgoing, entering) + looping
            backward = backward + (leaked * backward).sum(0)
        return totals, occupancies

    def _score_own(self, mixtures: Mixtures, features: Tensor, emissions: Tensor, lengths: Tensor) -> Tensor:
        """Score utterance b under only the mixtures `emissions[b]`, and return the padded scores [B, T, U].

        `emissions` has shape [B, U]. `features` holds the concatenated frames of utterances of `lengths` [B].
        """
        parts = zip(emissions, features.split(lengths.tolist()), strict=True)
        scores = [self.score(mixtures.select(needed), frames) for needed, frames in parts]
        return torch.nn.utils.rnn.pad_sequence(scores, batch_first=True)

    def _score_states(self, scores: Scores, bucket: Bucket) -> Tensor:
        """Return the emission score of every state of `bucket` at every frame, shape [B, T, S]."""
        bases, weights = (
            part.view(*bucket.emissions.shape, -1) for part in scores.terms_of(bucket.emissions.flatten())
        )
        # Many states of an utterance read the same base score, so each distinct base is scored once and copied.
        ordered, order = bases.flatten(1).sort(1)
        places = (ordered.diff(dim=1, prepend=ordered[:, :1]) != 0).cumsum(1)
        distinct = ordered.new_zeros(len(ordered), int(places.max()) + 1).scatter_(1, places, ordered)
        columns = torch.empty_like(places).scatter_(1, order, places).view_as(bases)
        if scores.mixtures is None:
            needed_scores = scores.values[bucket.frames[:, :, None], distinct[:, None, :]]
        else:
            features = scores.values[bucket.frames[bucket.spoken]]
            needed_scores = self._score_own(scores.mixtures, features, distinct, bucket.lengths)
        cells = needed_scores.new_zeros(*bucket.frames.shape, bases.shape[1])
        for column, weight in zip(columns.unbind(2), weights.to(needed_scores).unbind(2), strict=True):
            cells.addcmul_(needed_scores.gather(2, column[:, None, :].expand_as(cells)), weight[:, None, :])
        return cells

    def sweep(
        self, scores: Tensor, lengths: Tensor, start: Tensor, neighbours: Neighbours, viterbi: bool, backward: bool
    ) -> tuple[Tensor, Tensor]:
        """Run the forward or the `backward` recursion over the states' emission `scores` [B, T, S].

        Returns:
            The log weight [B, T, S] of the paths that lead to each state, without that frame's own score, and the shift
            [B, T] that was subtracted after each frame to keep the weights near zero. The shifts accumulate from frame
            to frame. Both results are undefined past an utterance's end.
        """
        batch, frames, _ = scores.shape
        weights = torch.empty_like(scores)
        shifts = scores.new_zeros(batch, frames)
        first = lengths - 1 if backward else torch.zeros_like(lengths)
        current = start
        for time in reversed(range(frames)) if backward else range(frames):
            weights[:, time] = current = torch.where((first == time)[:, None], start, current)
            current = current + scores[:, time]
            shifts[:, time] = shift = current.amax(1).nan_to_num(neginf=0.0)
            arriving = (current - shift[:, None]).gather(1, neighbours.states.flatten(1))
            arriving = arriving.view_as(neighbours.states) + neighbours.log_weights
            current = arriving.amax(2) if viterbi else arriving.logsumexp(2)
        return weights, shifts

    def trace(self, forward: Tensor, lengths: Tensor, last: Tensor, incoming: Neighbours) -> Tensor:
        """Trace the best state sequences [B, T] back from the states `last` [B], given `forward` scores [B, T, S]."""
        rows = torch.arange(len(last), device=last.device)
        path = last.new_zeros(forward.shape[:2])
        state = last
        for time in reversed(range(forward.shape[1])):
            sources = incoming.states[rows, state]
            best = (forward[:, time].gather(1, sources) + incoming.log_weights[rows, state]).argmax(1)
            path[:, time] = state = torch.where(time >= lengths - 1, last, sources[rows, best])
        return path

    def search_bucket(
        self, scores: Scores, starts: Tensor, lengths: Tensor, graphs: Graphs, viterbi: bool, floor: float
    ) -> Posteriors:
        """Search one bucket of utterances with first frames `starts` [B] and `lengths` [B], none of them empty.

        Posteriors below `floor` are dropped. The sparse posteriors in the result need not be in order of frame.
        """
        bucket = Bucket(starts, lengths, graphs, scores.values.dtype)
        log_weights = graphs.log_weights.to(scores.values.dtype)
        cells = self._score_states(scores, bucket)
        incoming = ArcIndex(graphs.targets, graphs.sources, log_weights, len(graphs.emissions)).pad(
            bucket.states, bucket.real
        )
        forward, shifts = self.sweep(cells, bucket.lengths, bucket.log_initial, incoming, viterbi, backward=False)
        forward += cells
        rows = torch.arange(len(cells), device=cells.device)
        last = bucket.lengths - 1
        ends = forward[rows, last] + bucket.log_final
        applied = torch.arange(cells.shape[1], device=cells.device) < last[:, None]
        totals = (ends.amax(1) if viterbi else ends.logsumexp(1)) + torch.where(applied, shifts, 0).double().sum(1)
        counted = bucket.spoken & totals.isfinite()[:, None]
        if viterbi:
            row, time = counted.nonzero(as_tuple=True)
            state = self.trace(forward, bucket.lengths, ends.argmax(1), incoming)[row, time]
            weights = cells.new_ones(len(row))
        else:
            outgoing = ArcIndex(graphs.sources, graphs.targets, log_weights, len(graphs.emissions)).pad(
                bucket.states, bucket.real
            )
            backward, _ = self.sweep(cells, bucket.lengths, bucket.log_final, outgoing, False, backward=True)
            posteriors = backward.add_(forward).softmax(2)
            row, time, state = ((posteriors > floor) & counted[..., None]).nonzero(as_tuple=True)
            weights = posteriors[row, time, state]
        # A state's posterior is divided among its incoming arcs in proportion to their forward scores.
        counts = totals.new_zeros(len(log_weights) + 1)
        for part in time.nonzero()[:, 0].split(max(1, densities.CHUNK // incoming.arcs.shape[2])):
            into = row[part], state[part]
            arriving = (
                forward[row[part, None], time[part, None] - 1, incoming.states[into]] + incoming.log_weights[into]
            )
            if viterbi:
                shares = torch.zeros_like(arriving).scatter_(1, arriving.argmax(1, keepdim=True), 1.0)
            else:
                shares = arriving.softmax(1) * weights[part, None]
            counts.index_add_(0, incoming.arcs[into].flatten(), shares.flatten().double())
        return Posteriors(totals, bucket.frames[row, time], bucket.states[row, state], weights, counts[:-1])

    @torch.no_grad()
    def search(self, scores: Scores, offsets: Tensor, graphs: Graphs, viterbi: bool, beam: float) -> Posteriors:
        totals = offsets.new_full((len(graphs),), -torch.inf, dtype=torch.float64)
        counts = totals.new_zeros(len(graphs.targets))
        entries = [(offsets[:0], offsets[:0], scores.values.new_zeros(0))]
        lengths = offsets.diff()
        sizes = graphs.state_offsets.diff()
        if scores.mixtures is not None and scores.mixtures.shared:  # shared densities are all scored on each frame
            sizes = sizes + sizes.sign() * (len(scores.mixtures.means) // TENSORS_PER_CELL)
        frames_of, cells_of = torch.stack([lengths, sizes]).tolist()
        plan = list(plan_buckets(frames_of, cells_of, cell_budget(scores.values)))
        floor = posterior_floor(beam)
        if len(plan) == 1 and len(plan[0]) == len(graphs):  # the usual case on a GPU, which needs no regrouping
            with suppress(torch.OutOfMemoryError):
                return _by_frame(self.search_bucket(scores, offsets[:-1], lengths, graphs, viterbi, floor))
        while plan:
            members = plan.pop()
            try:
                utterances = offsets.new_tensor(members)
                chosen, states, arcs = select_graphs(graphs, utterances)
                searched = self.search_bucket(scores, offsets[utterances], lengths[utterances], chosen, viterbi, floor)
            except torch.OutOfMemoryError:
                if len(members) == 1:
                    raise
                plan += [members[: len(members) // 2], members[len(members) // 2 :]]
                continue
            totals[utterances] = searched.totals
            counts[arcs] = searched.arc_counts
            entries.append((searched.frames, states[searched.states], searched.weights))
        frames, visited, weights = (torch.cat(column) for column in zip(*entries, strict=True))
        return _by_frame(Posteriors(totals, frames, visited, weights, counts))
