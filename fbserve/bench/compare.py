"""Starting each system in turn from one config, and benching it on the same requests."""

import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import IO

from packaging.version import Version

from fbserve.bench.batch_size import climb_size
from fbserve.bench.endpoint import Endpoint, connect
from fbserve.bench.live import LIVE_SWEEP, simulate_sustained, sweep
from fbserve.bench.ports import reserved_port
from fbserve.bench.result import Result, served_by
from fbserve.bench.router import PROGRAM, find_program, routing, sticky_words
from fbserve.bench.workload import Workload, sweep_of
from fbserve.config.schema import MAX_API_SERVERS, Config
from fbserve.engine.versions import installed_vllm
from fbserve.errors import UserError
from fbserve.policy.settings import GPU_SLOTS
from fbserve.remote import Remote
from fbserve.simulator.case import Case
from fbserve.simulator.sustained import sustained_rate
from fbserve.simulator.systems import SYSTEMS, System, proxy_priority
from fbserve.simulator.throttling import control, throttled
from fbserve.simulator.tuning import Tuner
from fbserve.supervisor.process import ServerProcess
from fbserve.supervisor.task import Task
from fbserve.traces.background import EndlessBatch
from fbserve.traces.trace import Trace

_FEWEST_SLOTS = 256
_WINDOW_SINCE = Version("0.35")  # cache_aware_admission_window
_INTERVAL_SINCE = Version("0.36")  # prefill_schedule_interval, for ranks that are not in lockstep


def configured(config: Config, system: System, slots: int = GPU_SLOTS) -> Config:
    config = replace(config, request_log=None)  # The log is for users.
    options = {**config.vllm, **system.vllm_options()}
    if system.step_tokens:
        options["max_num_seqs"] = min(system.slots or slots, system.step_tokens)  # vLLM insists
    if system.stock:
        # As many API servers as `vllm serve` would start. Each of them counts a cap by itself.
        servers = min(max(config.ranks, config.api_servers or 1), MAX_API_SERVERS)
        config = replace(config, api_servers=servers)
        options |= {"max_num_queued_tokens": -(-system.cap // servers)} if system.cap else {}
    return replace(config, scheduler=system.scheduler, overload=system.overload, routing=system.routing, vllm=options)


@contextmanager
def starting(config: Config, log: IO[bytes], timeout: float = 120.0) -> Iterator[Callable[[], Endpoint]]:
    """A private server on loopback. Call the value to wait until it serves."""
    options = {name: value for name, value in config.vllm.items() if not name.startswith("ssl_")}
    tenants = {name: replace(each, api_key=None) for name, each in config.tenants.items()}
    config = replace(config, host="127.0.0.1", api_key=None, vllm=options, tenants=tenants, batches=None)

    def wait(remote: Remote) -> Endpoint:
        while server.process.poll() is None:
            with suppress(UserError):
                if remote.get("/health")[0] == 200:
                    break
            time.sleep(0.2)
        else:
            log.seek(0)
            lines = log.read().decode(errors="replace").strip().splitlines() or ["it said nothing"]
            clear = lines[-1].startswith(f"Error: {config.origin.path}")
            raise UserError(lines[-1][7:] if clear else "The server did not start:\n" + "\n".join(lines[-25:]))
        return connect(remote, None, timeout)

    with reserved_port() as port, ServerProcess(Task(config := replace(config, port=port)), log) as server:
        yield partial(wait, Remote(config.url))


@contextmanager
def running(config: Config, timeout: float = 120.0) -> Iterator[Endpoint]:
    """The same once it serves, with a log that is shown only if it fails."""
    with tempfile.TemporaryFile() as log, starting(config, log, timeout) as wait:
        yield wait()


@contextmanager
def serving(config: Config, system: System, slots: int = GPU_SLOTS, timeout: float = 120.0) -> Iterator[Endpoint]:
    """A whole system: its server, with any priorities and any router that belong in front."""
    with ExitStack() as stack:
        endpoint = stack.enter_context(running(configured(config, system, slots), timeout))
        if system.has_priorities:
            endpoint.target.priority = partial(proxy_priority, system, config.slo, config.classes)
        if system.sticky:
            router = routing([endpoint.remote.url], sticky_words(system, config.ranks))
            endpoint.target.url = stack.enter_context(router).url
        yield endpoint


def as_installed(system: System, lockstep: bool) -> System:
    """Without the knobs that this vLLM lacks."""
    version = Version(vllm.version if (vllm := installed_vllm()) else "0")
    system = system if version >= _WINDOW_SINCE else system.set(window=0)
    return system if version >= _INTERVAL_SINCE or lockstep else system.set(interval=0)


class Comparison:
    """The first server to start tells the context, the step model and so the sweep, which all the rest share."""

    def __init__(self, config: Config, workload: Workload, trace: Trace, timeout: float = 120.0) -> None:
        self._config = replace(config, slo=workload.targets(config.slo))
        self._workload = workload
        self._timeout = timeout
        self._case: Case | None = None
        self._known: Case | None = None  # the same, if it has the device's step times and not a guess at them
        self._rates: list[float] = []
        self._batch = workload.load_batch()
        self.result = Result(
            trace, self._config.slo, "emulated" if config.emulate else "measured", {}, classes=config.classes
        )

    def run(self, systems: list[System]) -> Result:
        if any(system.cap_counts_newcomer for system in systems):
            raise UserError("sized-cap is not in vLLM, so it can only be simulated. Use 'fbserve simulate'.")
        systems = self.result.leave_out(systems, self._obstacle)
        # Ours first, since they calibrate, and those to be tuned last, since tuning needs a step model.
        order = sorted(systems, key=lambda system: (bool(system.untuned), system.stock))
        try:
            if order[0].untuned:
                with self._started(SYSTEMS["fb"]) as endpoint:
                    self._learn(endpoint)
            for system in order:
                if self.result.interrupted:
                    break
                if system.untuned:
                    self._tune_and_bench(system)
                else:
                    self._bench(system)
        except KeyboardInterrupt:
            self.result.interrupt()
        except UserError as error:
            if not self.result.runs:
                raise
            self.result.interrupted = True
            self.result.note(f"Stopped early. {error}")
        self.result.put_in_order([system.name for system in systems])
        return self.result

    def _obstacle(self, system: System) -> str | None:
        if system.sticky and self._config.ranks == 1:
            return "needs several ranks. Set 'ranks' in the config."
        if system.sticky and not find_program(PROGRAM):
            return f"needs {PROGRAM}. Install it with 'pip install {PROGRAM}'."
        return None

    @property
    def _usual_slots(self) -> int:
        """Until a server has told its own, those that vLLM gives any GPU."""
        return self._config.emulate.slots if self._config.emulate else _FEWEST_SLOTS

    @property
    def _gpus_in_a_rank(self) -> int:
        config = self._config
        across = config.emulate.tensor_parallel if config.emulate else config.count("tensor_parallel_size")
        return across * config.count("pipeline_parallel_size")

    def _started(self, system: System) -> AbstractContextManager[Endpoint]:
        if self._batch and system.stock:
            system = system.set(batch_clients=1)  # which turns priorities on. Each load has its own number
        print(f"Starting {system.name}", *(f"{k}={v}" for k, v in system.tuning().items()), file=sys.stderr)
        slots = self._case.slots if self._case else self._config.vllm.get("max_num_seqs") or self._usual_slots
        return serving(self._config, system, slots, self._timeout)

    def _bench(self, system: System) -> None:
        with self._started(system) as endpoint:
            if not self._case:
                self._learn(endpoint)
            self._sweep(endpoint, self.result, system, self._rates)
        self._simulate_sustained(self.result, system)

    def _sweep(self, endpoint: Endpoint, result: Result, system: System, loads: list[float]) -> None:
        batch_at = partial(self._batch_at, system) if self._batch else None
        sweep(endpoint, result, system.name, loads, {"tuning": system.tuning()}, self._known, batch_at)

    def _batch_at(self, system: System, load: float) -> EndlessBatch:
        assert self._case and self._batch
        case = replace(self._case, background=self._batch)
        if not system.stock:
            return EndlessBatch(self._batch, case.batch_clients, ordered=True)
        self.result.note(
            "Beside stock vLLM the batch has the last priority, and as many clients as the simulator allows."
        )
        clients = throttled(case, system, control(case, system, load), ()).batch_clients
        return EndlessBatch(self._batch, clients or 0, ordered=False)

    def _simulate_sustained(self, result: Result, system: System) -> None:
        if self._known:
            simulate_sustained(result, self._known, system)

    def _tune_and_bench(self, system: System) -> None:
        assert self._case
        self.result.note("Each tuned system has one setting for all rates, chosen in the simulator for capacity.")
        tuned = Tuner(self._case, as_installed(system, self._case.lockstep)).for_sweep(self._rates)
        self._bench(tuned)
        if tuned.step_tokens and not system.step_tokens:
            climb_size(tuned.step_tokens, lambda size: self._adopt_if_better(replace(tuned, step_tokens=size)))

    def _adopt_if_better(self, system: System) -> bool:
        """Bench another setting. If its capacity, or else its peak, is higher, its runs replace those so far."""
        result = self.result
        if result.interrupted:
            return False
        best, runs = result.merit(system.name), result.by_system()[system.name]
        if all(run.attainment_of_possible() == 1 for run in runs):
            return False
        # Lower loads can raise no figure, so they are run only for a setting that may be better.
        hopeful = [load for load in self._rates if load >= min(best[0], self._rates[-1])]
        trial = Result(result.trace, result.targets, result.kind, result.setup)
        self._simulate_sustained(trial, system)
        with self._started(system) as endpoint:
            self._sweep(endpoint, trial, system, hopeful)
            if not trial.interrupted and trial.merit(system.name) > best:
                self._sweep(endpoint, trial, system, [load for load in self._rates if load not in hopeful])
        if trial.interrupted:
            raise KeyboardInterrupt
        result.note("Nearby batch sizes were then tried on the engine, and the best is shown.")
        if better := trial.merit(system.name) > best:
            result.replace_runs(trial)
        return better

    def _learn(self, endpoint: Endpoint) -> None:
        assert endpoint.status
        config, result = self._config, self.result
        result.kind, setup = served_by(endpoint.status)
        result.setup = {"model": config.model, **setup}
        if result.kind != "measured on CPU":
            result.setup["GPUs in a rank"] = self._gpus_in_a_rank
        result.background = self._batch = self._batch and endpoint.fitted(self._batch)
        emulated = config.emulate
        case = endpoint.case(result.trace, config.slo, emulated.step if emulated else None)
        case = case.timed_like(emulated) if emulated else case
        self._case = case = replace(case.deployed_as(config), seed=self._workload.seed)
        self._known = case if emulated or endpoint.has_step_model else None
        result.trace, self._rates = case.trace, self._workload.loads or sweep_of(case, sustained_rate(case), LIVE_SWEEP)
