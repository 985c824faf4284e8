"""MkDocs hooks that fill the reference pages from the docstrings and the commands.

A page asks for them in HTML comments, so that it still reads cleanly as plain Markdown:
`<!-- docstrings: hindcast forecast -->` and `<!-- commands: hindcast forecast -->`.
"""

import html
import inspect
import re

import typer

from gpuens.cli.main import app

PLACEHOLDER = re.compile(r"<!-- (docstrings|commands): (.*?) -->")


def on_page_markdown(markdown, **_):
    """Replace each placeholder with a section for each name in it."""
    describe = {"docstrings": "::: gpuens.{}".format, "commands": command_section}
    return PLACEHOLDER.sub(
        lambda match: "\n\n".join(map(describe[match[1]], match[2].split())), markdown
    )


def command_section(name):
    """Describe one command in Markdown: its usage, its help, and a table of its parameters."""
    command = typer.main.get_command(app).commands[name]
    arguments = [_label(p) for p in command.params if p.param_type_name == "argument"]
    has_options = len(command.params) > len(arguments)
    usage = " ".join(["gpuens", name, *arguments, "[OPTIONS]" if has_options else ""]).strip()
    lines = [f"### gpuens {name}", "", "```text", usage, "```", ""]
    lines += [html.escape(inspect.cleandoc(command.help), quote=False), ""]
    if command.params:
        lines += ["| Argument or option | Meaning |", "|---|---|"]
        lines += [f"| `{_label(p)}` | {_meaning(p)} |" for p in command.params]
    return "\n".join(lines)


def _label(parameter):
    if parameter.param_type_name == "argument":
        return (parameter.metavar or parameter.name.upper()) + (
            "..." if parameter.nargs == -1 else ""
        )
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return flags
    return f"{flags} {parameter.metavar or parameter.name.upper()}"


def _meaning(parameter):
    text = html.escape(" ".join((parameter.help or "").split()), quote=False).replace("|", "&#124;")
    text = re.sub(r"(?<![\w`-])--[a-z-]+", r"`\g<0>`", text)
    if parameter.required:
        return f"{text} Required."
    if parameter.default is None or isinstance(parameter.default, bool):
        return text
    return f"{text} Default: `{parameter.default}`."
