"""gRPC does not survive a fork: the child has its locks and sockets but none of its threads.

Those threads end once every channel and call has been freed. A child that was forked before then gets an
error, in place of a hang or a crash.
"""

import gc
import os
import threading

_is_unsafe = _was_unsafe = False


def forked_error() -> RuntimeError:
    return RuntimeError(
        "this process was forked while a ddfc client was open, and gRPC does not survive that; close the "
        'client first, or start processes with multiprocessing.get_context("spawn")'
    )


def refuse_if_forked() -> None:
    if _was_unsafe:
        raise forked_error()


def _grpc_is_running() -> bool:
    # grpc.aio has no way to ask. Python names its thread after the function that it runs.
    return any("_poll_wrapper" in thread.name for thread in threading.enumerate())


def _before_fork() -> None:
    global _is_unsafe
    if _grpc_is_running():
        gc.collect()  # a finished call may live on in a cycle
    _is_unsafe = _grpc_is_running()


def _in_child() -> None:
    global _was_unsafe
    _was_unsafe |= _is_unsafe


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
