# A roofline estimate, not a measurement. 'fbserve calibrate' measures your own device.
# a: 141 GB of weights on 4 devices at 80% of 4,000 GB/s is 11.0 ms, plus 1.8 ms, plus 160 all-reduces of 10 µs
# b: 139 GFLOP a token on 4 devices at 90% of 148 TFLOP/s is 0.26 ms, plus 7% for all-reduces
# c: 328 kB of KV a token (80 layers, 8 heads of 128, bf16) on 4 devices at 80% of 4,000 GB/s
# kv_tokens: (384 GB, less the weights and 4 GB of activations) / 328 kB
# host_gb_per_s: 78% of PCIe's nominal speed for each GPU
format: 4
model: meta-llama/Llama-3.3-70B-Instruct
device: NVIDIA H20
tensor_parallel: 4
source: estimated
a_ms: 14.4
b_ms: 0.28
c_ms: 0.000026
kv_tokens: 728000
kv_dtype: bfloat16
kv_bytes_per_token: 327680
host_gb_per_s: 200
layers: 80
