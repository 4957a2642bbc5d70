"""Run the Python blocks of the guides, each guide in its own process and scratch folder.

Each `output` block must agree with what the Python block before it prints. A picture that a guide shows as
`figures/NAME.png` must be saved by its code as `NAME.png`. `--refresh` rewrites the blocks and copies the pictures
here. The prose around them is yours to read again.
"""

import argparse
import contextlib
import difflib
import io
import re
import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path

BLOCK = re.compile(r"^```(python|output)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"\]\(figures/([\w.-]+\.png)\)")
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?)")
RELATIVE = Decimal("0.01")
NEGLIGIBLE = Decimal("1e-5")  # the optimiser stops at any gain below this


def close(shown: str, printed: str) -> bool:
    """Whether two numbers are within 1%, or one unit of the last digit, or are both negligible."""
    a, b = (Decimal(text.replace(",", "")) for text in (shown, printed))
    unit = Decimal(10) ** min(int(x.as_tuple().exponent) for x in (a, b))
    return abs(a - b) <= max(RELATIVE * abs(a), unit) or max(abs(a), abs(b)) < NEGLIGIBLE


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words, however spaced, and close numbers."""
    a, b = NUMBER.split(shown), NUMBER.split(printed)
    same_words = [words.split() for words in a[::2]] == [words.split() for words in b[::2]]
    return same_words and all(map(close, a[1::2], b[1::2]))


def stale_blocks(guide: Path, text: str, updated: str) -> list[str]:
    """A diff for each block of `text` that does not agree with its counterpart in `updated`."""
    diffs = []
    for old, new in zip(BLOCK.finditer(text), BLOCK.finditer(updated), strict=True):
        if not agree(old[2], new[2]):
            place = f"{guide.name}:{len(text[: old.start()].splitlines()) + 1}"
            lines = (block[2].splitlines(keepends=True) for block in (old, new))
            diffs.append("".join(difflib.unified_diff(*lines, f"{place} shows", "its code prints")))
    return diffs


def execute(guide: Path, text: str) -> str:
    """Run the blocks in one namespace. Returns the text with its output blocks brought up to date."""
    namespace, printed = {"__name__": "__main__"}, ""

    def step(block: re.Match[str]) -> str:
        nonlocal printed
        if block[1] == "output":
            return f"```output\n{printed}```"
        # Blank lines in front make a traceback name the line of the guide.
        code = compile("\n" * text.count("\n", 0, block.start(2)) + block[2], str(guide), "exec")
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(code, namespace)
        printed = "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())
        return block[0]

    return BLOCK.sub(step, text)


def shrink(source: Path, target: Path) -> None:
    """Copy a picture with a palette, which takes about a third of the room."""
    from PIL import Image

    with Image.open(source) as picture:
        small = picture.convert("RGB").quantize(256, kmeans=4)
    small.save(target, optimize=True)


def run(guide: Path, refresh: bool) -> None:
    text = guide.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        updated = execute(guide, text)
        for name in PICTURE.findall(text):
            if not Path(name).exists():
                sys.exit(f"{guide.name} shows figures/{name}, but its code saves no {name}.")
            if refresh:
                shrink(Path(name), guide.parent / "figures" / name)
    if refresh:
        guide.write_text(updated, encoding="utf-8")
    elif diffs := stale_blocks(guide, text, updated):
        sys.exit(
            "\n".join([*diffs, f"If the new output is right: python vignettes/run.py --refresh {guide}"])
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("guides", nargs="*", type=Path, help="by default, all that are in Python")
    parser.add_argument("--refresh", action="store_true", help="rewrite the pictures and the printed output")
    options = parser.parse_args()
    if len(options.guides) == 1:
        start = time.perf_counter()
        run(options.guides[0].resolve(), options.refresh)
        print(f"{options.guides[0].name}: ran in {time.perf_counter() - start:.0f} s")
        return
    texts = {path: path.read_text(encoding="utf-8") for path in sorted(Path(__file__).parent.glob("*.md"))}
    guides = options.guides or [
        p for p, text in texts.items() if "```python\n" in text and "```r\n" not in text
    ]
    command = [sys.executable, __file__, *["--refresh"] * options.refresh]
    if failed := [guide.name for guide in guides if subprocess.run([*command, str(guide)]).returncode]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
