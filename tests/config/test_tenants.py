import pytest

from fbserve.config.reload import reloaded
from fbserve.config.schema import load_config
from fbserve.config.tenants import MAX_TENANTS, Tenant
from tests.config.test_config import refusal
from tests.support import fbserve

HEAD = "model: m\napi_key: top-s3cret\nclasses: {batch: {ttft: 1m}}\ntenants:\n"
CLEAN = f"""{HEAD}\
  search: {{api_key: "${{SEARCH_KEY}}", weight: 3}}
  Night-Jobs: {{api_key: night-s3cret, classes: [Batch, default]}}
  behind.gateway:
"""


@pytest.fixture(autouse=True)
def variable(monkeypatch):
    monkeypatch.setenv("SEARCH_KEY", "search-s3cret")


def test_tenants_read_as_written(write):
    config = load_config(write(CLEAN))
    assert config.tenants == {
        "search": Tenant("search-s3cret", 3.0),
        "night_jobs": Tenant("night-s3cret", 1.0, ("batch", "default")),
        "behind.gateway": Tenant(),
    }
    assert config.settings.weights == {"search": 3, "night_jobs": 1, "behind.gateway": 1, "other": 1}
    assert load_config(write("model: m")).settings.weights == {}


def test_tenants_that_only_a_gateway_names_need_no_key_at_all(write):
    assert load_config(write("model: m\ntenants: {a: {weight: 0.5}}")).tenants == {"a": Tenant(weight=0.5)}


def test_a_name_that_yaml_would_take_for_a_number_or_a_switch_stays_as_typed(write):
    assert list(load_config(write(HEAD + "  no:\n  007:\n  1.10:")).tenants) == ["no", "007", "1.10"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a: {api_key: s3cret}\n  b:\n    api_key: s3cret", ":7: tenants.b.api_key: is also the key of 'a'. Give"),
        ("a: {api_key: top-s3cret}", ":5: tenants.a.api_key: is also the key of the operator"),
        *(
            (f"a:\n    weight: {bad}", ":6: tenants.a.weight: must be a positive")
            for bad in (0, -1, ".nan", "on", "[]")
        ),
        ("a: {classes: [bach]}", ":5: tenants.a.classes: unknown class 'bach'. Did you mean 'batch'?"),
        ("a: {classes: []}", ":5: tenants.a.classes: lists no class"),
        ("a:\n    wieght: 2", ":6: tenants.a.wieght: unknown key. Did you mean 'weight'?"),
        ("a: {api_key:s3cret}", ":5: tenants.a: holds an unknown key"),
        ("a: s3cret", ":5: tenants.a: must hold keys and values"),
        ("a: {api_key: }", ":5: tenants.a.api_key: is empty"),
        ("a: {api_key: s3cret here}", ":5: tenants.a.api_key: must be ASCII text without spaces"),
        ('a: {api_key: "${NO_SUCH_KEY}"}', ":5: tenants.a.api_key: the variable NO_SUCH_KEY is not set"),
        ("other: {}", ":5: tenants.other: is the tenant of all requests that name none"),
        ("a b: {}", ":5: tenants.a b: a tenant name travels in a header"),
        ("a-b: {}\n  a_b: {}", ":6: tenants.a_b: is already set on line 5"),
        pytest.param("\n  ".join(f"t{n}:" for n in range(MAX_TENANTS + 1)), "at most 2000 tenants", id="too many"),
    ],
)
def test_a_bad_tenant_gets_its_line_and_the_fix_and_no_key_is_shown(write, lines, message):
    text = refusal(write(f"{HEAD}  {lines}"))
    assert message in text and "s3cret" not in text


def test_a_tenants_key_needs_the_operators(write):
    text = refusal(write("model: m\ntenants:\n  a: {api_key: s3cret}"))
    assert ":3: tenants.a.api_key: needs the operator's key too" in text and "Add 'api_key:" in text


@pytest.mark.engine
def test_check_shows_the_tenants_and_no_key(write):
    result = fbserve("up", write(CLEAN), "--check")
    assert result.exit_code == 0 and "night_jobs" in result.output and "weight: 3" in result.output
    assert "s3cret" not in result.output + repr(load_config(write(CLEAN)))


def test_commands_that_take_no_requests_need_no_tenants_key(write, monkeypatch):
    monkeypatch.delenv("SEARCH_KEY")
    assert load_config(write(CLEAN), unset_secret_ok=True).tenants["search"].weight == 3


def test_a_reload_takes_new_tenants(write):
    running, wanted = load_config(write(HEAD)), load_config(write(CLEAN))
    assert reloaded(running, wanted) == (wanted, ["tenants"], [])
