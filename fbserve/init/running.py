"""A vLLM that is running on this machine. Its process has the true arguments, whatever started it."""

import os
import re
from collections.abc import Sequence

import psutil

from fbserve.errors import UserError
from fbserve.init.command import literal, options_begin
from fbserve.init.line import Line

_PYTHON = re.compile(r"(.*/)?(python[\d.]*|vllm)")
# A process has all the variables of its shell. These are read by vLLM or by what it runs on.
_ITS_VARIABLES = re.compile(
    r"""( VLLM | CUDA | HIP | ROCR | HF | HUGGING_FACE | TRANSFORMERS | TOKENIZERS | TIKTOKEN | NCCL | GLOO | UCX | NIXL
        | NVSHMEM | PYTORCH | TORCH\w*? | TRITON | FLASHINFER | DG | OMP | RAY | LMCACHE | OTEL | AWS | RUNAI )_\w+
    | (HTTPS?|NO)_PROXY | LD_(LIBRARY_PATH|PRELOAD) | PYTHON(HASHSEED|PATH)""",
    re.VERBOSE | re.IGNORECASE,
)
_OF_AN_IMAGE = ("LD_LIBRARY_PATH", "LD_PRELOAD", "PYTHONPATH", "CUDA_VERSION", "CUDA_HOME", "CUDA_VISIBLE_DEVICES")


def _own_words(words: Sequence[str]) -> Sequence[str] | None:
    """None unless this is the server's own process. A shell or a `docker run` that started it has its words too."""
    begin = options_begin(words)
    if begin is None or not _PYTHON.fullmatch(words[0]) or sum(not w.startswith("-") for w in words[1:begin]) > 2:
        return None
    return words[begin:]


def _the_only_one() -> psutil.Process:
    found = [each for each in psutil.process_iter(["cmdline", "ppid"]) if _own_words(each.info["cmdline"] or ())]
    servers = [each for each in found if each.info["ppid"] not in {other.pid for other in found}]
    if not servers:
        raise UserError("No vLLM server is running on this machine. Start it first, or give its line after '--'.")
    if len(servers) > 1:
        ids = ", ".join(str(each.pid) for each in servers)
        raise UserError(f"Several vLLM servers are running: {ids}. Choose one, as in --running {servers[0].pid}.")
    return servers[0]


def running_line(pid: int | None) -> Line:
    try:
        process = psutil.Process(pid) if pid else _the_only_one()
        if (words := _own_words(process.cmdline())) is None:
            raise UserError(f"Process {pid} is no 'vllm serve'. Leave the number out, and init finds the server.")
        variables, folder, root = process.environ(), process.cwd(), f"/proc/{process.pid}/root"
        is_isolated = not os.path.samefile(f"/proc/{process.pid}/ns/net", "/proc/self/ns/net")
        in_a_container = not os.path.samefile(root, "/")
    except (psutil.AccessDenied, PermissionError):
        raise UserError(
            "The server's variables, which may hold its key, can't be read. Run this as its user or as root."
        ) from None
    except (psutil.NoSuchProcess, FileNotFoundError):
        raise UserError("That process is not running. Leave the number out, and init finds the server.") from None
    kept = {name: literal(value) for name, value in variables.items() if _ITS_VARIABLES.fullmatch(name)}
    notes = [f"Read from process {process.pid}. Of its variables, 'env' has those that vLLM and its libraries read."]
    if in_a_container:
        kept = {name: value for name, value in kept.items() if name not in _OF_AN_IMAGE}
        notes.append(
            "It runs in a container, so check each path, and set CUDA_VISIBLE_DEVICES under 'env' if it had only some "
            "GPUs. Given its 'docker run' line, init would map its volumes and GPUs."
        )
    return Line(list(map(literal, words)), kept, notes, folder, is_isolated=is_isolated, root=root * in_a_container)
