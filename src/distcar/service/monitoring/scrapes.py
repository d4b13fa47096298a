"""The metrics port. Prometheus' own server would give a thread to every connection, however long it stayed silent."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, make_wsgi_app

from distcar.errors import InputError
from distcar.service.settings import split_address

MOST_SCRAPES = 16


@contextmanager
def metrics_port(address: str, registry: CollectorRegistry) -> Iterator[str]:
    """Serve on an address, which is given back with a port of 0 filled in."""
    try:
        server = _ScrapeServer(*split_address(address))
    except OSError as error:
        raise InputError(f"Cannot serve metrics on {address} ({error.strerror}). Choose another --metrics.") from None
    with server:
        server.set_app(make_wsgi_app(registry))
        threading.Thread(target=server.serve_forever, name="distcar-metrics", daemon=True).start()
        try:
            yield f"{address.rpartition(':')[0]}:{server.server_port}"
        finally:
            server.shutdown()


class _ScrapeServer(ThreadingMixIn, WSGIServer):
    """One connection too many ends the oldest, so that a scrape is never kept out."""

    daemon_threads = True
    request_queue_size = socket.SOMAXCONN

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        super().__init__((host, port), _Scrape)
        self._oldest_first: list[socket.socket] = []

    def process_request(self, request: Any, client_address: Any) -> None:
        self._oldest_first = [connection for connection in (*self._oldest_first, request) if connection.fileno() >= 0]
        if len(self._oldest_first) > MOST_SCRAPES:
            with suppress(OSError):
                self._oldest_first.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)


class _Scrape(WSGIRequestHandler):
    def handle(self) -> None:
        with suppress(OSError):
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """The log is for JSON lines alone."""
