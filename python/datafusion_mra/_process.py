"""What the native threads need when the process forks or exits."""

import atexit
import os
import weakref

from . import _native

_SESSIONS: weakref.WeakKeyDictionary[object, _native.Session] = weakref.WeakKeyDictionary()


def keep_in_children(session: _native.Session, owner: object) -> None:
    """Keeps a child of a fork from dropping `session`, which would delete the folder that its parent spills to."""
    _SESSIONS[owner] = session


def _in_child() -> None:
    _native.forget_threads()
    _native.never_drop(list(_SESSIONS.values()))


atexit.register(_native.wait_for_threads)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_native.before_fork, after_in_parent=_native.after_fork, after_in_child=_in_child)
