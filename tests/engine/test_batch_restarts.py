"""A batch on a server that is killed, and stopped, at seeded random moments."""

import random
import signal
import time

import pytest

from tests.engine.test_batches import COMPLETIONS, answers, ended, once, sdk, slow_lines, submit
from tests.support import free_port
from tests.support.server import EMULATED, MODEL, Server

pytestmark = pytest.mark.engine
LINES = 900


def test_each_request_is_answered_exactly_once(tmp_path):
    draw, batch, done = random.Random(0), None, 0
    config, state = {**EMULATED, "port": free_port(), "api_servers": 2}, {"STATE_DIRECTORY": str(tmp_path / "state")}
    for ending in ("kill at once", "kill", "engine", "stop", "another model", None):
        renamed = {"vllm": {"served_model_name": "another"}} if ending == "another model" else {}
        with Server(tmp_path, config | renamed, env=state) as server:
            client = sdk(server.wait_for())
            batch = batch or submit(client, slow_lines(LINES, 20, model=MODEL), COMPLETIONS)
            assert client.batches.retrieve(batch.id).request_counts.completed >= done
            if renamed:
                waiting = once(client, batch, lambda each: each.errors)
                assert waiting.request_counts.failed == 0 and f"the model '{MODEL}'" in waiting.errors.data[0].message
                continue
            if not ending:
                batch = ended(client, batch)
                output = answers(client, batch.output_file_id)
                break
            if ending != "kill at once":
                goal = done + draw.randint(1, LINES // 8)
                done = once(client, batch, lambda each, goal=goal: each.request_counts.completed >= goal)
                done = done.request_counts.completed
            time.sleep(draw.uniform(0, 0.4))
            if ending == "engine":
                server.engines()[0].kill()
            elif ending == "stop":
                server.process.terminate()
            else:
                server.kill()
            assert server.ends() == {"engine": 1, "stop": 0}.get(ending, -signal.SIGKILL)
    assert done < LINES and batch.request_counts.to_dict() == {"total": LINES, "completed": LINES, "failed": 0}
    assert [each["custom_id"] for each in output] == [f"r{n}" for n in range(LINES)]
    assert {each["response"]["body"]["usage"]["completion_tokens"] for each in output} == {20}
    assert batch.usage.output_tokens == 20 * LINES
