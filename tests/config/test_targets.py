import pytest

from fbserve.config.schema import load_config
from fbserve.errors import UserError
from fbserve.policy.targets import Targets
from fbserve.server.errors import HttpError
from fbserve.server.ticket import resolve_targets


@pytest.mark.parametrize(
    ("slo", "own", "pauses"),
    [
        ("", "ttft: 9s", (0.25, 0.25)),
        ("tpot: 200ms", "tpot: 20ms", (1.0, 0.25)),
        ("pause: 100ms", "ttft: 9s", (0.1, 0.1)),
        ("pause: 100ms", "tpot: 500ms", (0.1, 2.5)),
        ("pause: 3s", "tpot: 100ms", (3.0, 3.0)),
        ("", "tpot: 500ms, pause: 600ms", (0.25, 0.6)),
    ],
)
def test_a_pause_is_five_tpots_unless_it_was_chosen(write, slo, own, pauses):
    config = load_config(write(f"model: m\nslo: {{{slo}}}\nclasses: {{own: {{{own}}}}}"))
    assert (config.slo.pause, config.classes["own"].pause) == pytest.approx(pauses)


@pytest.mark.parametrize("zero", ["0", "0ms", "0.0s"])
def test_a_class_can_drop_the_allowance_for_long_prompts(write, zero):
    config = load_config(
        write(f"model: m\nslo: {{ttft_per_1k_tokens: 100ms}}\nclasses: {{a: {{ttft_per_1k_tokens: {zero}}}}}")
    )
    assert (config.slo.ttft_for(2500), config.classes["a"].ttft_for(2500)) == (0.75, 0.5)
    assert config.resolved()["slo"] == {"ttft": "500ms", "tpot": "50ms", "ttft_per_1k_tokens": "100ms"}


@pytest.mark.parametrize(
    ("slo", "fix"), [("pause: 250", "250ms"), ("pause: 0s", "above zero"), ("ttft_per_1k_tokens: -1s", "above zero")]
)
def test_a_bad_target_names_its_fix(write, slo, fix):
    with pytest.raises(UserError, match=fix):
        load_config(write(f"model: m\nslo: {{{slo}}}"))


def test_a_request_may_loosen_its_pause_and_not_tighten_it(write):
    settings = load_config(write("model: m\nslo: {pause: 300ms, ttft_per_1k_tokens: 20ms}")).settings
    overrides = ({"x-slo-pause-ms": "900"}, {"slo_pause_ms": 10}, {"slo_tpot_ms": 200})
    assert [resolve_targets(each, settings)[1] for each in overrides] == [
        Targets(0.5, 0.05, 0.9, 0.02),
        Targets(0.5, 0.05, 0.3, 0.02),
        Targets(0.5, 0.2, 1.0, 0.02),
    ]
    with pytest.raises(HttpError, match="x-slo-pause-ms must be"):
        resolve_targets({"x-slo-pause-ms": "soon"}, settings)
