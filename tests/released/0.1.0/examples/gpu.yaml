# A small model for a first start on any GPU. `scripts/up` serves this when there is one.
model: Qwen/Qwen3-0.6B
slo: {ttft: 500ms, tpot: 50ms}
vllm:
  max_model_len: 8192
