"""Starting each system in turn from one config, and benching it on the same requests."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

from fbserve.bench.batch_size import climb_size
from fbserve.bench.endpoint import Endpoint
from fbserve.bench.live import simulate_sustained, sweep, usual_sweep, with_measured_drafts
from fbserve.bench.result import Result, options_of, served_by
from fbserve.bench.router import PROGRAM, find_program
from fbserve.bench.servers import as_installed, serving
from fbserve.config.schema import Config
from fbserve.errors import UserError
from fbserve.progress import progress
from fbserve.scoring.run import Run
from fbserve.simulator.case import Case
from fbserve.simulator.systems import SYSTEMS, System
from fbserve.simulator.throttling import control, run_of, throttled
from fbserve.simulator.tuning import Tuner
from fbserve.traces.background import EndlessBatch
from fbserve.traces.trace import Trace

_FEWEST_SLOTS = 256
_PATIENT = 600.0  # Seconds of silence, so that no request of an overload is given up.

Start = Callable[[System], AbstractContextManager[Endpoint]]


class Comparison:
    """The one loop of start, tune, replay and summarise.

    The first server to start tells the context, the step model and so the sweep, which all the rest share.
    """

    def __init__(
        self,
        config: Config,
        trace: Trace,
        loads: list[float] | None = None,
        batch: Trace | None = None,
        seed: int = 0,
        timeout: float = 120.0,
    ) -> None:
        self._config, self._seed, self._timeout = config, seed, timeout
        self._case: Case | None = None
        self._known: Case | None = None  # the same, if it has the device's step times and not a guess at them
        self._rates, self._batch = loads or [], batch
        self._start: Start | None = None
        self._finds_capacity = True
        self.simulated: dict[str, list[Run]] = {}  # by system, the simulator's run for each of the result's
        self.result = Result(
            trace, config.slo, "emulated" if config.emulate else "measured", {}, classes=config.classes
        )

    @classmethod
    def with_the_simulator(cls, config: Config, case: Case, load: float, start: Start | None = None) -> "Comparison":
        """One load of a known case, on the engine and in the simulator. `start` may reuse a server that is running."""
        comparison = cls(config, case.trace, [load], case.background, timeout=_PATIENT)
        comparison._case = comparison._known = replace(case, background=None)
        comparison._start, comparison._finds_capacity = start, False
        return comparison

    def run(self, systems: list[System]) -> Result:
        if any(system.cap_counts_newcomer for system in systems):
            raise UserError("sized-cap is not in vLLM, so it can only be simulated. Use 'fbserve simulate'.")
        systems = self.result.leave_out(systems, self._obstacle)
        # Ours first, since they calibrate, and those to be tuned last, since tuning needs a step model.
        order = sorted(systems, key=lambda system: (bool(system.untuned), system.stock))
        try:
            if order[0].untuned and not self._case:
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
        return self._start(system) if self._start else serving(self._config, system, slots, self._timeout)

    def _bench(self, system: System) -> None:
        with self._started(system) as endpoint:
            if not self._case:
                self._learn(endpoint)
            self._sweep(endpoint, self.result, system, self._rates)
        if self._finds_capacity:
            self._simulate_sustained(self.result, system)
        else:
            self.simulated[system.name] = [self._simulate(system, load) for load in self._rates]

    def _simulate(self, system: System, load: float) -> Run:
        assert self._case
        return run_of(replace(self._case, background=self._batch), system, load, ())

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
        case = with_measured_drafts(self._case, self.result)
        with progress(f"Tuning {system.name}", 1, "searches"):
            tuned = Tuner(case, as_installed(system, case.lockstep)).for_sweep(self._rates)
        self._bench(tuned)
        if self._finds_capacity and tuned.step_tokens and not system.step_tokens:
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
        case = endpoint.case(result.trace, config.slo, config.emulate.step if config.emulate else None)
        self._case = case = replace(self._as_configured(case).deployed_as(config), seed=self._seed)
        self._known = case if config.emulate or endpoint.has_step_model else None
        result.setup |= options_of(case)
        result.trace, self._rates = case.trace, self._rates or usual_sweep(case)

    def _as_configured(self, case: Case) -> Case:
        """With what status does not tell. The size of the KV cache is the engine's own, so it stays."""
        config, options = self._config, self._config.device_options
        profile = config.device or config.profile
        if config.device:
            device = config.device.sharded_over(
                case.ranks if case.lockstep else 1, config.is_expert_parallel(config.device)
            )
            case = replace(case.timed_like(device.drafting(options.synthetic_drafts)), drafts=options.synthetic_drafts)
        if options.host_bytes and profile and profile.kv_bytes_per_token and profile.host_gb_per_s:
            return replace(case, host=profile.host_tier(options.host_bytes))
        if options.connector:
            self.result.note("The rivals were tuned, and the loads chosen, in a simulation without the KV connector.")
        return case
