"""`ctxam tying`."""

from pathlib import Path

from omegaconf import DictConfig

from ctxam.cli.session import given, open_model
from ctxam.hmm.tying import Tying
from ctxam.runtime.errors import CtxamError, require
from ctxam.runtime.files import claim, write_text
from ctxam.tying import htk, reports
from ctxam.tying.tree import TreeTying

SHOWN = 25


def _trees(tying: Tying) -> TreeTying:
    if not isinstance(tying, TreeTying):
        raise CtxamError("This model's states are not tied by trees. Use context= or out= to see its table.")
    return tying


def run(config: DictConfig) -> None:
    require(config.context or not config.position, "position= needs context=.")
    tying = open_model(config).hmms.tying
    if config.phone:
        print(reports.draw(_trees(tying), config.phone))
    if config.context:
        print(*tying.lookup(*config.context.split(), **given(config, "position")))
    if config.out:
        with claim(Path(config.out), "tying"):
            write_text(Path(config.out, "tying.tsv"), reports.table(tying))
            if isinstance(tying, TreeTying):
                write_text(Path(config.out, "trees.htk"), htk.trees(tying))
    if given(config, "rank", "state") or not given(config, "phone", "context", "out"):
        ranked = reports.rank_questions(_trees(tying), config.rank and list(config.rank), config.state)
        for name, gain in ranked[:SHOWN]:
            print(f"{gain:14,.0f}  {name}")
