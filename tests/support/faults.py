"""A bad device and a busy CPU, for `Server(sabotage=...)`. Files beside the config switch each fault on."""

POISON = 9999
BAD_DEVICE = f"""
import pathlib, sys, time
if "fbserve.engine.main" in sys.orig_argv:
    from fbserve.engine import environment
    from fbserve.supervisor import restarts
    prepare, here = environment.prepare, pathlib.Path(__file__).parent
    restarts.PAUSES, restarts.STEADY = (0.3,) * 3, 0
    def prepare_and_break(*args):
        prepare(*args)
        from fbserve.engine.device.emulated import EmulatedExecutor as Device
        start, step = Device._init_executor, Device.execute_model
        def has(device, fault):
            return (here / f"{{fault}}-{{device.parallel_config.data_parallel_index}}").exists()
        def bad_start(self):
            assert not has(self, "no-start"), "the device is bad"
            while has(self, "slow-start"):
                time.sleep(0.05)
            start(self)
            self._answers["determine_available_memory"] //= 2 if has(self, "small-cache") else 1
        def bad_step(self, output, *args, **kwargs):
            assert not has(self, "no-step"), "the device is bad"
            assert not any(set(new.prompt_token_ids) == {{{POISON}}} for new in output.scheduled_new_reqs), "poison"
            return step(self, output, *args, **kwargs)
        Device._init_executor, Device.execute_model = bad_start, bad_step
        Device.shutdown = lambda self: time.sleep(600 * has(self, "slow-end"))
        from fbserve.engine.launcher import local
        manager, holds_memory = local.CoreEngineProcManager, local._holds_memory
        def slow_manager(*args):
            while (here / "slow-spawn").exists():
                time.sleep(0.05)
            return manager(*args)
        local.CoreEngineProcManager = slow_manager
        local._holds_memory = lambda process: (here / "lingers").exists() or holds_memory(process)
    environment.prepare = prepare_and_break
"""
DEAD_LINK = """
import pathlib, sys
if "fbserve.engine.main" in sys.orig_argv:
    from fbserve.device.host import Link
    copy, flag = Link.copy, pathlib.Path(__file__).with_name("dead-link")
    Link.copy = lambda self, tokens, now: now + 1e6 if flag.exists() and tokens > 999 else copy(self, tokens, now)
"""
SHORT_OF_CPU = """
import pathlib, sys
if "fbserve.engine.main" in sys.orig_argv:
    from fbserve.server import cpu
    read, flag = cpu.Meter.read, pathlib.Path(__file__).with_name("short")
    cpu.Meter.read = lambda self: read(self)._replace(loop=1.0 if flag.exists() else 0.1)
"""
