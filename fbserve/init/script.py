"""The command that starts vLLM in a plain shell script, which may be just one line. Nothing of the script is run."""

import os
import re

import tree_sitter_bash
from tree_sitter import Language, Node, Parser

from fbserve.errors import UserError
from fbserve.init.command import USE_RUNNING, Command, left_open, starts_vllm
from fbserve.init.expansion import UNKNOWN, Variables, expand, joined

_COMPUTED = ("command_substitution", "arithmetic_expansion", "process_substitution")
_SEQUENCES = ("program", "redirected_statement", "pipeline", "list")
_SET_VARIABLES = re.compile(
    r"(source|\.|eval|read|mapfile|readarray|getopts|let|printf -v|set( \S+)* (-\w*a\w*|allexport|--))( |$)"
)
_OTHER_FORMATS = re.compile(r"^\s*(FROM\s|ENTRYPOINT\s|(- )?[\w.-]+:(\s|$))", re.MULTILINE)


def read_script(text: str, variables: dict[str, str] | None = None) -> Command:
    """`variables` are exported to the script."""
    if _OTHER_FORMATS.match(re.sub(r"(?m)^\s*(#.*|---|ARG .*)$", "", text)):
        raise UserError(
            f"A compose file, a manifest or a Dockerfile can't be read. Give a 'docker run' line, {USE_RUNNING}"
        )
    root = Parser(Language(tree_sitter_bash.language())).parse(re.sub(r"\\[ \t]+\n", "\\\\\n", text).encode()).root_node
    if root.has_error:
        raise UserError("The line has a quote or a bracket that is never closed. Give it as the shell would take it.")
    reader = _Reader(variables or {})
    try:
        reader.visit(root)
    except RecursionError:
        raise UserError("The script is nested too deeply. Give only vLLM's own line.") from None
    return reader.only_one()


def _source(node: Node) -> str:
    """Its text, with a mark in place of all that would run."""
    if node.type in _COMPUTED:
        return UNKNOWN
    text, done, pieces = node.text or b"", 0, []
    for child in node.children:
        pieces += [text[done : child.start_byte - node.start_byte].decode(), _source(child)]
        done = child.end_byte - node.start_byte
    return "".join([*pieces, text[done:].decode()])


class _Reader:
    """It reads assignments, exports and commands that follow each other, and looks into no branch, loop or function."""

    def __init__(self, exported: dict[str, str]) -> None:
        self._variables: Variables = {name: [value] for name, value in exported.items()}
        self._exported, self._folder = list(exported), ""
        self._unread: list[str] = []  # The first words of statements that may have set any variable.
        self._commands: list[Command] = []

    def visit(self, node: Node, may_not_run: bool = False) -> None:
        if node.type in _SEQUENCES:
            for index, child in enumerate(node.named_children):
                self.visit(child, may_not_run or (node.type == "list" and index > 0))
        elif node.type == "command":
            self._command(node)
        elif node.type == "variable_assignment" and not may_not_run:
            self._variables |= self._assigned(node)
        elif re.match(r"export( +\w+(=|\b))", _source(node)) and not may_not_run:
            for child in node.named_children:
                self._variables |= self._assigned(child) if child.type == "variable_assignment" else {}
                self._exported.append(_source(child).partition("=")[0])
        elif not node.type.endswith(("comment", "_redirect", "test_command")):
            self._pass_over(_source(node))

    def _pass_over(self, text: str) -> None:
        """Any variable that it names without a $ may have any value afterwards."""
        self._unread.append(re.split(r"[\s=]", text)[0][:40].replace(UNKNOWN, "…"))
        self._variables |= {name: [UNKNOWN] for name in re.findall(r"(?<![\w${])[A-Za-z_]\w*", text)}

    def _assigned(self, node: Node) -> Variables:
        name, operator, *value = node.children
        key, known, text = _source(name), self._variables, "".join(map(_source, value))
        if key not in known and ":" in text and re.search(rf"\$\{{?{key}\b(?!:-)", text):
            known = known | {key: [left_open(key, "")]}  # As in PATH=/more:$PATH, it need not be set.
        before = known.get(key, []) if operator.type == "+=" else []
        if value and value[0].type == "array":
            words = (_source(each) for each in value[0].named_children if each.type != "comment")
            return {key: before + [field for word in words for field in expand(word, known)]}
        return {key.partition("[")[0]: [UNKNOWN] if "[" in key else ["".join([*before, joined(text, known)])]}

    def _command(self, node: Node) -> None:
        parent, known = node.parent, self._variables
        exported = {name: known[name] for name in self._exported if name in known}
        for each in node.children:
            exported |= self._assigned(each) if each.type == "variable_assignment" else {}
        parts = [part for part in node.named_children if not part.type.endswith(("ment", "_redirect"))]
        if parent and parent.type == "redirected_statement":  # The words after a redirection are the command's too.
            parts += [word for each in parent.children for word in each.children_by_field_name("destination")[1:]]
        fields = [(text := _source(part), expand(text, known)) for part in parts]
        words = [word for _, own in fields for word in own]
        command = Command(words, {name: " ".join(value) for name, value in exported.items()}, self._folder)
        command.unknown = [_named(text) for text, own in fields[1:] if UNKNOWN in "".join(own)]
        command.doubts = [f"what the script's '{first}' sets" for first in self._unread]
        command.doubts += ["the script's arguments"] * bool(re.search(r"\$\{?[@*1-9]", _source(node)))
        command.guard = "The script may give vLLM a key from elsewhere" if self._unread else None
        if parent and parent.type in ("redirected_statement", "pipeline"):
            command.notes.append("Dropped where its output went. fbserve logs to standard error.")
        self._commands.append(command)
        if words[:1] == ["cd"]:
            self._folder = os.path.join(self._folder, words[-1])
        elif _SET_VARIABLES.match(" ".join(words)) and not words[-1].endswith(("/activate", "/conda.sh")):
            self._pass_over(_source(node))

    def only_one(self) -> Command:
        """Options alone, with no program, are vLLM's."""
        commands = [each for each in self._commands if each.words]
        found = [each for each in commands if starts_vllm(each.words)] or commands * (
            len(commands) == 1 and not self._unread
        )
        if not found:
            raise UserError(
                f"The script has no 'vllm serve' line outside a branch or a function. Give one, {USE_RUNNING}"
            )
        if len(found) > 1:
            raise UserError(f"The script names vLLM's command in {len(found)} places. Keep only one, {USE_RUNNING}")
        others = (each.words[0] for each in commands if each is not found[0] and each.words[0] not in ("set", "cd"))
        if names := list(dict.fromkeys(name[:40].replace(UNKNOWN, "…") for name in others)):
            found[0].notes.append(f"Dropped the script's other commands, and all they set: {', '.join(names[:20])}.")
        return found[0]


def _named(word: str) -> str:
    """Only its variables, since its text may hold a key."""
    return ", ".join(f"${name}" for name in re.findall(r"\$\{?(\w+)", word)) or "$(…)"
