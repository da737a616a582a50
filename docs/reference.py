"""The API reference, from the docstrings: python -m docs.reference"""

import dataclasses
import enum
import functools
import inspect
import re
import textwrap
from pathlib import Path
from types import ModuleType

import dynmkt
from dynmkt.models import Adstock, Model, Saturation
from dynmkt.models.base.compat import ReleasedMembers
from dynmkt.models.blocks import Block

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API reference

This page is built from the docstrings by `python -m docs.reference`. With the
[command line](cli.md) and the [saved format](saving.md#the-saved-format), it is what later releases
keep working. Anything else is internal, apart from the fields of results and columns of tables.

The examples assume `import dynmkt as dm, jax, jax.numpy as jnp, numpy as np, pandas as pd`. Their
data are simulated.
"""
RELEASED = """## The members of dynmkt 0.1

These members of `Model` can still be called and overridden. Each is a field of an optional object.

| Member | Field |
|---|---|
"""
# Members that only dynmkt's own filters and samplers call.
INTERNAL = {
    "LinearGaussian": "astype check cleaned cover map_varying pattern reader schedule valid",
    "Nonlinear": "astype at check cleaned kicks move obs_noise reader schedule tangent unled valid",
    "NonlinearEngine": "belief following",
    "Observed": "log_densities signal",
    "Particles": "run",
    "Inputs": "knowing",
    "Adstock": "declared_for values size",
    "Saturation": "declared_for values",
    "Response": "power",
}


def public():
    """Each name that a user imports, and what it names."""
    top = {f"dm.{name}": getattr(dynmkt, name) for name in dynmkt.__all__}
    found = {name: value for name, value in top.items() if not isinstance(value, ModuleType)}
    for prefix, module in top.items():
        if isinstance(module, ModuleType):
            found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def _hidden_bases(kind):
    shown = list(public().values())
    return [
        b
        for b in kind.__mro__[1:]
        if b.__module__.startswith("dynmkt") and b not in shown + list(Model.__mro__)
    ]


def signature(value):
    """The arguments with their defaults, or the fields of what a call returns."""
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        return ": " + ", ".join(member.name for member in value)
    if isinstance(value, property | functools.cached_property):
        return ""
    if inspect.isclass(value) and (
        issubclass(value, Exception) or value.__module__.startswith("dynmkt.workflow")
    ):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        return ": " * bool(fields) + ", ".join(f.name for f in fields if f.name[0] != "_")
    if getattr(value, "_is_protocol", False):
        return ""
    found = inspect.signature(value.__init__ if dataclasses.is_dataclass(value) else value)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    text = str(found.replace(parameters=plain, return_annotation=found.empty))
    text = re.sub(r"<function .*? at 0x\w+>", "...", text)
    return re.sub(r"<Response\.\w+: ('\w+')>", r"\1", text).replace("<factory>", "{}")


def members(kind):
    """The documented members that a class adds. A model of the catalogue adds none."""
    catalogue = [c for base in (Model, Adstock, Saturation) for c in base.__subclasses__()]
    if not inspect.isclass(kind) or issubclass(kind, (*catalogue, Block)):
        return {}
    hidden = INTERNAL.get(kind.__name__, "").split()
    kinds = (*_hidden_bases(kind), kind) if kind in (Adstock, Saturation) else (kind,)
    own = {n: getattr(v, "method", v) for k in kinds for n, v in vars(k).items() if n[0] != "_"}
    callables = (property, functools.cached_property, staticmethod, classmethod)
    own = {n: v for n, v in own.items() if isinstance(v, callables) or inspect.isfunction(v)}
    own = {n: getattr(kind, n) if isinstance(v, callables[2:]) else v for n, v in own.items()}
    return {name: value for name, value in own.items() if value.__doc__ and name not in hidden}


def entries():
    """Each public name and member, with its signature and docstring. An alias has neither."""
    seen = {}
    for name, value in public().items():
        if (first := seen.setdefault(id(value), name)) != name:
            yield name, f" is {first}", ""
            continue
        bases = _hidden_bases(value) if inspect.isclass(value) and issubclass(value, Model) else []
        docs = [inspect.cleandoc(kind.__doc__ or "") for kind in (value, *bases)]
        yield name, signature(value), "\n\n".join(filter(None, docs))
        for own, member in members(value).items():
            yield f"{name}.{own}", signature(member), inspect.cleandoc(member.__doc__)


def markdown(doc):
    """Sections such as Args become lists, and indented equations stay as they are."""
    blocks = []
    for block in doc.split("\n\n"):
        title, _, rest = block.partition(":\n")
        if title in ("Args", "Attributes", "Raises"):
            items = re.split(r"\n(?= {4}\S)", rest)
            pairs = (" ".join(item.split()).split(": ", 1) for item in items)
            lead = "Raises " * (title == "Raises")
            block = "\n".join(f"- {lead}`{name}`: {_escaped(text)}" for name, text in pairs)
        elif title == "Returns":
            block = "**Returns:** " + _escaped(" ".join(rest.split()))
        elif title == "Example":
            block = f"```pycon\n{textwrap.dedent(rest)}\n```"
        elif not block.startswith("    "):
            block = _escaped(block)
        blocks.append(block)
    return "\n\n".join(blocks)


def _escaped(text):
    return re.sub(r"`[^`]*`|[*<]|(?<=\W)_", lambda m: "\\" * (len(m[0]) == 1) + m[0], text)


def page():
    parts, names, section = [OPENING.strip()], public(), None
    for name, arguments, doc in entries():
        if name not in names:
            parts.append(f"**`.{name.rpartition('.')[2]}{arguments}`** {markdown(doc)}")
            continue
        if section != (section := name.rpartition(".")[0]):
            parts.append(f"## {section}")
        call = f"`{name.rpartition('.')[2]}{arguments}`" * bool(arguments)
        parts += filter(None, [f"### {name}", call, markdown(doc)])
    rows = (
        f"| `{n}{signature(m)}` | {m.__doc__.split('`')[1]} |"
        for n, m in members(ReleasedMembers).items()
    )
    return "\n\n".join([*parts, RELEASED + "\n".join(rows)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
