# Eight GPUs as four ranks of two, open to the network, with an interactive, a batch and a gateway class.
model: Qwen/Qwen3-32B
host: 0.0.0.0
api_key: ${FBSERVE_API_KEY}
slo: {ttft: 500ms, tpot: 50ms}
classes:
  batch: {ttft: 60s, tpot: 500ms}
  # Nothing is refused for load unless you ask. Set max_wait only for clients that have somewhere else to go,
  # such as a gateway with other servers: they get 429 rather than wait longer than this.
  gateway: {max_wait: 5s}
ranks: 4
vllm:
  tensor_parallel_size: 2
  max_model_len: 32768
