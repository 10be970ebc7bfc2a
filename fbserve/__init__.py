"""Run vLLM against latency targets."""

import sys

from fbserve.moved import OldPaths

__version__ = "0.2.0"

sys.meta_path.append(OldPaths())
