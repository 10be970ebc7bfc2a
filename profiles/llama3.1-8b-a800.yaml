# A roofline estimate, not a measurement. 'fbserve calibrate' measures your own device.
# a: 16.1 GB of weights at 85% of 1,935 GB/s is 9.8 ms, plus 1.2 ms of launches and sampling
# b: 16.1 GFLOP a token at 69% of 312 TFLOP/s
# c: 131 kB of KV a token (32 layers, 8 heads of 128, bf16) at 85% of 1,935 GB/s
# kv_tokens: (80 GB, less the weights and 1 GB of activations) / 131 kB
format: 1
model: meta-llama/Llama-3.1-8B-Instruct
device: NVIDIA A800
tensor_parallel: 1
source: estimated
a_ms: 11.0
b_ms: 0.075
c_ms: 0.00008
kv_tokens: 480000
