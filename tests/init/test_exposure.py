"""`fbserve init` lets in no one whom the line kept out."""

import pytest
import yaml

from fbserve.init.conversion import convert
from fbserve.init.line import split_line

IMAGE = "vllm/vllm-openai:latest"


def converted(before, **options):
    return yaml.safe_load(convert({"model": "m", **options}, split_line([f"{before} --model m"])).text())


@pytest.mark.parametrize(
    ("before", "options", "host", "port"),
    [
        (f"docker run -p 127.0.0.1:8421:8000 {IMAGE}", {}, "127.0.0.1", 8421),
        (f"docker run -p127.0.0.1:8421:8000/tcp {IMAGE}", {"host": "0.0.0.0"}, "127.0.0.1", 8421),
        (f"docker run -dp 10.0.0.5:80:9000 {IMAGE}", {"port": 9000}, "10.0.0.5", 80),
        (f"podman run --publish=[::1]:8421:8000 {IMAGE}", {}, "::1", 8421),
        (f"docker run -p 127.0.0.1::8000 {IMAGE}", {}, "127.0.0.1", None),
        (f"docker run -p 8421:8000 {IMAGE}", {}, "0.0.0.0", 8421),
        (f"docker run -p 8421:8000 {IMAGE}", {"host": "127.0.0.1"}, "127.0.0.1", None),
        (f"docker run -p 9090:9090 {IMAGE}", {}, "127.0.0.1", None),
        (f"docker run -p $PLACE:8000 {IMAGE}", {}, "127.0.0.1", None),
        (f"docker run {IMAGE}", {"host": "0.0.0.0"}, "127.0.0.1", None),
        ("sudo docker run -p 127.0.0.1:1:8000 our/own vllm serve", {}, "127.0.0.1", 1),
        ("docker run -p 127.0.0.1:1:8000 our/own", {}, "127.0.0.1", 1),
        (f"docker run --network host {IMAGE}", {}, "0.0.0.0", None),
        (f"docker run --net=host {IMAGE}", {"host": "127.0.0.1"}, "127.0.0.1", None),
        ("vllm serve", {"uds": "/run/vllm.sock"}, "127.0.0.1", None),
        ("nohup vllm serve", {}, "0.0.0.0", None),
    ],
)
def test_the_config_listens_only_where_the_line_could_be_reached(before, options, host, port):
    config = converted(before, **options)
    assert (config["host"], config.get("port")) == (host, port)


@pytest.mark.parametrize(
    ("before", "options", "has_key"),
    [
        (f"docker run -e VLLM_API_KEY {IMAGE}", {}, True),
        (f"docker run -eVLLM_API_KEY=s3cret {IMAGE}", {}, True),
        (f"docker run --env-file .env {IMAGE}", {}, True),
        ("source secrets.sh && vllm serve", {}, True),
        ("vllm serve", {"uds": "/run/vllm.sock"}, True),
        (f"docker run -e HF_TOKEN {IMAGE}", {}, False),
    ],
)
def test_where_something_else_may_have_kept_clients_out_there_is_a_key(before, options, has_key, monkeypatch):
    monkeypatch.delenv("VLLM_API_KEY", raising=False)
    config = converted(before, **options)
    assert ("api_key" in config, "s3cret" in str(config)) == (has_key, False)


@pytest.mark.parametrize(
    ("script", "named"),
    [
        ("vllm serve m $EXTRA", "EXTRA"),
        ("vllm serve m --trust-remote-code $EXTRA", "EXTRA"),
        ('vllm serve m --host "${HOST:-0.0.0.0}"', "HOST"),
        ('vllm serve m "$@"', "the script's arguments"),
        ("A=\nsource site.conf\nvllm serve m $A", "'source'"),
        ('if [ -n "$K" ]; then export VLLM_API_KEY=$K; fi\nvllm serve m', "'if'"),
        ('eval "$(vault env)"\nvllm serve m', "'eval'"),
        ("ip netns exec private vllm serve m", "'ip'"),
        (f"docker run $OPTIONS -p 8000:8000 {IMAGE} m", "OPTIONS"),
        ("[Service]\nEnvironmentFile=/etc/vllm\nExecStart=vllm serve m $OPTIONS", "OPTIONS"),
    ],
)
def test_where_any_word_is_not_known_the_config_stays_private_and_names_it(script, named):
    config, notes = convert({"model": "m"}, split_line([script]))
    assert config["host"] == "127.0.0.1" and any(named in note and "--running" in note for note in notes)
