"""Lattice-free MMI's denominator pass on a minibatch of `experiment=chain`, beside the reference and the network."""

from functools import partial

import torch

import ctxam
from benchmarks.bench import Bench
from ctxam.corpus.layouts import read_utterances
from ctxam.experiment.recipes import recipe
from ctxam.kernels.select import select_backend

FEATURES = 40


def run(bench: Bench) -> None:
    stage = recipe("chain").stages()["chain"]
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    texts = [utterance.text for utterance in read_utterances(bench.corpus / "train")]
    criterion = ctxam.LFMMILoss.from_transcripts(texts, bench.corpus / "lexicon.txt")
    graph = criterion._denominator_for(device, torch.float32)
    batch = stage.batch_frames // stage.chunk
    likelihoods = torch.rand(batch, stage.chunk, criterion.num_emissions, device=device)
    lengths = torch.full((batch,), stage.chunk, device=device)
    network = stage.network(FEATURES, criterion.num_emissions).to(device)
    features = torch.randn(batch, 3 * stage.chunk + 2 * network.context, FEATURES, device=device)

    def denominator(name: str) -> None:
        select_backend(name, device).denominator(graph, likelihoods, lengths, criterion.leak, False)[0].sum().item()

    def step() -> None:
        network(features, 3).sum().backward()
        network.first.weight.grad.sum().item()

    sizes = f"{len(graph.firsts):,} states, {len(graph.incoming.columns):,} arcs, {criterion.num_emissions:,} outputs"
    print(f"{batch} chunks of {stage.chunk} frames on {device.type}; {sizes}")
    for title, work in (
        ("kernel", partial(denominator, "auto")),
        ("torch reference", partial(denominator, "torch")),
        ("network, forward and backward", step),
    ):
        print(f"{title}: {1000 * bench.seconds(work):.1f} ms")
