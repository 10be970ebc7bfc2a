# Real vLLM on a timed stand-in for Llama-3.1-8B on an A800. It needs no GPU, and its text means nothing.
model: distilbert/distilgpt2   # only its tokenizer is used
emulate: llama3.1-8b-a800
slo: {ttft: 500ms, tpot: 50ms}
classes:
  batch: {ttft: 60s, tpot: 500ms}
