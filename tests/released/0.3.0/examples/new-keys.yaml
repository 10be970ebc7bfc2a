model: Qwen/Qwen3-32B
slo: {ttft: 500ms, tpot: 50ms, pause: 400ms, ttft_per_1k_tokens: 60ms}
classes:
  gateway: {max_wait: 5s, overload: reject}
batches: {dir: /var/lib/fbserve/batches, max_size: 5GB, keep: 7d}
