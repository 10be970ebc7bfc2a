"""The advice on prompts that no schedule can have on time."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from fbserve.cli.status_view import render
from fbserve.policy.predict.step_time import StepModel
from fbserve.policy.targets import Targets
from fbserve.server.long_prompts import at_start, longest_on_time, per_1k_tokens_for
from tests.support import ROOT

MODEL = StepModel(0.01, 1e-4, 0.0)


def test_start_up_names_only_the_classes_whose_ttft_the_context_outgrows():
    classes = {"default": Targets(0.51005, 0.05), "patient": Targets(60.0, 0.05)}
    (advice,) = at_start(classes, MODEL, 32_000)
    assert "class 'default'" in advice and "over 5,000 tokens" in advice
    assert at_start(classes, MODEL, 4000) == []


@settings(max_examples=50, derandomize=True)
@given(st.floats(0.05, 5), st.floats(0, 0.05), st.floats(0, 1e-8), st.integers(1000, 500_000))
def test_the_advised_target_has_every_prompt_up_to_that_length_on_time(ttft, per_1k, pairs, tokens):
    targets, model = Targets(ttft, 0.05, ttft_per_1k_tokens=per_1k), MODEL._replace(d=pairs)
    advised = targets.but(ttft_per_1k_tokens=per_1k_tokens_for(tokens, targets, model))
    assert longest_on_time(advised, model, tokens) == tokens


def test_status_gives_the_share_and_the_remedy_once_the_share_matters():
    def shown(too_long):
        status = json.loads((ROOT / "tests/released/0.3.0/status.json").read_text())
        status["classes"]["default"] |= {
            "recent": {"seconds": 60, "requests": 1000, "attainment": 0.9, "refused": 0},
            "too_long": {"requests": too_long, "over_tokens": 5000, "set_ttft_per_1k_tokens_ms": 250.0},
        }
        with (console := Console(width=300)).capture() as text:
            console.print(render(status))
        return text.get()

    assert "10% of class 'default'" in shown(100) and "Set 'ttft_per_1k_tokens: 250ms'" in shown(100)
    assert "ttft_per_1k_tokens" not in shown(1)
