# The attributes of vLLM's objects that we read in private, replace or edit, in every supported version.
vllm.entrypoints.openai.models.serving.OpenAIServingModels: base_model_paths lora_requests
vllm.entrypoints.openai.responses.serving.OpenAIServingResponses: response_store msg_store event_store background_tasks
vllm.renderers.base.BaseRenderer: _executor _mm_executor
vllm.v1.core.block_pool.BlockPool: blocks free_block_queue num_gpu_blocks
vllm.v1.core.sched.scheduler.Scheduler: >
  requests running waiting kv_cache_manager encoder_cache_manager connector finished_recving_kv_req_ids hash_block_size
  max_num_active_reqs max_num_scheduled_tokens num_prefill_lookahead num_spec_tokens num_waiting_for_streaming_input
  need_mamba_block_aligned_split defer_block_free requires_kv_delivery
vllm.v1.engine.async_llm.AsyncLLM: engine_core output_processor renderer
vllm.v1.engine.core.EngineCore: scheduler
vllm.v1.engine.core_client.DPLBAsyncMPClient: >
  client_index core_engines decoder engine_inflight input_socket outputs_queue reqs_in_flight resources
vllm.v1.engine.output_processor.OutputProcessor: request_states external_req_ids
vllm.v1.engine.output_processor.RequestState: >
  external_req_id prompt parent_req request_index detokenizer logprobs_processor stream_interval queue
  streaming_input input_chunk_queue
