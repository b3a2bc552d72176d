"""Refuses outgoing connections, since Canaille tries the machine's mail server at every start, whatever its config."""

import sys


def refuse_connections(event, _arguments):
    if event == "socket.connect":
        raise ConnectionRefusedError


sys.addaudithook(refuse_connections)
