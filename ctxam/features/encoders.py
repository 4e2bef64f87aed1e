"""Loading Hugging Face speech encoders through `transformers`. Code that ships with a model is never run."""

import json
from functools import lru_cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from ctxam.runtime.errors import CtxamError, MissingPackageError, require

WINDOW_SECONDS = 28.0  # with both margins, a window fits the 30 s that Whisper has position embeddings for
MARGIN_SECONDS = 1.0
LEAST_SECONDS = 0.2  # shorter audio is padded to this length for the encoder's convolutions


def _transformers() -> ModuleType:
    try:
        import transformers
    except ImportError:
        raise MissingPackageError(
            "Pretrained encoders need `transformers`. Run `pip install 'ctxam[pretrained]'`."
        ) from None
    return transformers


class SpeechEncoder(nn.Module):
    """A pretrained speech encoder that maps audio samples to the outputs of chosen layers.

    Args:
        description: JSON with the settings of the model and of its feature extractor, but no weights.
        layers: The layers whose outputs are concatenated, counted from 1.
        model: The loaded `transformers` model. By default, one with random weights is built from `description`.
    """

    def __init__(self, description: str, layers: list[int], model: Any = None) -> None:
        super().__init__()
        library = _transformers()
        settings = json.loads(description)
        if model is None:
            model = library.AutoModel.from_config(
                library.AutoConfig.for_model(**settings["model"]), trust_remote_code=False
            )
        kind = getattr(library, settings["features"]["feature_extractor_type"], None)
        require(
            isinstance(kind, type) and issubclass(kind, library.SequenceFeatureExtractor),
            "The pretrained model is not a speech encoder. Set name to a speech model such as openai/whisper-base.",
        )
        self.processor = kind.from_dict(settings["features"])  # type: ignore[union-attr]
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        self.description = description
        self.layers = layers
        self.rate: int = self.processor.sampling_rate
        self.size: int = model.config.hidden_size
        self.depth: int = model.config.num_hidden_layers
        require(
            all(1 <= layer <= self.depth for layer in layers),
            f"layers must be from 1 to {self.depth} for this encoder, not {layers}.",
        )
        # Random layer dropping and masking would make the outputs, and the ranks' gradients, inconsistent.
        self.model.config.layerdrop = 0.0
        self.model.config.apply_spec_augment = False

    def train_top(self, count: int) -> None:
        """Freeze the encoder except for `count` consecutive transformer layers, ending at the highest of `layers`."""
        top = max(self.layers)
        require(count <= top, f"trainer.encoder_layers is {count}, but the features use only {top} encoder layers.")
        stacks = [part for part in self.model.modules() if isinstance(part, nn.ModuleList) and len(part) == self.depth]
        require(
            stacks,
            "The transformer layers of this pretrained encoder cannot be identified, so its top layers cannot be "
            "fine-tuned alone. Remove trainer.encoder_layers to fine-tune the whole encoder.",
        )
        self.requires_grad_(False)
        # An earlier module list of the same length holds convolutions, so the last list is used.
        stacks[-1][top - count : top].requires_grad_(True)

    def _whisper(self, mels: Tensor) -> list[Tensor]:
        """Run Whisper's encoder on the log mel spectrograms `mels` [B, bands, frames], without padding them to 30 s.

        The result holds the input of the first transformer layer, followed by the output of each layer up to the
        highest of `layers`. Whisper's own `forward` requires 30 s of input, which is several times slower for short
        utterances.
        """
        model = self.model
        frames = nn.functional.gelu(model.conv2(nn.functional.gelu(model.conv1(mels)))).mT
        outputs = [frames + model.embed_positions.weight[: frames.shape[1]]]
        for layer in model.layers[: max(self.layers, default=self.depth)]:
            outputs.append(layer(outputs[-1], None))
        return [*outputs[:-1], model.layer_norm(outputs[-1])] if len(outputs) > self.depth else outputs

    def hidden(self, samples: Tensor) -> list[Tensor]:
        """Encode up to 30 s of `samples` [B, N], and return the hidden states, which all have shape [B, T, size].

        The list holds the input of the first transformer layer, followed by each layer's output. For Whisper, the list
        stops at the highest of `layers`.
        """
        samples = nn.functional.pad(samples, (0, max(0, round(LEAST_SECONDS * self.rate) - samples.shape[1])))
        waves = list(samples.detach().float().cpu().numpy())
        with torch.device("cpu"), torch.autocast("cpu", enabled=False):
            inputs = self.processor(waves, sampling_rate=self.rate, padding="longest", return_tensors="pt")
        values = inputs[self.model.main_input_name].to(next(self.parameters()))
        if self.model.config.model_type == "whisper":
            return self._whisper(values)
        return list(self.model(values, output_hidden_states=True).hidden_states)

    def forward(self, samples: Tensor, hop: int) -> Tensor:
        """Encode `samples` [B, N] of any length in overlapping windows, at one frame for every `hop` samples.

        Returns:
            The concatenated outputs of the chosen layers, shape [B, round(N / hop), layers · size].
        """
        count = int(samples.shape[1] / hop + 0.5)
        window, margin = (int(seconds * self.rate / hop) for seconds in (WINDOW_SECONDS, MARGIN_SECONDS))
        parts = [samples.new_zeros(len(samples), 0, len(self.layers) * self.size)]
        for first in range(0, count, window):
            start = max(first - margin, 0)
            outputs = self.hidden(samples[:, start * hop : (first + window + margin) * hop])
            wanted = torch.arange(first - start, min(first + window, count) - start, device=samples.device)
            frames = torch.cat([outputs[layer] for layer in self.layers], dim=2)
            parts.append(frames[:, wanted.clamp(max=frames.shape[1] - 1)].to(samples.dtype))
        return torch.cat(parts, dim=1)


@lru_cache(maxsize=2)
def load_encoder(name: str, layers: tuple[int, ...], device: torch.device) -> SpeechEncoder:
    """Load the encoder `name` from the hub or a folder. The result is cached and shared, so do not change it."""
    library = _transformers()
    library.utils.logging.disable_progress_bar()
    try:
        with torch.device("cpu"), torch.inference_mode(False), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)  # Weights that the checkpoint lacks are initialised reproducibly.
            processor = library.AutoFeatureExtractor.from_pretrained(name, trust_remote_code=False)
            model = library.AutoModel.from_pretrained(name, trust_remote_code=False, dtype=torch.float32)
    except (OSError, ValueError) as error:
        raise CtxamError(
            f'The encoder "{name}" cannot be fetched or read ({str(error).splitlines()[0].rstrip(".")}). '
            "Check the name and the internet connection, or download the encoder on another machine and set name to "
            "its folder."
        ) from None
    config = {
        key: value for key, value in json.loads(model.config.to_json_string(use_diff=False)).items() if key[0] != "_"
    }
    description = json.dumps({"model": config, "features": json.loads(processor.to_json_string())}, sort_keys=True)
    return SpeechEncoder(description, list(layers), model).requires_grad_(False).eval().to(device)
