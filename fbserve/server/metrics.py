"""Our Prometheus metrics, read from the board at each scrape. Every label value comes from the config."""

import time
from collections.abc import Iterator
from typing import Any

from prometheus_client import REGISTRY, CollectorRegistry, make_asgi_app, multiprocess
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from fbserve.policy.job import Miss
from fbserve.policy.router.rank_view import Limit
from fbserve.policy.targets import Missed
from fbserve.runtime.collector import REASONS
from fbserve.runtime.control import Standing
from fbserve.server.errors import Refused
from fbserve.server.state import ServerState
from fbserve.server.tallies import ABANDONED, CANCELLED, DEFERRED, FAILED, LATE, ON_TIME, OUTCOMES, REFUSED, TOKEN_KINDS
from fbserve.server.ticket import current_ticket


class Metrics(Collector):
    def __init__(self, server_state: ServerState) -> None:
        self._server_state = server_state

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            "fbserve_healthy", "1 while /health answers 200.", int(self._server_state.state == "ok")
        )
        yield from self._server()
        yield from self._requests()
        yield from self._latencies()
        # The route needs no key, but who the tenants are and what they use is for the operator alone.
        if (ticket := current_ticket.get()) and ticket.caller.has_operators_key:
            yield from self._tenants()
        yield from self._ranks()
        yield from self._devices()
        yield from self._batches()
        yield from self._processes()
        yield from self._collections()

    def _server(self) -> Iterator[Metric]:
        """One series each, since gateways and autoscalers read only one of a metric."""
        waiting, running, kv_used, _ = self._server_state.server_load()
        yield GaugeMetricFamily("fbserve_server_waiting_requests", "Not counting deferred or background work.", waiting)
        yield GaugeMetricFamily(
            "fbserve_server_running_requests", "Those with KV blocks, but for background work.", running
        )
        yield GaugeMetricFamily("fbserve_server_kv_used_ratio", "In use, but not by background work.", kv_used)
        if coordinator := self._server_state.coordinator:
            ratio = coordinator.load.ratio(time.monotonic())
            yield GaugeMetricFamily("fbserve_load_ratio", "Demand over what the ranks can serve on time.", ratio)

    def _tenants(self) -> Iterator[Metric]:
        requests = CounterMetricFamily("fbserve_tenant_requests", "Requests ended.", labels=["tenant", "outcome"])
        tokens = CounterMetricFamily("fbserve_tenant_tokens", "Tokens served.", labels=["tenant", "kind"])
        seconds = CounterMetricFamily("fbserve_tenant_device_seconds", "By the step model.", labels=["tenant"])
        shares = GaugeMetricFamily("fbserve_tenant_share_ratio", "Of the last minute's device time.", labels=["tenant"])
        tallies = self._server_state.tenants
        for tenant, share in tallies.shares(self._server_state.weights, time.monotonic()).items():
            for family, kinds in ((requests, OUTCOMES), (tokens, TOKEN_KINDS)):
                for kind in kinds:
                    family.add_metric([tenant, kind], tallies.totals[tenant, kind])
            seconds.add_metric([tenant], tallies.seconds(tenant))
            shares.add_metric([tenant], share)
        yield from (requests, tokens, seconds, shares)

    def _requests(self) -> Iterator[Metric]:
        labels = ["rank", "class"]
        on_time = CounterMetricFamily("fbserve_requests_on_time", "Requests that met their targets.", labels=labels)
        late = CounterMetricFamily(
            "fbserve_requests_late", "Requests served late, or abandoned when late.", labels=[*labels, "cause"]
        )
        deferred = CounterMetricFamily("fbserve_requests_deferred", "Requests that stepped aside.", labels=labels)
        refused = CounterMetricFamily("fbserve_requests_refused", "Requests turned away.", labels=[*labels, "when"])
        cancelled = CounterMetricFamily("fbserve_requests_cancelled", "Requests whose client left.", labels=labels)
        failed = CounterMetricFamily("fbserve_requests_failed", "Requests that ended in an error.", labels=labels)
        server_state = self._server_state
        causes = [*(cause.value for cause in (Miss if server_state.coordinator else Missed)), ABANDONED]
        for slo_class in server_state.config.settings.all_classes:
            for rank, tallies in [
                *((str(r), state.requests) for r, state in enumerate(server_state.ranks)),
                ("", server_state.unplaced),
            ]:
                where, totals = [rank, slo_class], tallies.totals
                cancelled.add_metric(where, totals[slo_class, CANCELLED, None])
                failed.add_metric(where, totals[slo_class, FAILED, None])
                for when in Refused:
                    refused.add_metric([*where, when.removeprefix("on_")], totals[slo_class, REFUSED, when])
                if rank:
                    on_time.add_metric(where, totals[slo_class, ON_TIME, None])
                    deferred.add_metric(where, totals[slo_class, DEFERRED, None])
                    for cause in causes:
                        late.add_metric([*where, cause], totals[slo_class, LATE, cause])
        yield from (on_time, late, deferred, refused, cancelled, failed)

    def _latencies(self) -> Iterator[Metric]:
        ttft = HistogramMetricFamily("fbserve_ttft_seconds", "From arrival to the first token.", labels=["class"])
        pause = HistogramMetricFamily(
            "fbserve_longest_pause_seconds", "Each stream's longest silence.", labels=["class"]
        )
        for slo_class in self._server_state.config.settings.all_classes:
            tallies = self._server_state.classes[slo_class]
            for family, own in ((ttft, tallies.ttft), (pause, tallies.longest_pause)):
                family.add_metric([slo_class], own.buckets(), own.sum)
        yield from (ttft, pause)

    def _ranks(self) -> Iterator[Metric]:
        def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"fbserve_{name}", text, labels=["rank", *labels])

        def counter(name: str, text: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"fbserve_{name}", text, labels=["rank"])

        budget = gauge("budget_tokens", "Prompt tokens that a new request could have on time.", "class")
        limit = gauge("budget_limit", "1 for the limit that bounds the default class's budget.", "limit")
        active = gauge("active_requests", "Requests in the engine.", "phase")
        slack = gauge("min_slack_seconds", "Time to the nearest deadline; absent when idle.")
        error = gauge("prediction_error_ratio", "Median error of recent step predictions.")
        margin = gauge("margin_ratio", "The factor by which a step may outlast its prediction.")
        silent = gauge("rank_silent", "1 while a rank with work sends no reports.")
        steps = counter("steps", "Steps run.")
        seconds = counter("scheduler_seconds", "Time spent forming batches, vLLM's part included.")
        failures = counter("policy_errors", "Exceptions in the policy, each covered by the stock scheduler.")
        coordinator, now = self._server_state.coordinator, time.monotonic()
        stuck = gauge("rank_stuck_seconds", "For how long a request has been stuck, once that is unusual; else 0.")
        for rank, state in enumerate(self._server_state.ranks):
            stuck.add_metric([str(rank)], state.stuck["seconds"] if state.stuck else 0)
            if not (coordinator and state.step_report and state.standing is Standing.UP):
                continue
            account, where = coordinator.views[rank], [str(rank)]
            for slo_class, targets in self._server_state.config.settings.classes.items():
                budget.add_metric(
                    [*where, slo_class],
                    min(account.budget_tokens(targets.ttft), self._server_state.engine["kv_tokens"]),
                )
            binding = account.binding(self._server_state.config.slo.ttft)
            for each in Limit:
                limit.add_metric([*where, each.value], each is binding)
            for phase in ("prefilling", "decoding", "deferred", "background"):
                active.add_metric([*where, phase], getattr(account.report, phase))
            for family, value in (
                (slack, account.report.least_slack),
                (error, state.step_report.error),
                (margin, account.report.margin),
                (silent, coordinator.is_silent(rank, now) and not self._server_state.paused),
                (steps, state.step_report.steps),
                (seconds, state.step_report.scheduler_seconds),
                (failures, state.step_report.policy_errors),
            ):
                if value is not None:
                    family.add_metric(where, value)
        yield from (budget, limit, active, slack, error, margin, silent, stuck, steps, seconds, failures)

    def _devices(self) -> Iterator[Metric]:
        labels, now = ["rank", "use"], time.monotonic()
        seconds = CounterMetricFamily("fbserve_device_seconds", "The time of steps, by whose it was.", labels=labels)
        shares = GaugeMetricFamily("fbserve_device_ratio", "Of the last minute, with idleness.", labels=labels)
        for rank in self._server_state.serving if self._server_state.coordinator else ():
            device = self._server_state.ranks[rank].device
            for family, values in ((seconds, device.total._asdict()), (shares, device.shares(now))):
                for use, value in values.items():
                    family.add_metric([str(rank), use], value)
        yield from (seconds, shares)

    def _batches(self) -> Iterator[Metric]:
        if batches := self._server_state.batches:
            yield GaugeMetricFamily("fbserve_batches_running", "Batches in progress.", batches["running"])
            yield GaugeMetricFamily("fbserve_batch_requests_left", "Those still to answer.", batches["requests_left"])
            yield GaugeMetricFamily("fbserve_batch_store_bytes", "What counts for max_size.", batches["stored_bytes"])
            yield GaugeMetricFamily("fbserve_batches_paused", "1 while some lack room.", int(bool(batches["paused"])))

    def _processes(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("fbserve_rank_up", "1 while a rank's engine serves.", labels=["rank"])
        failed = GaugeMetricFamily("fbserve_rank_failed", "1 once a rank stays out.", labels=["rank"])
        restarts = CounterMetricFamily("fbserve_rank_restarts", "Engines that were lost and replaced.", labels=["rank"])
        for rank, state in enumerate(self._server_state.ranks):
            up.add_metric([str(rank)], state.standing is Standing.UP)
            failed.add_metric([str(rank)], state.standing is Standing.FAILED)
            restarts.add_metric([str(rank)], state.restarts)
        cpu = GaugeMetricFamily("fbserve_api_cpu_ratio", "The share of time that is busy.", labels=["api_server"])
        bundling = GaugeMetricFamily("fbserve_api_bundling", "1 while tokens share chunks.", labels=["api_server"])
        for each in self._server_state.servers:
            cpu.add_metric([str(each.server)], each.cpu)
            bundling.add_metric([str(each.server)], each.bundling)
        yield from (up, failed, restarts, cpu, bundling)

    def _collections(self) -> Iterator[Metric]:
        labels = ["process", "rank"]
        count = CounterMetricFamily("fbserve_gc_collections", "Full garbage collections.", labels=[*labels, "reason"])
        paused = CounterMetricFamily("fbserve_gc_pause_seconds", "Time spent in them.", labels=labels)
        longest = GaugeMetricFamily("fbserve_gc_longest_pause_seconds", "The longest one so far.", labels=labels)
        processes = [(["api", ""], self._server_state.api_gc)]
        for rank, state in enumerate(self._server_state.ranks):
            processes.append((["engine", str(rank)], state.engine_gc))
            processes.append((["workers", str(rank)], state.worker_gc))
        for where, stats in processes:
            if stats:
                for reason in REASONS:
                    count.add_metric([*where, reason], stats[reason])
                paused.add_metric(where, stats["seconds"])
                longest.add_metric(where, stats["longest"])
        yield from (count, paused, longest)


def publish(server_state: ServerState) -> Any:
    """Add our metrics to vLLM's. With several API servers vLLM's route can't take them, so this returns another."""
    if len(server_state.servers) == 1:
        REGISTRY.register(Metrics(server_state))
        return None
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    registry.register(Metrics(server_state))
    return make_asgi_app(registry)
