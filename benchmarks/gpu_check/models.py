"""Folders that give vLLM a model's true shape with no download: a config, and a tokenizer of numbered words."""

import json
from pathlib import Path
from typing import Any

import yaml

SHAPES: dict[str, dict[str, Any]] = yaml.safe_load(Path(__file__).with_name("shapes.yaml").read_text())


def make(name: str, root: Path, layers: int | None = None) -> Path:
    """A new folder under `root`. Its weights are random, so its times are real and its text is not."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers

    config = {"max_position_embeddings": 131072, "dtype": "bfloat16", "tie_word_embeddings": False, "eos_token_id": 0}
    config |= SHAPES[name] | ({"num_hidden_layers": layers} if layers else {})
    (folder := root / (f"{name}-{layers}-layers" if layers else name)).mkdir(parents=True)
    (folder / "config.json").write_text(json.dumps(config))
    words = {f"▁w{number}": number for number in range(SHAPES[name]["vocab_size"])}
    tokenizer = Tokenizer(models.WordLevel(words, unk_token="▁w1"))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text(json.dumps({"tokenizer_class": "PreTrainedTokenizerFast"}))
    return folder
