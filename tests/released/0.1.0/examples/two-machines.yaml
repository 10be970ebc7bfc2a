# The same file on both machines, each with four GPUs:
#   head:   fbserve up two-machines.yaml
#   other:  fbserve up two-machines.yaml --headless 4
model: Qwen/Qwen3-14B
ranks: 8
vllm:
  data_parallel_size_local: 4             # ranks on the head
  data_parallel_address: ${HEAD_ADDRESS}  # on a private network: vLLM's engine traffic has no authentication
  data_parallel_rpc_port: 13345
