"""Write reference.md from the docstrings, or with --check, fail if it is out of date."""

import enum
import inspect
import re
import sys
from pathlib import Path

import nsbundle as nsb

PAGE = Path(__file__).with_name("reference.md")
RESULTS = {
    "Certificate",
    "Design",
    "GoalResult",
    "History",
    "Multipliers",
    "Multistart",
    "OptaxState",
    "PeakGain",
    "Problem",
    "Run",
    "Solution",
    "SolverState",
    "Stats",
    "Status",
}
"""Classes that users receive rather than build, whose constructors are not shown."""


def signature(thing):
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def prose(thing):
    """A docstring, with its Args and Attributes as lists."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes):$", r"\1:\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {4,}", "  ", text, flags=re.MULTILINE)


def entry(name, thing):
    lines = [f"### `{name}`"]
    if name not in RESULTS:
        lines.append(f"`{name}{signature(thing)}`")
    lines.append(prose(thing))
    if inspect.isclass(thing) and not issubclass(thing, enum.Enum):
        for key, member in vars(thing).items():
            member = getattr(thing, key, None) if not key.startswith("_") else None
            if isinstance(member, property) and member.__doc__:
                lines.append(f"**`.{key}`** {prose(member)}")
            elif inspect.isfunction(member) and member.__doc__:
                lines.append(f"**`.{key}{signature(member)}`** {prose(member)}")
    return "\n\n".join(lines)


def page():
    parts = ["# Reference", "`python docs/make_reference.py` writes this page from the docstrings."]
    for module in (nsb, nsb.control, nsb.plot, nsb.problems):
        parts.append(f"## `{module.__name__}`")
        named = [(name, getattr(module, name)) for name in module.__all__]
        named.sort(key=lambda pair: (inspect.isclass(pair[1]), pair[0]))
        parts += [entry(name, thing) for name, thing in named if not inspect.ismodule(thing)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page())
    elif PAGE.read_text() != page():
        sys.exit("docs/reference.md is out of date: run python docs/make_reference.py")
