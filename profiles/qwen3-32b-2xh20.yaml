# A roofline estimate, not a measurement. 'fbserve calibrate' measures your own device.
# a: 65.5 GB of weights on 2 devices at 80% of 4,000 GB/s is 10.2 ms, plus 1.8 ms, plus 128 all-reduces of 10 µs
# b: 64 GFLOP a token on 2 devices at 90% of 148 TFLOP/s is 0.24 ms, plus 4% for all-reduces
# c: 262 kB of KV a token (64 layers, 8 heads of 128, bf16) on 2 devices at 80% of 4,000 GB/s
# kv_tokens: (192 GB, less the weights and 2 GB of activations) / 262 kB
# host_gb_per_s: 78% of PCIe's nominal speed for each GPU
format: 4
model: Qwen/Qwen3-32B
device: NVIDIA H20
tensor_parallel: 2
source: estimated
a_ms: 13.3
b_ms: 0.25
c_ms: 0.000041
kv_tokens: 475000
kv_dtype: bfloat16
kv_bytes_per_token: 262144
host_gb_per_s: 100
layers: 64
