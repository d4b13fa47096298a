"""Run distcar's commands as far like Windows as Linux allows: python like_windows.py 'demo' 'check job.toml' ...

distcar's own modules are told that this is Windows, and lose what POSIX alone has. Other libraries keep it, since
theirs are the builds for Linux. Prints each command's exit status on a line that starts with `exit`.
"""

import builtins
import errno
import os
import re
import shlex
import sys
import types
import warnings
from contextlib import suppress
from pathlib import Path

ABSENT_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
ABSENT_NAMES = {
    "os": r"fork\w*|killpg|nice|sched_\w+|[gs]ete?[ugs]id|[gs]etpg\w+|sysconf|f?statvfs|uname|l?f?chown|fdatasync|"
    r"getloadavg|wait[34]?|pread|pwrite|mkfifo|posix_\w+|register_at_fork|O_(DIRECTORY|NOFOLLOW|NONBLOCK|CLOEXEC|PATH)",
    "signal": r"SIG(KILL|CHLD|HUP|ALRM|PIPE|QUIT|USR\d|STOP)|alarm|setitimer|pause|pthread_\w+",
    "socket": r"AF_UNIX|send_fds|recv_fds",
    "select": r"e?poll",
    "sys": r"abiflags",
}
CHANGED = {("os", "name"): "nt", ("sys", "platform"): "win32"}


class OnWindows(types.ModuleType):
    def __getattr__(self, name):
        if re.fullmatch(ABSENT_NAMES[self.__name__], name):
            raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
        return CHANGED.get((self.__name__, name)) or getattr(sys.modules[self.__name__], name)


def import_for_distcar(name, globals=None, locals=None, fromlist=(), level=0, real=builtins.__import__):
    if (globals or {}).get("__name__", "").startswith("distcar") and not level:
        if name in ABSENT_MODULES:
            raise ModuleNotFoundError(f"No module named '{name}'")
        if name in ABSENT_NAMES:
            return OnWindows(name)
    return real(name, globals, locals, fromlist, level)


def open_files():
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if link.is_file():
                yield link.readlink()


def keep_windows_rules_for_files(event, arguments):
    """An open file can be neither moved nor removed, nor can its folder; and some characters are in no name."""
    if event in ("os.remove", "os.rename", "shutil.rmtree"):
        for path in map(os.fsdecode, arguments[: 2 if event == "os.rename" else 1]):
            if any(file.is_relative_to(Path(path).absolute()) for file in open_files()):
                raise PermissionError(errno.EACCES, "The file is being used by another process", path)
    if event == "open" and isinstance(arguments[0], str | Path) and arguments[2] & os.O_CREAT:
        path = Path(arguments[0]).absolute()
        if path.is_relative_to(Path.cwd()) and re.search(r'[<>:"|?*\\]', path.name):
            raise OSError(errno.EINVAL, "Invalid argument", str(path))


if __name__ == "__main__":
    builtins.__import__ = import_for_distcar
    sys.addaudithook(keep_windows_rules_for_files)
    # Given -X warn_default_encoding. Windows would read and write such a file in its own code page.
    warnings.filterwarnings("error", category=EncodingWarning, module=r"distcar\.(?!jobs\.cost)")
    from distcar.cli.main import main

    for command in sys.argv[1:]:
        try:
            main(shlex.split(command))
        except SystemExit as ending:
            print("exit", ending.code, flush=True)
