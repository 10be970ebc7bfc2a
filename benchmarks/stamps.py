"""What a kept figure is valid for. A stamp follows behaviour, so a change that moves no schedule needs no new run."""

import hashlib
from enum import Enum, auto
from functools import cache

import yaml

from benchmarks.cases import ROOT
from fbserve import __version__


class Basis(Enum):
    """What decides a cell's figures."""

    STOCK = auto()  # The simulator, with its model of stock vLLM.
    SIMULATED = auto()  # The policy too.
    TIMED = auto()  # The speed of all code too. No hash follows that, so these figures belong to one release.


STOCK, SIMULATED, TIMED = Basis


@cache
def stamp(basis: Basis) -> str:
    from benchmarks import schedules  # It builds its cases from modules that import this one.

    profiles = [yaml.safe_load(path.read_text()) for path in sorted(ROOT.glob("profiles/*.yaml"))]
    names = [name for name, each in schedules.SIMULATIONS.items() if basis is not STOCK or each.system.stock]
    digest = hashlib.sha256(ascii([profiles, [schedules.digests()[name] for name in names]]).encode()).hexdigest()[:12]
    return f"{__version__}-{digest}" if basis is TIMED else digest
