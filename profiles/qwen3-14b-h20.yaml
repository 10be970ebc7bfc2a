# A roofline estimate, not a measurement. 'fbserve calibrate' measures your own device.
# a: 29.5 GB of weights at 80% of 4,000 GB/s is 9.2 ms, plus 1.8 ms of launches and sampling
# b: 28 GFLOP a token (no embedding lookup) at 90% of 148 TFLOP/s
# c: 164 kB of KV a token (40 layers, 8 heads of 128, bf16) at 80% of 4,000 GB/s
# kv_tokens: (96 GB, less the weights and 1 GB of activations) / 164 kB
# host_gb_per_s: 78% of PCIe's nominal speed for each GPU
format: 4
model: Qwen/Qwen3-14B
device: NVIDIA H20
tensor_parallel: 1
source: estimated
a_ms: 11.0
b_ms: 0.21
c_ms: 0.00005
kv_tokens: 400000
kv_dtype: bfloat16
kv_bytes_per_token: 163840
host_gb_per_s: 50
layers: 40
