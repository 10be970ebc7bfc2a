# What each model's config.json says of its shape.
llama3.1-8b:
  hidden_act: silu
  rms_norm_eps: 1.0e-06
  head_dim: 128
  num_key_value_heads: 8
  rope_theta: 1000000.0
  architectures:
  - LlamaForCausalLM
  model_type: llama
  vocab_size: 128256
  hidden_size: 4096
  intermediate_size: 14336
  num_hidden_layers: 32
  num_attention_heads: 32
qwen3-32b:
  hidden_act: silu
  rms_norm_eps: 1.0e-06
  head_dim: 128
  num_key_value_heads: 8
  rope_theta: 1000000.0
  architectures:
  - Qwen3ForCausalLM
  model_type: qwen3
  vocab_size: 151936
  hidden_size: 5120
  intermediate_size: 25600
  num_hidden_layers: 64
  num_attention_heads: 64
qwen3-30b-a3b:
  hidden_act: silu
  rms_norm_eps: 1.0e-06
  head_dim: 128
  num_key_value_heads: 4
  rope_theta: 1000000.0
  architectures:
  - Qwen3MoeForCausalLM
  model_type: qwen3_moe
  vocab_size: 151936
  hidden_size: 2048
  intermediate_size: 6144
  num_hidden_layers: 48
  num_attention_heads: 32
  num_experts: 128
  num_experts_per_tok: 8
  moe_intermediate_size: 768
  decoder_sparse_step: 1
  norm_topk_prob: true
  mlp_only_layers: []
qwen3.5-27b:
  architectures:
  - Qwen3_5ForCausalLM
  model_type: qwen3_5_text
  vocab_size: 248320
  hidden_size: 5120
  intermediate_size: 17408
  num_hidden_layers: 64
  num_attention_heads: 24
  num_key_value_heads: 4
  head_dim: 256
  hidden_act: silu
  rms_norm_eps: 1.0e-06
  attn_output_gate: true
  full_attention_interval: 4
  linear_conv_kernel_dim: 4
  linear_key_head_dim: 128
  linear_value_head_dim: 128
  linear_num_key_heads: 16
  linear_num_value_heads: 48
  mamba_ssm_dtype: float32
  rope_parameters:
    rope_type: default
    rope_theta: 10000000.0
    partial_rotary_factor: 0.25
