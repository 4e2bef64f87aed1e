"""`ctxam tying`, which shows and exports the state tying of a model."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import given, open_model
from ctxam.hmm.tree import TreeTying
from ctxam.hmm.tying import Tying
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import write_text
from ctxam.runtime.outputs import writing_to
from ctxam.tying import htk, reports

SHOWN = 25


def _trees(tying: Tying) -> TreeTying:
    if not isinstance(tying, TreeTying):
        raise CtxamError("This model's states are not tied by trees. Use context= or out= to see its tied states.")
    return tying


def run(config: DictConfig) -> None:
    """Show or export the state tying of `model=`.

    `phone=` prints a phone's decision trees, `context=` prints the tied states of a phone in context, and `out=`
    exports the tying. With none of those keys, or with `rank=` or `state=`, the trees' questions are listed in order of
    their likelihood gain.
    """
    require(
        config.context or not config.position,
        "position= needs context=, since it gives the position in the word of that context's middle phone.",
    )
    tying = open_model(config).hmms.tying
    if config.phone:
        print(reports.draw(_trees(tying), config.phone))
    if config.context:
        print(*tying.lookup(*config.context.split(), **given(config, "position")))
    if config.out:
        with writing_to(Path(config.out), "tying") as output:
            write_text(output.staged / "tying.tsv", reports.table(tying))
            if isinstance(tying, TreeTying):
                write_text(output.staged / "trees.htk", htk.trees(tying))
            output.replace_results(["trees.htk"])
    if given(config, "rank", "state") or not given(config, "phone", "context", "out"):
        ranked = reports.rank_questions(_trees(tying), config.rank and list(config.rank), config.state)
        for name, gain in ranked[:SHOWN]:
            print(f"{gain:14,.0f}  {name}")
