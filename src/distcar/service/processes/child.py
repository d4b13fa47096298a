"""The server's child processes, each of which dies with it however it ends."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import NoReturn

import psutil

from distcar.service.monitoring.logs import log

# The front end must answer at once while drivers and workers fill every core. Ray's own processes keep their
# priority: on a busy machine they would otherwise miss their fixed deadline for starting.
NICENESS = 5


class Child:
    """Runs `main(line, *args)` of a module in a new interpreter, where `line` is the other end of `self.line`.

    The interpreter is new because a process that has started gRPC cannot be forked.
    """

    def __init__(self, module: str, *args: str, environment: Mapping[str, str] | None = None) -> None:
        self.line, theirs = socket.socketpair()
        program = f"from {__name__} import begin; line, args = begin(); from {module} import main; main(line, *args)"
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", program, str(theirs.fileno()), *args],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **(environment or {})},
                # Not a session of its own: Linux may share the cores evenly between sessions, whatever their niceness.
                process_group=0,
            )
        threading.Thread(target=self._log_output, args=[module.rpartition(".")[2]], daemon=True).start()
        self._killing = threading.Lock()

    def kill(self) -> None:
        """End it and all that it started."""
        with self._killing:
            if self._process.returncode is not None:
                return
            # Until it is waited for, its id cannot pass to another process.
            descendants = psutil.Process(self._process.pid).children(recursive=True)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            for process in descendants:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self._process.wait()

    def _log_output(self, source: str) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for line in output:
                if text := line.decode(errors="replace").strip():
                    log("child_output", logging.WARNING, source=source, text=text)


def begin() -> tuple[socket.socket, list[str]]:
    line = socket.socket(fileno=int(sys.argv[1]))
    line.set_inheritable(False)
    return line, sys.argv[2:]


def die_with_descendants() -> NoReturn:
    os.killpg(0, signal.SIGKILL)
    os._exit(1)
