"""Import paths of earlier releases. Each gives the very module that is now at another path."""

import sys
from importlib import import_module
from importlib.abc import InspectLoader, Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

MOVED = {
    "fbserve.engine.bench_serve": "fbserve.engine.testing.bench_serve",
    "fbserve.engine.client": "fbserve.engine.api.client",
    "fbserve.engine.driver": "fbserve.engine.core.driver",
    "fbserve.engine.emulated": "fbserve.engine.device.emulated",
    "fbserve.engine.facts": "fbserve.engine.api.facts",
    "fbserve.engine.flights": "fbserve.engine.core.flights",
    "fbserve.engine.launch": "fbserve.engine.launcher.launch",
    "fbserve.engine.platforms": "fbserve.engine.device.platforms",
    "fbserve.engine.rig": "fbserve.engine.testing.rig",
    "fbserve.engine.roster": "fbserve.engine.core.roster",
    "fbserve.engine.scheduler": "fbserve.engine.core.scheduler",
    "fbserve.engine.serving": "fbserve.engine.api.serving",
    "fbserve.engine.worker": "fbserve.engine.device.worker",
    "fbserve.server.collector": "fbserve.runtime.collector",
    "fbserve.server.logs": "fbserve.runtime.logs",
    "fbserve.server.notify": "fbserve.runtime.notify",
    "fbserve.server.supervisor": "fbserve.supervisor.process",
    "fbserve.server.unit": "fbserve.supervisor.unit",
    "fbserve.server.wire": "fbserve.runtime.wire",
}


class OldPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])

    def get_code(self, fullname: str) -> object:
        """For `python -m`."""
        spec = find_spec(MOVED[fullname])
        assert spec and isinstance(spec.loader, InspectLoader)
        return spec.loader.get_code(spec.name)
