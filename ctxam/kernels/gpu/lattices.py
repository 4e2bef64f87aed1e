"""The backward pass over the decoder's lattices on a GPU, which finds the nodes that lie within the lattice beam."""

import triton
import triton.language as tl

from ctxam.kernels.gpu.programs import Pointer, Program


@triton.jit(do_not_specialize=["margin"])
def node_deficits(
    offsets: Pointer,  # [B + 1]: where each utterance's links begin
    sources: Pointer,  # [L]: the node that each link leaves, numbered over the whole batch
    targets: Pointer,  # [L]: the node that each link enters
    costs: Pointer,  # [L]: how far the best path over each link lies behind the best path into its target; at least 0
    deficits: Pointer,  # [N], updated: the int32 bits of floats, at first 0 for final nodes and +inf for other nodes
    margin: tl.tensor,  # the lattice beam
    LANES: tl.constexpr,
) -> None:
    """Find each lattice node's deficit: how far the best path through the node lies behind the lattice's best path.

    A deficit that exceeds `margin` is left at +inf. Each program takes one utterance's links from last to first, so the
    links that enter a node must come before the links that leave it. The `LANES` links of one block may depend on each
    other, so a block is repeated until it lowers no deficit.
    """
    first = tl.load(offsets + tl.program_id(0))
    end = tl.load(offsets + tl.program_id(0) + 1)
    for block in range(0, end - first, LANES):
        links = end - block - LANES + tl.arange(0, LANES)
        real = links >= first
        source = deficits + tl.load(sources + links, real, 0)
        target = deficits + tl.load(targets + links, real, 0)
        cost = tl.load(costs + links, real, 0.0)
        lowered = tl.full([], 1, tl.int32)
        while lowered > 0:
            # Atomics happen in the second-level cache, so these loads must bypass the first-level cache.
            deficit = cost + tl.load(target, real, 0, volatile=True).to(tl.float32, bitcast=True)
            bits = deficit.to(tl.int32, bitcast=True)  # floats that are not negative sort like their bits
            lowers = real & (deficit <= margin) & (bits < tl.load(source, real, 0, volatile=True))
            lowered = tl.sum(lowers.to(tl.int32), 0)
            tl.debug_barrier()
            tl.atomic_min(source, bits, lowers, sem="relaxed")
            tl.debug_barrier()


NODE_DEFICITS = Program(
    "lattice pruning",
    node_deficits,
    ({"LANES": 256, "num_warps": 8},),
    {"LANES": 256},
    check=None,
    updated=("deficits",),
)
