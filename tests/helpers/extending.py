"""The examples of docs/extending.md, which define a term and a family outside the package."""

import re
import sys
import types
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "extending.md"
BLOCKS = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)


def run(blocks=BLOCKS):
    """A module of these blocks. The first registers the term `rw1`, and does no more."""
    module = sys.modules["extending_examples"] = types.ModuleType("extending_examples")
    exec("\n".join(blocks), vars(module))
    return module
