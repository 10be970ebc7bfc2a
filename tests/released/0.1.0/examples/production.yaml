# Eight GPUs as four ranks of two, open to the network, with an interactive and a batch class.
model: Qwen/Qwen3-32B
host: 0.0.0.0
api_key: ${FBSERVE_API_KEY}
slo: {ttft: 500ms, tpot: 50ms}
classes:
  batch: {ttft: 60s, tpot: 500ms}
ranks: 4
vllm:
  tensor_parallel_size: 2
  max_model_len: 32768
