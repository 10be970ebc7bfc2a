"""What a `docker run` line gives vLLM: its variables, GPUs and volumes, as this machine has them."""

import csv
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePosixPath

from fbserve.errors import UserError
from fbserve.init.command import left_open

_SWITCHES = "detach interactive tty rm init privileged read-only publish-all quiet replace no-healthcheck sig-proxy"
_SHORT = {"d": "detach", "i": "interactive", "t": "tty", "P": "publish-all", "q": "quiet"}
_SHORT |= {"e": "env", "p": "publish", "v": "volume", "w": "workdir", "u": "user", "m": "memory", "l": "label"}
_CARRIED = ("env", "publish", "volume", "mount", "gpus", "workdir", "network", "net", "entrypoint")
# Where the image keeps each cache, under its user's home.
_CACHES = {
    "HF_HOME": ".cache/huggingface",
    "HF_HUB_CACHE": ".cache/huggingface/hub",
    "VLLM_CACHE_ROOT": ".cache/vllm",
}
_PATH = re.compile(r"(?<![^\s\"'=,\[])/[^\s\"',\]]*")


class Container:
    """`words` follow `docker run`. Those after the image are left in `command`."""

    def __init__(self, words: Sequence[str], exported: dict[str, str]) -> None:
        self.options: dict[str, list[str]] = defaultdict(list)
        self.notes: list[str] = []
        rest = list(words)
        while rest and rest[0].startswith("-"):
            self._take_option(rest)
        if not rest:
            raise UserError("The 'docker run' line names no image. Give the whole line.")
        self.command = [*self.options["entrypoint"][-1:], *rest[1:]]
        self._mounts = dict(filter(None, map(self._mount, self.options["volume"] + self.options["mount"])))
        pairs = (each.partition("=") for each in self.options["env"])
        self.variables = {n: value if equals else exported.get(n, left_open(n)) for n, equals, value in pairs}
        dropped = [f"--{name[:40]}" for name, values in self.options.items() if values and name not in _CARRIED]
        self.notes.append(
            f"Dropped the container{' and its ' if dropped else ''}{', '.join(dropped)}. fbserve starts the vLLM that "
            f"is installed beside it, and not that of {rest[0].rpartition('/')[2][:60]}."
        )

    def _take_option(self, rest: list[str]) -> None:
        word = rest.pop(0)
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            takes_the_next = not equals and name not in _SWITCHES.split()
            self.options[name].append("".join(rest[:1]) if takes_the_next else value)
        else:
            letters = word[1:].lstrip("ditPq")
            for letter in word[1 : len(word) - len(letters)]:
                self.options[_SHORT[letter]].append("")
            takes_the_next = len(letters) == 1
            if letters:
                value = "".join(rest[:1]) if takes_the_next else letters[1:].removeprefix("=")
                self.options[_SHORT.get(letters[0], letters[0])].append(value)
        del rest[:takes_the_next]

    def _mount(self, text: str) -> tuple[PurePosixPath, str] | None:
        """Its place inside, and its source."""
        fields = dict(part.partition("=")[::2] for part in text.split(","))
        target = fields.get("target") or fields.get("dst") or fields.get("destination")
        source = fields.get("source") or fields.get("src") or ""
        if not target:
            source, target, *_ = [*re.split(r":(?!-)", text), ""]
        if target and re.match(r"[/.~$]", source):
            return PurePosixPath(target), source.rstrip("/")
        self.notes.append(f"Dropped the volume {(source or target)[:60]}, which is no folder of this machine.")
        return None

    def _outside(self, path: str) -> str | None:
        inside = PurePosixPath(path)
        mount = next((each for each in (inside, *inside.parents) if each in self._mounts), None)
        return None if mount is None else "/".join([self._mounts[mount], *inside.relative_to(mount).parts])

    def with_outside_paths(self, text: str, name: str) -> str:
        """`name` is that of the option or the variable."""

        def outside(found: re.Match[str]) -> str:
            if (path := self._outside(found[0])) is None:
                self.notes.append(f"A path in {name} is inside the container, on no volume. Check that it exists here.")
            return path or found[0]

        workdir = "".join(self.options["workdir"][-1:])
        if workdir and text.startswith(("./", "../")):
            text = str(PurePosixPath(workdir, text))
        return _PATH.sub(outside, text)

    def environment(self, variables: dict[str, str]) -> dict[str, str]:
        """For vLLM on this machine, from the `variables` that it had inside."""
        found = {name: self.with_outside_paths(value, name) for name, value in variables.items()}
        for name, folder in _CACHES.items():
            path = self._outside(f"/root/{folder}")
            usual = [f"{home}/{folder}" for home in ("~", left_open("HOME"))] + [f"{found.get('HF_HOME')}/hub"]
            if path and path not in usual and not (name.startswith("HF") and "HF_HOME" in variables):
                found.setdefault(name, path)
        if gpus := self._gpus(found.pop("NVIDIA_VISIBLE_DEVICES", "")):
            # Inside, the container's GPUs are numbered from zero.
            chosen = found.get("CUDA_VISIBLE_DEVICES", "").split(",")
            if all(each.isdecimal() and int(each[:9]) < len(gpus) for each in chosen):
                gpus = [gpus[int(each)] for each in chosen]
            elif any(chosen):
                self.notes.append("Dropped the CUDA_VISIBLE_DEVICES inside the container for its own GPUs.")
            found["CUDA_VISIBLE_DEVICES"] = ",".join(gpus)
        return found

    def _gpus(self, visible: str) -> list[str]:
        """Empty for all."""
        devices = [each.partition("nvidia.com/gpu=")[2] for each in self.options["device"]]
        named = ",".join(filter(None, devices)) or visible
        for text in self.options["gpus"]:
            fields = ",".join(next(csv.reader([text.replace("\n", " ")]), []))
            if found := re.search(r"device=(.*?)(,\w+=|$)", fields):
                named = found[1]
            elif count := re.search(r"(?:^|count=)(\d{1,3})(,|$)", fields):
                named = ",".join(map(str, range(int(count[1]))))
            elif not fields.startswith(("all", "count=all", "driver=", "capabilities=")):
                self.notes.append("Dropped --gpus, whose value is not known. Set CUDA_VISIBLE_DEVICES under 'env'.")
        return [] if named in ("", "all") else named.split(",")
