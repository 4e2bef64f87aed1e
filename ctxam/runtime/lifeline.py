"""Ending the whole job, with the cause, as soon as one rank fails or dies.

Each rank holds a connection to the first. The kernel closes it when a process dies, and probes it when a machine falls
silent, so a rank that is only busy is never taken for dead.
"""

import json
import os
import secrets
import selectors
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ctxam.runtime.errors import CtxamError
from ctxam.runtime.ranks import Ranks
from ctxam.runtime.resources import peak_memory

TICK_SECONDS = 0.5
CONNECT_SECONDS = 120.0
PROBES = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 30_000}  # half a minute
REPORTED_GROWTH = 1.05  # a rank reports its memory only as it grows, so a busy listener's buffer never fills


@dataclass
class _Peer:
    connection: socket.socket
    name: str = ""
    memory: float = 0.0  # GiB, at its last report
    unread: bytes = b""

    def __post_init__(self) -> None:
        self.connection.settimeout(None)
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in PROBES.items():
            if hasattr(socket, option):
                self.connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def read(self) -> list[dict[str, Any]]:
        try:
            received = self.connection.recv(1 << 16)
        except OSError:
            received = b""
        if not received:
            cause = (
                f"{self.name or 'a rank'} was killed, or its machine is down. It had used {self.memory:.1f} GiB; "
                "if that is near its limit, ask for more memory. The same command goes on from the last iteration."
            )
            return [{"failure": cause}]
        *lines, self.unread = (self.unread + received).split(b"\n")
        return [json.loads(line) for line in lines]


def _connect(ranks: Ranks, host: str) -> list[_Peer]:
    """The first rank's peers are all the others, and theirs is the first."""
    if not ranks.first:
        port, password = ranks.from_first(lambda: (0, b""))
        connection = socket.create_connection((host, port), CONNECT_SECONDS)
        connection.sendall(password)
        return [_Peer(connection)]
    family = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)[0][0]
    both = family == socket.AF_INET6 and socket.has_dualstack_ipv6()
    address = host if host in ("127.0.0.1", "::1") else ""
    with socket.create_server((address, 0), family=family, backlog=ranks.size, dualstack_ipv6=both) as server:
        server.settimeout(CONNECT_SECONDS)
        _, password = ranks.from_first(lambda: (server.getsockname()[1], secrets.token_bytes(16)))
        peers: list[_Peer] = []
        while len(peers) < ranks.size - 1:
            connection, _ = server.accept()
            connection.settimeout(5.0)
            with suppress(OSError):
                if connection.recv(len(password)) == password:
                    peers.append(_Peer(connection))
                    continue
            connection.close()
        return peers


class _Lifeline:
    def __init__(self, ranks: Ranks, host: str) -> None:
        self.rank = ranks.rank
        self.peers = _connect(ranks, host)
        self.ended = threading.Event()
        self.sending = threading.Lock()
        self.reported = 0.0
        self.tell(name=f"rank {ranks.rank} (process {os.getpid()} on {socket.gethostname()})")

    def tell(self, **message: Any) -> None:
        with self.sending:
            for peer in self.peers:
                with suppress(OSError):
                    peer.connection.sendall(json.dumps(message).encode() + b"\n")

    def _stop(self, cause: str) -> None:
        self.tell(failure=cause)
        print(f"rank {self.rank} stops, because {cause}", file=sys.stderr, flush=True)
        os._exit(1)  # the main thread may be stuck in a collective that will never finish

    def watch(self) -> None:
        with selectors.DefaultSelector() as selector:
            for peer in self.peers:
                selector.register(peer.connection, selectors.EVENT_READ, peer)
            while selector.get_map() and not self.ended.is_set():
                if (memory := peak_memory()) > REPORTED_GROWTH * self.reported:
                    self.reported = memory
                    self.tell(memory=memory)
                for key, _ in selector.select(TICK_SECONDS):
                    for message in key.data.read():
                        if "failure" in message and not self.ended.is_set():
                            self._stop(message["failure"])
                        if "done" in message:
                            selector.unregister(key.fileobj)
                        key.data.name = message.get("name", key.data.name)
                        key.data.memory = message.get("memory", key.data.memory)


@contextmanager
def watched(ranks: Ranks, host: str) -> Iterator[None]:
    """Tell the other ranks why this one fails, and stop this one when another does. The first rank is on `host`."""
    lifeline = _Lifeline(ranks, host)
    watcher = threading.Thread(target=lifeline.watch, daemon=True)
    watcher.start()
    try:
        yield
    except BaseException as error:
        if isinstance(error, RuntimeError):  # as from a collective whose peer is dead, which the watcher will explain
            time.sleep(4 * TICK_SECONDS)
        lifeline.ended.set()
        cause = error if isinstance(error, CtxamError) else f"{type(error).__name__}: {error}"
        what = f"failed: {cause}" if isinstance(error, Exception) else "was told to stop."
        lifeline.tell(failure=f"rank {ranks.rank} {what}")
        raise
    else:
        lifeline.ended.set()
        lifeline.tell(done=True)
    finally:
        watcher.join()
        for peer in lifeline.peers:
            peer.connection.close()
