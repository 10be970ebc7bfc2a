"""Whether an engine that starts now would have the weights of those that serve."""

from pathlib import Path

from huggingface_hub import try_to_load_from_cache

from fbserve.config.schema import Config

_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".gguf", ".tensors")


def _stored(config: Config) -> dict[str, tuple[int, int]]:
    """The size and time of each file of weights. In the hub's cache, a file that is unchanged keeps both."""
    place = Path(config.model)
    try:
        if not place.exists():
            options = config.vllm.get("download_dir"), config.vllm.get("revision")
            place = Path(try_to_load_from_cache(config.model, "config.json", *options)).parent
        paths = [path for path in ([place] if place.is_file() else place.iterdir()) if path.suffix in _SUFFIXES]
        return {path.name: (path.stat().st_size, path.stat().st_mtime_ns) for path in paths}
    except (OSError, TypeError, ValueError):  # It is in neither place, as a model in a bucket is.
        return {}


class StoredWeights:
    """Make it once the engines have loaded them."""

    def __init__(self, config: Config) -> None:
        self._config, self._at_start = config, _stored(config)

    def have_changed(self) -> bool:
        return not self._at_start.items() <= _stored(self._config).items()


def changes_weights(method: object) -> bool:
    """Of a call to the workers. Trainers bring methods of their own, so this goes by the name."""
    name = str(method).lower()
    return any(verb in name for verb in ("update", "load", "apply", "sync")) and "lora" not in name
