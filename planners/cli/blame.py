"""How failures reach the user.

A refusal of the user's input gets a line on standard error. A fault in the program keeps its
traceback.
"""

import re
import sys
import traceback
from typing import Any

USERS_MODULE = "planners.cli.users_model"
"""The name under which the file of --model runs."""
_SETTING = re.compile(
    "^(arrived|caps|checkpoint|dates|discount|hold_out|horizon|max_abandon|max_drop|max_steps"
    "|per|period|precision|seed|service_level"
    "|start|step|target_wait|time_budget|top|waits|zone)(?=:)"
)
"""The library's arguments that are options too. A message begins with the one that it is about."""


def say(label: str, message: object) -> None:
    """Write a message to standard error, with a label such as "error" before each line."""
    for line in str(message).splitlines():
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
        sys.stderr.write(f"alp-gym: {label}: {shown}\n")


def show_warning(message: object, *_: Any, **__: Any) -> None:
    """A stand-in for `warnings.showwarning` that leaves out the place in the code."""
    say("warning", message)


def for_user(error: Exception) -> str | None:
    """What to tell the user, or None if the error is a fault in the program."""
    from planners.common.refusals import is_refusal

    places = [
        f"{frame.f_code.co_filename}, line {line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == USERS_MODULE
    ]
    if places:
        return f"{places[-1]}: {type(error).__name__}: {error}"
    if not is_refusal(error):
        return None
    message = str(error) or type(error).__name__
    return _SETTING.sub(lambda setting: "--" + setting[1].replace("_", "-"), message)
