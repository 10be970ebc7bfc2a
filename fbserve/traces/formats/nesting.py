"""How deep JSON is nested, found before a parser spends its stack or its memory on it."""

import re

import numpy as np

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_OTHER_BYTES = bytes(set(range(256)) - set(b'"[]{},'))
_STEP = np.zeros(256, np.int32)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


class Nesting:
    """Give it the pieces of a text in their order. None may end inside an escape."""

    def __init__(self) -> None:
        self._depth = self._quotes = 0
        self.shallowest: float = 0  # that a bracket or a comma of the last piece was at

    def deepest(self, piece: bytes) -> int:
        signs = np.frombuffer(_ESCAPE.sub(b"", piece).translate(None, _OTHER_BYTES), np.uint8)
        self.shallowest = np.inf
        if not len(signs):
            return self._depth
        in_text = (np.cumsum(signs == ord('"')) + self._quotes) & 1
        depths = np.cumsum(_STEP[signs] * (1 - in_text)) + self._depth
        self._depth, self._quotes = int(depths[-1]), int(in_text[-1])
        self.shallowest = depths.min(where=in_text == 0, initial=1 << 30)
        return int(depths.max())
