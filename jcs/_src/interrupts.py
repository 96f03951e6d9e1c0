"""Ctrl-C ends the `jcs` command at once, with 130. Any other program is left as it is.

A KeyboardInterrupt is lost if it is raised while an extension loads, or in JAX's callback from the
garbage collector. So the command has a handler of its own, and since Python imports the package
before it runs the command, the package imports this module before anything else.
"""

import os
import signal
import sys
from typing import NoReturn

from jcs._src.io.atomic import DRAFTS


def _is_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # as it is while Python looks for the module
        module = sys.orig_argv[-len(sys.argv)]
        return (module.partition("m")[2] if module.startswith("-") else module) == "jcs"
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("jcs", "jcs.exe")


def _stop(*_: object) -> NoReturn:
    try:
        for draft in DRAFTS:
            draft.unlink(missing_ok=True)
    finally:
        os._exit(128 + signal.SIGINT)


IS_COMMAND = _is_command()

# A job that was started in the background ignores Ctrl-C, and goes on doing so.
if IS_COMMAND and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _stop)
