"""Seeded random weights for the tiny models, as `python -m tests.support.weights KIND FOLDER`.

vLLM's dummy weights are so small that the output hardly depends on the prompt, and any two schedulers would agree.
"""

import json
import sys
from pathlib import Path

from fbserve.engine.environment import hide_broken_packages


def model(folder):
    # Untied, since vLLM's Qwen3-Next would leave a tied output layer at zero.
    settings = json.loads((folder / "config.json").read_text()) | {"tie_word_embeddings": False}
    config = transformers.AutoConfig.from_pretrained(folder, initializer_range=0.2, tie_word_embeddings=False)
    network = transformers.AutoModelForCausalLM.from_config(config)
    # Few words stand a chance, so that rounding seldom decides between the best two.
    network.get_output_embeddings().weight.data[64:] *= 0.01
    for name, weight in network.named_parameters():
        if name.endswith("A_log"):
            weight.data.fill_(-6)  # a Mamba state that lasts, so that losing it between two chunks would show
    network.save_pretrained(folder)
    (folder / "config.json").write_text(json.dumps(settings))


def adapters(folder):
    for name in ("first", "second"):
        (folder / name).mkdir()
        settings = {"peft_type": "LORA", "r": 8, "lora_alpha": 8, "target_modules": ["v_proj"]}
        (folder / name / "adapter_config.json").write_text(json.dumps(settings))
        tensors = {
            f"base_model.model.model.layers.{layer}.self_attn.v_proj.lora_{part}.weight": torch.randn(shape)
            for layer in range(2)
            for part, shape in (("A", (8, 128)), ("B", (128, 8)))
        }
        save_file(tensors, folder / name / "adapter_model.safetensors")


def image_processor(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    tokenizer.add_tokens(["<image>"], special_tokens=True)
    images = transformers.CLIPImageProcessor(size={"shortest_edge": 56}, crop_size={"height": 56, "width": 56})
    template = "{% for m in messages %}{% for part in m.content %}{{ part.text or '<image>' }}{% endfor %}{% endfor %}"
    options = {"vision_feature_select_strategy": "default", "num_additional_image_tokens": 1}
    processor = transformers.LlavaProcessor(images, tokenizer, patch_size=7, chat_template=template, **options)
    processor.save_pretrained(folder)


if __name__ == "__main__":
    hide_broken_packages()

    import torch
    import transformers
    from safetensors.torch import save_file

    torch.manual_seed(0)
    globals()[sys.argv[1]](Path(sys.argv[2]))
