"""What counts as a secret, in a variable or an option. It is hidden from output, and `init` never writes it."""

import re

_NAME = re.compile(
    r"(^|[_.-])(token|key|secret|pass(word|wd)?|credentials?|auth|headers|dsn)([_.-]|$)|(token|key|secret|password)$",
    re.IGNORECASE,
)
_OF_A_TOKENIZER = re.compile(r"(^|[_.])(eos|bos|pad|unk|sep|cls|mask|start|end|stop|from|image|prefill)_token")
_LOGIN = re.compile(r"://[^/\s]*@")


def is_secret(name: str, value: str = "") -> bool:
    return bool(_NAME.search(_OF_A_TOKENIZER.sub("", name)) or _LOGIN.search(value))
