"""Composing a config that was written for 0.1 or 0.2, which had no config groups for the parts of a stage."""

import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from hydra.errors import ConfigCompositionException, MissingConfigException

from ctxam.runtime.files import CONFIGS

T = TypeVar("T")
PART_GROUPS = "(?:criterion|network|optimiser|scheduler|tying)"
RENAMED = "ctxam_"  # the prefix of ctxam's groups, when a config has a group of the same name


def composing(compose: Callable[[Path], T]) -> T:
    """Return what `compose` gives for ctxam's folder of configs.

    A config may add a group of its own with the name of one of ctxam's, which Hydra refuses as a second choice. Then
    `compose` gets a copy of the folder in which ctxam's groups have other names.
    """
    try:
        return compose(CONFIGS)
    except ConfigCompositionException as error:
        if not re.match(rf"Multiple values for {PART_GROUPS}@|{PART_GROUPS}@\S+ appears more than once", str(error)):
            raise
        collision = error
    with TemporaryDirectory() as folder:
        for file in CONFIGS.rglob("*.yaml"):
            copy = Path(folder, re.sub(f"^(?={PART_GROUPS}/)", RENAMED, file.relative_to(CONFIGS).as_posix()))
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(re.sub(f"/(?={PART_GROUPS}@)", f"/{RENAMED}", file.read_text("utf-8")), "utf-8")
        try:
            return compose(Path(folder))
        except MissingConfigException:
            raise collision from None
