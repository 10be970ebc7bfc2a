import json
import re
import sys
from subprocess import PIPE

import psutil
import pytest

from fbserve.supervisor.process import is_alive
from tests.support.server import EMULATED, descendants_until_it_ends

pytestmark = pytest.mark.engine


def test_compare_benches_each_system_tunes_stock_on_the_engine_and_leaves_no_process(write):
    config = write(json.dumps(EMULATED))
    # These can't all be on time, so another batch size is always worth a try.
    prompts = [*(300 * (i % 7 + 1) for i in range(19)), 8000]
    trace = write("time,prompt,output\n" + "".join(f"{i},{n},20\n" for i, n in enumerate(prompts)), "trace.csv")
    words = ["compare", config, "--trace", trace, "--rate", "10,20", "--systems", "shortest-first,fb-pab", "--json"]
    process = psutil.Popen([sys.executable, "-m", "fbserve", *words], stdout=PIPE, stderr=PIPE)
    family = descendants_until_it_ends(process)
    output, progress = process.communicate()
    result = json.loads(output)
    runs = result["runs"]
    assert result["kind"] == "emulated"
    assert [(run["system"], run["rate"]) for run in runs] == [
        (system, rate) for system in ("shortest-first", "fb-pab") for rate in (10, 20)
    ]
    assert all(run["served"] + run["rejected"] == 20 for run in runs)
    assert runs[0]["tuning"] == runs[1]["tuning"]
    assert runs[0]["tuning"].keys() >= {"max_num_batched_tokens", "max_num_queued_tokens", "scheduling_policy"}
    assert result["best_rival"] == "shortest-first"
    tried = [int(size) for size in re.findall(rb"Starting shortest-first max_num_batched_tokens=(\d+)", progress)]
    assert min(tried) < runs[0]["tuning"]["max_num_batched_tokens"] < max(tried)
    assert len(family) >= 6 and not any(map(is_alive, family))
