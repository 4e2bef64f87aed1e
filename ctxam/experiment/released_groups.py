"""Composing a config written for version 0.1 or 0.2, which had no config groups such as `network` or `tying`."""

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
    """Call `compose` with ctxam's config folder, and return its result.

    A user's config may add a group with the same name as one of ctxam's, which Hydra refuses as a second choice for
    that group. In that case `compose` is called again, with a copy of the folder in which ctxam's groups are renamed.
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
