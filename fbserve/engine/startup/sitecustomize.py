"""Put on the path of vLLM's subprocesses, some of which run none of our code, to hide modules that can't load."""

import importlib.machinery
import importlib.util
import os
import sys
import types

for _name in os.environ.get("FBSERVE_HIDDEN_MODULES", "").split():
    sys.modules[_name] = None  # type: ignore[assignment]
for _name in os.environ.get("FBSERVE_EMPTY_MODULES", "").split():
    sys.modules[_name] = types.ModuleType(_name)

if importlib.util.find_spec("fbserve"):  # vLLM warns as it is imported, before it calls any plug-in
    importlib.import_module("fbserve.engine.quiet").hush()

# This file shadows any sitecustomize of the installation, so run that too.
_elsewhere = [entry for entry in sys.path if entry != os.path.dirname(__file__)]
_spec = importlib.machinery.PathFinder.find_spec("sitecustomize", _elsewhere)
if _spec and _spec.loader:
    _spec.loader.exec_module(importlib.util.module_from_spec(_spec))
