"""Reading the config again, and the socket over which `fbserve reload` asks for that."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from fbserve.config.schema import load_config
from fbserve.errors import UserError
from fbserve.supervisor import reload_socket
from fbserve.supervisor.reload import read_again
from fbserve.supervisor.reload_socket import Listener, Reply, Request, answer
from tests.support import eventually, fbserve


@pytest.fixture
def variables(monkeypatch):
    monkeypatch.setattr(os, "environ", own := {"KEY": "old", "TTFT": "9s"})
    return own


@pytest.mark.parametrize("text", ["model: m", "model: m\napi_key:", "model: m\napi_key: null"])
def test_a_reload_that_would_open_the_server_changes_nothing(write, text):
    running = load_config(write("model: m\napi_key: s3cret"))
    write(text + "\nslo: {ttft: 9s}")
    with pytest.raises(UserError, match="api_key"):
        read_again(running, Request())
    write("model: m\napi_key: another")
    assert read_again(running, Request()).config.api_key == "another"


def test_the_callers_variables_are_taken_and_stay_unless_the_reload_is_refused(write, variables):
    running = load_config(path := write('model: m\napi_key: ${KEY}\nslo: {ttft: "${TTFT:-1s}"}'))
    with pytest.raises(UserError, match="soon"):
        read_again(running, Request(str(path), {"KEY": "new", "TTFT": "soon"}))
    assert (variables["KEY"], variables["TTFT"]) == ("old", "9s")
    config = read_again(running, Request(str(path), {"KEY": "new", "TTFT": None})).config
    assert (config.api_key, config.slo.ttft, read_again(config, Request()).applied) == ("new", 1, [])


def test_another_file_than_the_servers_is_refused(write):
    with pytest.raises(UserError, match=r"runs .*config.yaml, and not .*other.yaml"):
        read_again(load_config(write("model: m")), Request(str(write("model: m", "other.yaml"))))


@pytest.mark.parametrize(
    ("in_a_unit", "reply", "code", "said"),
    [
        (False, Reply(None, ["api_key"], ["port"]), 0, "Reloaded: api_key.\nA restart is needed to change: port."),
        (True, Reply("the file is bad."), 1, "nothing was reloaded: the file is bad."),
        (False, None, 1, "has not confirmed the reload"),
    ],
)
def test_the_command_sends_only_the_configs_variables_and_exits_as_the_server_answers(
    write, variables, monkeypatch, in_a_unit, reply, code, said
):
    variables |= {"OTHER": "x"} | ({"MAINPID": str(os.getpid())} if in_a_unit else {})
    path, listener = write('model: m\napi_key: ${KEY}\nslo: {tpot: "${TPOT:-1s}"}'), Listener()
    monkeypatch.setattr(reload_socket, "PATIENCE", 30 if reply else 0.05)
    with ThreadPoolExecutor() as pool:
        command = pool.submit(fbserve, "reload", path, "--pid", os.getpid())
        request, connection = eventually(listener.poll)
        if reply:
            answer(connection, reply)
        result = command.result()
    connection.close(), listener.close()
    assert request == Request(str(path), {"KEY": "old"} | ({"TPOT": None} if in_a_unit else {}))
    assert (result.exit_code, said in result.output) == (code, True)
