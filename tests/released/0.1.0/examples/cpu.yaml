# A small real model on a CPU, with targets that two cores can meet. `scripts/up` serves this when there is no GPU.
model: distilbert/distilgpt2
slo: {ttft: 2s, tpot: 200ms}
classes:
  batch: {ttft: 60s, tpot: 1s}
