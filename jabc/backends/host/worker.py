"""The program that a `WorkerPool` starts. It runs by path, so neither jabc nor JAX is imported.

It splits into a worker, which leads a process group, and a guard, which kills that group when the
worker dies or standard input closes. A thread could not do this while C code holds the GIL.
"""

import contextlib
import os
import pickle
import select
import signal
import sys
import threading
import traceback
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle


def _failure(error: BaseException) -> bytes:
    text = "".join(traceback.format_exception(error))
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{text}")
    return cloudpickle.dumps((False, error))


def _serve(connection: Connection) -> None:
    """Each task gets an empty message when its clock starts, and then its outcome."""
    function: Any = None
    while True:
        payload, arguments, search_path, folder = connection.recv()
        try:
            if payload is not None:
                sys.path[:] = search_path
                os.chdir(folder)
                function = pickle.loads(payload)
            args, kwargs = pickle.loads(arguments)
            connection.send_bytes(b"")
            reply = cloudpickle.dumps((True, function(*args, **kwargs)))
        except BaseException as error:
            reply = _failure(error)
        connection.send_bytes(reply)


def _kill_group(leader: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def _watch(owner: int, worker: int) -> None:
    # A fork of the owner would hold the pipe open, so look for the owner too.
    while os.getppid() == owner and not select.select([0], [], [], 1)[0]:
        pass
    _kill_group(worker)


def main(channel: int, owner: int) -> None:
    worker = os.fork()
    if worker == 0:
        os.setpgid(0, 0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.set_inheritable(channel, False)
        # NumPy loads this lazily, which would count against the first call's time limit.
        import numpy.random  # noqa: F401

        with contextlib.suppress(EOFError, OSError):
            _serve(Connection(channel))
        return
    with contextlib.suppress(OSError):
        os.setpgid(worker, worker)
    os.close(channel)
    threading.Thread(target=_watch, args=(owner, worker), daemon=True).start()
    code = os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1])
    _kill_group(worker)
    os._exit(code if code >= 0 else 128 - code)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
