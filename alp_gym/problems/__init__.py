"""Benchmark problems that are not queueing networks, each with the rules that people use for it."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from alp_gym.files.templates import NAMES, catalogue_name
from alp_gym.problems.airline import Airline
from alp_gym.problems.base import Problem
from alp_gym.problems.lost_sales import LostSales
from alp_gym.problems.perishable import PerishableInventory
from alp_gym.problems.sysadmin import SysAdmin
from alp_gym.problems.warehouse import Warehouse
from alp_gym.support import checks

__all__ = ["Airline", "LostSales", "PerishableInventory", "SysAdmin", "Warehouse"]

PROBLEMS: Mapping[str, Any] = {
    kind.name: kind for kind in (LostSales, PerishableInventory, SysAdmin)
}


def named_problem(source: str | os.PathLike[str]) -> Any:
    """The class of the problem with this name, or None. As in the catalogue, a file comes first."""
    name = catalogue_name(str(source)).replace("sys-admin", SysAdmin.name)
    if (path := Path(source).expanduser()).is_file():
        return None
    misspelt = name not in PROBLEMS and not (path.suffix or checks.suggestion(name, NAMES))
    if misspelt and (hint := checks.suggestion(name, PROBLEMS)):
        raise FileNotFoundError(f"{source}: no such file, and no such problem{hint}")
    return PROBLEMS.get(name)


def problem_from_record(record: Mapping[str, Any]) -> Problem:
    """The inverse of `Problem.to_record`."""
    kind = PROBLEMS[checks.one_of("problem", record["problem"], PROBLEMS)]
    for key in record["parameters"]:
        checks.one_of("parameter", key, inspect.signature(kind).parameters)
    return kind(**record["parameters"])
