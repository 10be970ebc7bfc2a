"""The command that starts vLLM in a shell script, which may be just one line. Nothing of the script is run."""

import os
import re

import tree_sitter_bash
from tree_sitter import Language, Node, Parser

from fbserve.errors import UserError
from fbserve.init.command import Command, left_open, starts_vllm
from fbserve.init.expansion import UNKNOWN, Variables, expand, joined

_COMPUTED = ("command_substitution", "arithmetic_expansion", "process_substitution")
_BRANCHES = ("if_statement", "elif_clause", "else_clause", "case_item", "do_group", "function_definition", "subshell")
_UNDERSTOOD = ("set", "cd", ":", "true")
_OTHER_FORMATS = re.compile(
    r"^\s*(FROM|ENTRYPOINT|services:|apiVersion:|(- )?(image|command|args):)(\s|$)", re.MULTILINE
)
NO_LINE = "That is no 'vllm serve' line. Write: fbserve init -- vllm serve MODEL [OPTIONS]"


def read_script(text: str, variables: dict[str, str] | None = None) -> Command:
    """`variables` are exported to the script."""
    if _OTHER_FORMATS.search(text):
        raise UserError("A compose file, a manifest or a Dockerfile can't be read. Give it as a 'docker run' line.")
    root = Parser(Language(tree_sitter_bash.language())).parse(re.sub(r"\\[ \t]+\n", "\\\\\n", text).encode()).root_node
    if root.has_error:
        raise UserError("The line has a quote or a bracket that is never closed. Give it as the shell would take it.")
    reader = _Reader(variables or {})
    try:
        reader.visit(root, ())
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
    def __init__(self, exported: dict[str, str]) -> None:
        self._variables: Variables = {name: [value] for name, value in exported.items()}
        self._set_within: dict[str, tuple[int, ...]] = {}  # The branches in which each was last set.
        self._exported = dict.fromkeys(exported)
        self._exports_all = self._is_redirected = False
        self._folder, self._guard = "", False
        self._commands: list[Command] = []

    def visit(self, node: Node, within: tuple[int, ...]) -> None:
        if node.type == "command":
            self._command(node, within)
        elif node.type == "variable_assignment":
            self._assign(node, within)
        elif node.type in ("declaration_command", "unset_command"):
            self._declare(node, within)
        elif node.type == "for_statement" and (name := node.child_by_field_name("variable")):
            self._variables[_source(name)] = [UNKNOWN]
        if node.type not in ("command", "variable_assignment", "declaration_command", *_COMPUTED):
            for index, child in enumerate(node.named_children):
                # What follows `a test &&` or `||` may never run.
                is_branch = child.type in _BRANCHES or (node.type == "list" and index and _tests(node))
                self.visit(child, (*within, child.id) if is_branch else within)

    def _known(self, within: tuple[int, ...]) -> Variables:
        """A variable that another branch has set may have any value."""
        for name, branches in self._set_within.items():
            if branches != within[: len(branches)]:
                self._variables[name] = [UNKNOWN]
        return self._variables

    def _value(self, node: Node, within: tuple[int, ...]) -> tuple[str, list[str]]:
        name, value = node.child_by_field_name("name"), node.child_by_field_name("value")
        assert name
        key, known = _source(name).partition("[")[0], self._known(within)
        # As in PATH=/more:$PATH, a variable that is built on itself need not be set.
        if key not in known and value and re.search(rf"\$({key}\b|\{{{key}\}})", _source(value)):
            known = known | ({key: [left_open(key, "")]} if ":" in _source(value) else {})
        if value and value.type == "array":
            words = (_source(each) for each in value.named_children if each.type != "comment")
            values = [field for word in words for field in expand(word, known)]
        else:
            values = [joined(_source(value), known) if value else ""]
        if name.type == "subscript":
            return key, [UNKNOWN]
        if node.children[1].type != "+=":
            return key, values
        before = known.get(key, [])
        return key, before + values if value and value.type == "array" else ["".join(before + values)]

    def _assign(self, node: Node, within: tuple[int, ...]) -> str:
        name, self._variables[name] = self._value(node, within)
        self._set_within[name] = within
        self._exported |= {name: None} if self._exports_all else {}
        return name

    def _declare(self, node: Node, within: tuple[int, ...]) -> None:
        keyword = node.children[0].type
        exports = keyword == "export" or bool(re.match(r"\w+\s+-\w*x", _source(node)))
        for child in node.named_children:
            name = self._assign(child, within) if child.type == "variable_assignment" else _source(child)
            if keyword == "unset":
                self._variables[name] = []
                self._exported.pop(name, None)
            elif exports and name.isidentifier():
                self._exported[name] = None
            elif exports and not name.startswith("-"):
                self._guard = True  # As in `export $(cat .env)`.

    def _command(self, node: Node, within: tuple[int, ...]) -> None:
        own = dict(self._value(each, within) for each in node.children if each.type == "variable_assignment")
        parts = [each for each in node.named_children if not each.type.endswith(("_assignment", "_redirect"))]
        parent = node.parent
        if parent and parent.type == "redirected_statement":  # The words after a redirection are the command's too.
            parts += [word for each in parent.children for word in each.children_by_field_name("destination")[1:]]
        known = self._known(within)
        words = [field for part in parts if part.type != "comment" for field in expand(_source(part), known)]
        exported = {name: known[name] for name in self._exported if name in known} | own
        command = Command(words, {name: " ".join(value) for name, value in exported.items()}, self._folder)
        self._commands.append(command)
        command.guard = "The script may give vLLM a key from elsewhere" if self._guard else None
        if parent and parent.type in ("redirected_statement", "pipeline"):
            command.notes.append("Dropped where its output went. fbserve logs to standard error.")
        if re.search(r"\$\{?[@*1-9]", _source(node)):
            command.notes.append("The script's own arguments are taken to be none. Add any under 'vllm'.")
        self._follow(words)

    def _follow(self, words: list[str]) -> None:
        match words:
            case ["cd", *_, folder]:
                self._folder = os.path.join(self._folder, folder)
            case ["set", *options] if re.search(r"(^| )[-+](\w*a\w*|o allexport)( |$)", " ".join(options)):
                self._exports_all = options[0].startswith("-")
            case ["source" | ".", path, *_] if not path.endswith(("/activate", "/conda.sh")):
                self._guard = True

    def only_one(self) -> Command:
        """Options alone, with no program, are vLLM's."""
        commands = [each for each in self._commands if each.words]
        found = [each for each in commands if starts_vllm(each.words)] or commands * (len(commands) == 1)
        if not found:
            raise UserError(NO_LINE)
        if len(found) > 1:
            raise UserError(f"The script starts vLLM in {len(found)} places, and a config is for one. Keep only that.")
        others = (each.words[0] for each in commands if each is not found[0] and each.words[0] not in _UNDERSTOOD)
        if names := list(dict.fromkeys(name[:40].replace(UNKNOWN, "…") for name in others)):
            found[0].notes.append(f"Dropped the script's other commands, and all they set: {', '.join(names[:20])}.")
        return found[0]


def _tests(node: Node) -> bool:
    return node.children[1].type == "||" or bool(re.match(r"\[|test\b|grep\b|command\b", _source(node)))
