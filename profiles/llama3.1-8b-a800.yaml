# A roofline estimate, not a measurement. 'fbserve calibrate' measures your own device.
# a: 16.1 GB of weights at 85% of 1,935 GB/s is 9.8 ms, plus 1.2 ms of launches and sampling
# b: 16.1 GFLOP a token at 69% of 312 TFLOP/s
# c: 131 kB of KV a token (32 layers, 8 heads of 128, bf16) at 85% of 1,935 GB/s
# kv_tokens: (80 GB, less the weights and 1 GB of activations) / 131 kB
# host_gb_per_s: 78% of PCIe's nominal speed for each GPU
format: 4
model: meta-llama/Llama-3.1-8B-Instruct
device: NVIDIA A800
tensor_parallel: 1
source: estimated
a_ms: 11.0
b_ms: 0.075
c_ms: 0.00008
kv_tokens: 480000
kv_dtype: bfloat16
kv_bytes_per_token: 131072
host_gb_per_s: 25
layers: 32
