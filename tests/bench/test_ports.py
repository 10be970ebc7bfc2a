import socket
from contextlib import ExitStack

import pytest

from fbserve.bench.ports import reserved_port


def any_port():
    with socket.create_server(("127.0.0.1", 0)) as other:
        return other.getsockname()[1]


def test_no_other_program_is_handed_a_reserved_port():
    """Of ports that are only found and let go, this many draws take dozens."""
    with ExitStack() as stack:
        reserved = {stack.enter_context(reserved_port()) for _ in range(100)}
        assert len(reserved) == 100
        assert reserved.isdisjoint(any_port() for _ in range(3000))


def test_a_reserved_port_refuses_clients_until_a_server_listens_and_again_after_it():
    with reserved_port() as port:
        for _ in range(2):
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", port), 5)
            with socket.create_server(("127.0.0.1", port)):
                socket.create_connection(("127.0.0.1", port), 5).close()
