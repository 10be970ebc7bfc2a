model: .
host: 127.0.0.1
port: ${PORT}
slo: {ttft: 10s, tpot: 1s}
vllm:
  load_format: dummy
  max_model_len: 2048
  # The tests write the processor and its tokenizer beside this file.
