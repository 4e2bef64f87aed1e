"""Building an experiment's stages from a config that Hydra has composed, for `ctxam train` and `ctxam.train`."""

import inspect
import re
from collections.abc import Collection, Sequence
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir, version
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctxam.experiment.objects import Node, build, import_class
from ctxam.experiment.overrides import DELETED, quoted, translate
from ctxam.experiment.released_groups import PART_GROUPS, RENAMED, composing
from ctxam.inference.acoustic_model import AcousticModel
from ctxam.runtime.errors import CtxamError, require, suggest
from ctxam.runtime.files import CONFIGS
from ctxam.runtime.progress import log
from ctxam.runtime.settings import defaults_of
from ctxam.training.released import moved_keys, nested
from ctxam.training.stage import Opening, Stage


def _accepts(target: Any, key: str) -> bool:
    parameters = inspect.signature(import_class(target)).parameters
    return key in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def _requires(target: Any, key: str) -> bool:
    parameter = inspect.signature(import_class(target)).parameters.get(key)
    return parameter is not None and parameter.default is parameter.empty


def _warn_of_hidden_files(hydra: Any) -> None:
    folders = [Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"]
    for key, name in hydra.runtime.choices.items():
        files = [folder / key.partition("@")[0] / f"{name}.yaml" for folder in folders]
        if re.match(PART_GROUPS, key) and len(found := [file for file in files if file.is_file()]) > 1:
            log.warning(
                "%s is not used, because ctxam has a built-in config file of that name. Rename your file.", found[1]
            )


class Recipe:
    """A composed experiment config, from which the corpus, the feature extractor and the stages are built.

    `hydra` is the config's `hydra` node. From it, the attribute `choices` gets the chosen option of each config group,
    and the attribute `typed` gets the text of each command-line override, by key.

    A stage's "parts" are its nested settings, such as `tying`. A "flat key" is a key of a part that is set directly on
    the stage, such as `leaves` for `tying.leaves`, as versions 0.1 and 0.2 of ctxam did.
    """

    def __init__(self, config: DictConfig, hydra: Any, resolve: bool = True) -> None:
        self.choices = hydra.runtime.choices
        _warn_of_hidden_files(hydra)
        self.typed = {key: text for key, _, text in (line.lstrip("+").partition("=") for line in hydra.overrides.task)}
        self.config = cast(Node, OmegaConf.to_container(config, resolve=resolve))
        nodes = {str(name): node for name, node in self.config.get("stages", {}).items() if node is not None}
        real = [name for name, node in nodes.items() if isinstance(node, dict) and "_target_" in node]
        for name in nodes:
            require(name in real, f'The experiment has no stage "{name}". {suggest(name, real)}')
        self.config["stages"] = {name: self._tidied(f"stages.{name}", node) for name, node in nodes.items()}

    def _inherited(self, path: str, node: Node) -> list[str]:
        """Return the keys of the config `node` at `path` that still have the values from one of ctxam's YAML files.

        That file is the chosen option of the node's config group, such as `network/mlp.yaml`.
        """
        group = path.rpartition(".")[2]
        choice = self.choices.get(f"{RENAMED}{group}@{path}", self.choices.get(f"{group}@{path}"))
        file = CONFIGS / group / f"{choice}.yaml"
        values = cast(Node, OmegaConf.to_container(OmegaConf.load(file))) if file.is_file() else {}
        return [key for key, value in values.items() if node.get(key) == value and f"{path}.{key}" not in self.typed]

    def _tidied(self, place: str, node: Node) -> Node:
        """Return the config `node` of a stage with its keys moved into the nested settings that own them.

        For example, `leaves` becomes `tying.leaves`. If the user has changed the `_target_` of some nested settings,
        the keys that came from ctxam's own YAML file for them are dropped where the new target does not accept them.
        """
        kind = import_class(node["_target_"])
        deleted = [key for key, value in node.items() if value == DELETED]
        known = [*moved_keys(kind), *(defaults_of(kind) if is_dataclass(kind) else deleted)]
        for key in deleted:
            require(key in known, f"There is no key {place}.{key} to delete. {suggest(key, known)}")
        for key, part in moved_keys(kind).items():
            flat, path = f"{place}.{key}", f"{place}.{part}.{key}"
            own = node[part] if isinstance(node.get(part), dict) else {}
            differs = key in node and key in own and node[key] != own[key]
            if key in deleted:
                own.pop(key, None)
            elif key in node and (path in self.typed or f"{key}:" in self.typed.get(f"{place}.{part}", "")):
                require(flat not in self.typed, f"{flat} and {path} are the same setting. Give only one.")
                del node[key]
            elif differs and flat not in self.typed and key not in self._inherited(f"{place}.{part}", own):
                log.warning("%s=%s takes precedence over %s=%s.", flat, node[key], path, own[key])
        node = nested(kind, {key: value for key, value in node.items() if key not in deleted})
        for name, part in node.items():
            if isinstance(part, dict) and "_target_" in part:
                inherited = [key for key in self._inherited(f"{place}.{name}", part) if not key.startswith("_")]
                refused = [key for key in inherited if not _accepts(part["_target_"], key)]
                # Any optimiser can use a learning rate, but the width of one kind of network does not suit another.
                for key in inherited if refused and name == "network" else refused:
                    if not _requires(part["_target_"], key):
                        del part[key]
        return node

    def networks(self) -> list[type]:
        """Return the classes of the stages' networks.

        It is safe to allow these classes when a stored model is loaded, because training runs their code anyway.
        """
        parts = (node.get("network") for node in self.config["stages"].values())
        return [import_class(part["_target_"]) for part in parts if isinstance(part, dict) and "_target_" in part]

    def built(self, key: str, base: type) -> Any:
        """Build the instance of `base` that the config describes at `key`, such as the extractor at `features`."""
        return build(self.config[key], key, base, self.typed)

    def stages(self, init: AcousticModel | None = None, configured: Sequence[str] = ()) -> dict[str, Stage]:
        """Build the experiment's training stages from the config, and return them by name.

        If `init` has a neural network, the first stage that can fine-tune the network starts from it and keeps its
        architecture. Earlier stages would replace the network, so they are left out. The earlier stages are kept if
        another stage needs any of them, or if the user has overridden any of them or named any in `configured`.
        """
        nodes = self.config["stages"]
        kinds = {name: import_class(node["_target_"]) for name, node in nodes.items()}
        names = [name for name in nodes if not (isinstance(kinds[name], type) and issubclass(kinds[name], Opening))]
        tuners = [name for name in names if init and getattr(kinds[name], "_fine_tunes", None) is type(init.scorer)]
        tuner = tuners[0] if tuners else None
        stages = {name: build(nodes[name], f"stages.{name}", Stage, self.typed) for name in nodes if name != tuner}
        if init and tuner:
            earlier = names[: names.index(tuner)]
            wanted = {*configured, *(other for stage in stages.values() for other in stage.needs_stages)}
            wanted |= {key.partition("stages.")[2].partition(".")[0] for key in self.typed}
            if not wanted.intersection(earlier):
                if earlier:
                    log.warning(
                        "The initial model is a trained network, so these stages are left out: %s.", ", ".join(earlier)
                    )
                nodes = {name: node for name, node in nodes.items() if name not in earlier}
                self._keep_shape(f"stages.{tuner}.network", nodes[tuner].get("network") or {}, init.scorer.encoder)
            stages[tuner] = build(nodes[tuner], f"stages.{tuner}", Stage, self.typed)
        return {name: stages[name] for name in nodes}

    def refuse_unused(self, running: Collection[str], has_init: bool) -> None:
        """Raise a `CtxamError` for a command-line override that has no effect because there is an initial model.

        If `has_init`, these are the overrides of the features, and of any stage whose name is not in `running`.
        """
        unused = "features", *(f"stages.{name}." for name in self.config["stages"] if name not in running)
        for key in self.typed:
            is_unused = has_init and key.rpartition("@")[2].startswith(unused)
            require(not is_unused, f"{key} has no effect with init=. Remove that override, or remove init=.")

    def _keep_shape(self, path: str, node: Node, trained: Any) -> None:
        """Change the network config `node` at `path` to have the architecture of the network `trained`.

        Keys that the user has set keep their values. Nothing is changed if the user has chosen the kind of network.
        """
        inherited = self._inherited(path, node)
        if "_target_" in inherited and f"network@{path}" not in self.typed:
            own = {key: value for key, value in node.items() if key not in inherited}
            node.clear()
            node |= {"_target_": trained.kind, **trained.settings, **own}


def _composed(overrides: list[str], folder: Path) -> DictConfig:
    """Let Hydra compose a recipe from `folder`, inside a program that may itself be a Hydra application."""
    hydra, job, base = GlobalHydra.instance(), JobRuntime(), version.VersionBase.instance()
    before = hydra.hydra, job.conf.copy(), base.getbase()
    hydra.clear()
    try:
        with initialize_config_dir(str(folder), version_base="1.3"):
            return compose("recipe", overrides, return_hydra_config=True)
    finally:
        GlobalHydra.instance().hydra, job.conf, base.version_base = before


def recipe(experiment: str, config_dir: str | Path | None = None, overrides: Sequence[str] = ()) -> Recipe:
    """Compose the named experiment, which may be one in `config_dir`, with command-line `overrides`."""
    folders = [CONFIGS, *([Path(config_dir).resolve()] if config_dir else [])]
    require(folders[-1].is_dir(), f"config_dir must be a folder, and {config_dir} is not.")
    names = [path.stem for folder in folders for path in folder.glob("experiment/*.yaml")]
    require(
        experiment in names or "/" in experiment, f'There is no experiment "{experiment}". {suggest(experiment, names)}'
    )
    search = ",".join(quoted(f"file://{folder.as_posix()}") for folder in folders[1:])
    lines = [f"hydra.searchpath=[{search}]", f"experiment={experiment}"]
    try:
        config = composing(partial(_composed, lines + [translate(line, False, {}) for line in overrides]))
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        if unused := [str(key) for key in own if key not in ("features", "stages")]:
            log.warning("ctxam.train takes only a config's features and stages, and not its %s.", ", ".join(unused))
        return Recipe(own, config.hydra)
    except (HydraException, OmegaConfBaseException) as error:
        raise CtxamError(str(error).split("Config search path")[0].strip()) from None
