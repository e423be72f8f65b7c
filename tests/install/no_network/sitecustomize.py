"""On PYTHONPATH, this makes Python and its workers refuse the network, and log each attempt."""

import os
import socket
import sys


def refuse_network(event, arguments):
    if event == "socket.getaddrinfo":
        address = arguments[0]
    elif event == "socket.connect" and arguments[0].family in (socket.AF_INET, socket.AF_INET6):
        address = arguments[1][0]
    else:
        return
    with open(os.environ["NETWORK_ATTEMPTS"], "a") as log:  # noqa: PTH123
        print(address, file=log)
    raise OSError("The network is switched off for this test.")


sys.addaudithook(refuse_network)
