# The parameters or fields that each has in vLLM 0.32, 0.35 and 0.36. null is a version without it.
vllm.config.scheduler.SchedulerConfig:
- runner_type max_num_batched_tokens max_num_scheduled_tokens max_num_seqs max_num_active_seqs long_prefill_token_threshold
  long_prefill_token_threshold_adaptive max_num_queued_reqs max_num_queued_tokens enable_chunked_prefill is_multimodal_model
  max_num_encoder_input_tokens encoder_cache_size policy disable_chunked_mm_input scheduler_cls disable_hybrid_kv_cache_manager
  scheduler_reserve_full_isl watermark prefill_schedule_interval async_scheduling stream_interval
- runner_type max_num_batched_tokens max_num_scheduled_tokens max_num_seqs max_num_active_seqs max_num_inflight_kv_loads
  max_async_kv_loads_per_step long_prefill_token_threshold long_prefill_token_threshold_adaptive pp_microbatch_min_tokens
  max_num_queued_reqs max_num_queued_tokens enable_chunked_prefill is_multimodal_model max_num_encoder_input_tokens
  encoder_cache_size policy disable_chunked_mm_input scheduler_cls disable_hybrid_kv_cache_manager scheduler_reserve_full_isl
  watermark prefill_schedule_interval cache_aware_admission_window cache_aware_admission_threshold async_scheduling
  async_scheduling_depth stream_interval
- runner_type max_num_batched_tokens max_num_scheduled_tokens max_num_seqs max_num_active_seqs max_num_inflight_kv_loads
  max_async_kv_loads_per_step long_prefill_token_threshold long_prefill_token_threshold_adaptive pp_microbatch_min_tokens
  max_num_queued_reqs max_num_queued_tokens enable_chunked_prefill is_multimodal_model max_num_encoder_input_tokens
  encoder_cache_size policy disable_chunked_mm_input scheduler_cls disable_hybrid_kv_cache_manager scheduler_reserve_full_isl
  watermark prefill_schedule_interval enable_prefill_hold prefill_hold_ttft_weight prefill_hold_max_wait cache_aware_admission_window
  cache_aware_admission_threshold async_scheduling async_scheduling_depth stream_interval
vllm.entrypoints.serve.engine.serving.BaseServing._get_trace_headers:
- headers
vllm.multimodal.processing.inputs.ProcessorInputs.get_mm_hashes:
- model_id hash_algorithm
vllm.platforms.cpu.CpuPlatform.check_and_update_config:
- vllm_config
vllm.platforms.cpu.CpuPlatform.import_kernels:
- ''
vllm.renderers.base._SwappableExecutor.replace_inner:
- ''
vllm.v1.core.kv_cache_manager.KVCacheManager.get_blocks:
- request_id
vllm.v1.core.kv_cache_utils.FreeKVCacheBlockQueue.prepend_n:
- blocks
vllm.v1.core.kv_cache_utils.FreeKVCacheBlockQueue.remove:
- block
vllm.v1.core.sched.scheduler.Scheduler.__init__:
- vllm_config kv_cache_config structured_output_manager block_size hash_block_size mm_registry include_finished_set
  log_stats
- vllm_config kv_cache_config structured_output_manager block_size hash_block_size mm_registry include_finished_set
  collect_stats
vllm.v1.core.sched.scheduler.Scheduler._clip_prefill_chunk_end:
- null
- request num_computed_tokens num_new_tokens
vllm.v1.core.sched.scheduler.Scheduler._free_request:
- request delay_free_blocks
vllm.v1.core.sched.scheduler.Scheduler._holds_kv_blocks:
- request
vllm.v1.core.sched.scheduler.Scheduler._mamba_block_aligned_split:
- request num_new_tokens num_new_local_computed_tokens num_external_computed_tokens
vllm.v1.core.sched.scheduler.Scheduler._preempt_request:
- request timestamp drop_stale_output
vllm.v1.core.sched.scheduler.Scheduler._request_blocks_can_be_freed:
- request
vllm.v1.core.sched.scheduler.Scheduler._reserve_prefill_lookahead:
- request num_computed_tokens num_new_tokens
- null
vllm.v1.core.sched.scheduler.Scheduler._try_schedule_encoder_inputs:
- request num_computed_tokens num_new_tokens encoder_compute_budget shift_computed_tokens
- request num_computed_tokens num_new_tokens encoder_compute_budget shift_computed_tokens pending_evictions publication_inputs
vllm.v1.core.sched.scheduler.Scheduler.add_request:
- request
vllm.v1.core.sched.scheduler.Scheduler.finish_requests:
- request_ids finished_status
vllm.v1.core.sched.scheduler.Scheduler.get_grammar_bitmask:
- scheduler_output
vllm.v1.core.sched.scheduler.Scheduler.schedule:
- throttle_prefills
vllm.v1.core.sched.scheduler.Scheduler.update_from_output:
- scheduler_output model_runner_output
vllm.v1.engine.EngineCoreOutput:
- request_id new_token_ids new_logprobs new_prompt_logprobs_tensors pooling_output finish_reason stop_reason events
  kv_transfer_params ec_transfer_params trace_headers prefill_stats routed_experts num_nans_in_logits mm_cache_miss_hashes
  new_sampling_mask spec_decode_metrics prompt_token_id_logprobs
- request_id new_token_ids new_logprobs new_prompt_logprobs_tensors pooling_output finish_reason stop_reason events
  kv_transfer_params ec_transfer_params trace_headers prefill_stats routed_experts num_nans_in_logits mm_cache_miss_hashes
  new_sampling_mask spec_decode_metrics prompt_token_id_logprobs error watermarking
- request_id new_token_ids new_prompt_logprobs_tensors pooling_output finish_reason stop_reason events kv_transfer_params
  ec_transfer_params trace_headers prefill_stats routed_experts num_nans_in_logits mm_cache_miss_hashes new_sampling_mask
  spec_decode_metrics prompt_token_id_logprobs error watermarking aux_objects
vllm.v1.engine.EngineCoreOutputs:
- engine_index outputs scheduler_stats timestamp utility_output finished_requests wave_complete start_wave weight_version
- engine_index outputs scheduler_stats timestamp utility_output finished_requests wave_complete start_wave weight_version
  packed_logprobs
vllm.v1.engine.EngineCoreRequest:
- request_id prompt_token_ids mm_features sampling_params pooling_params arrival_time lora_request cache_salt data_parallel_rank
  prompt_embeds prompt_is_token_ids client_index current_wave priority trace_headers resumable external_req_id reasoning_ended
  reasoning_parser_kwargs abort_immediately session_id kv_hints
- request_id prompt_token_ids mm_features sampling_params pooling_params arrival_time lora_request cache_salt data_parallel_rank
  prompt_embeds prompt_is_token_ids client_index current_wave priority trace_headers resumable external_req_id reasoning_ended
  reasoning_parser_kwargs abort_immediately session_id kv_hints block_hashes
vllm.v1.engine.async_llm.AsyncLLM._run_output_handler:
- ''
vllm.v1.engine.async_llm.AsyncLLM.abort:
- request_id internal
vllm.v1.engine.async_llm.AsyncLLM.add_request:
- request_id prompt params arrival_time lora_request tokenization_kwargs trace_headers priority data_parallel_rank
  session_id prompt_text reasoning_ended reasoning_parser_kwargs kv_hints
vllm.v1.engine.async_llm.AsyncLLM.check_admission:
- n request_id
vllm.v1.engine.async_llm.AsyncLLM.collective_rpc:
- method timeout args kwargs
vllm.v1.engine.async_llm.AsyncLLM.generate:
- prompt sampling_params request_id prompt_text lora_request tokenization_kwargs trace_headers priority data_parallel_rank
  session_id kv_hints reasoning_ended reasoning_parser_kwargs
vllm.v1.engine.async_llm.AsyncLLM.pause_generation:
- mode clear_cache
vllm.v1.engine.async_llm.AsyncLLM.resume_generation:
- ''
vllm.v1.engine.async_llm.AsyncLLM.sleep:
- level mode
- level mode reset_connector
vllm.v1.engine.async_llm.AsyncLLM.wake_up:
- tags
vllm.v1.engine.coordinator.DPCoordinator.__init__:
- parallel_config enable_wave_coordination logging_config
vllm.v1.engine.coordinator.DPCoordinator.wait_for_startup:
- null
- ''
vllm.v1.engine.core_client.BackgroundResources.validate_alive:
- frames
vllm.v1.engine.core_client.DPLBAsyncMPClient._call_utility_async:
- method args engine
vllm.v1.engine.core_client.DPLBAsyncMPClient.add_request_async:
- request
vllm.v1.engine.core_client.DPLBAsyncMPClient.call_utility_all_async:
- method args
vllm.v1.engine.core_client.DPLBAsyncMPClient.get_core_engine_for_request:
- request
vllm.v1.engine.core_client.DPLBAsyncMPClient.get_engine_ranks:
- null
- ''
vllm.v1.engine.core_client.DPLBAsyncMPClient.get_output_async:
- ''
vllm.v1.engine.output_processor.OutputProcessor.add_request:
- request prompt parent_req request_index queue
vllm.v1.engine.utils.CoreEngineProcManager.__init__:
- local_engine_count start_index local_start_index vllm_config local_client handshake_address executor_class log_stats
  client_handshake_address tensor_queue
- local_engine_count start_index local_start_index vllm_config local_client handshake_address executor_class collect_stats
  client_handshake_address tensor_queue
vllm.v1.executor.abstract.Executor._init_executor:
- ''
vllm.v1.executor.abstract.Executor.check_health:
- ''
vllm.v1.executor.abstract.Executor.collective_rpc:
- method timeout args kwargs non_block
vllm.v1.executor.abstract.Executor.compile_or_warm_up_model:
- ''
vllm.v1.executor.abstract.Executor.execute_dummy_batch:
- ''
vllm.v1.executor.abstract.Executor.execute_model:
- scheduler_output non_block
vllm.v1.executor.abstract.Executor.get_kv_connector_handshake_metadata:
- ''
vllm.v1.executor.abstract.Executor.sample_tokens:
- grammar_output non_block
vllm.v1.executor.abstract.Executor.supports_async_scheduling:
- ''
vllm.v1.executor.abstract.Executor.take_draft_token_ids:
- ''
vllm.v1.outputs.LogprobsLists:
- logprob_token_ids logprobs sampled_token_ranks cu_num_generated_tokens
vllm.v1.outputs.LogprobsLists.slice_request:
- req_idx num_positions
vllm.v1.outputs.LogprobsLists.gather_requests:
- null
- requests num_outputs
