"""`python -m benchmarks [--print] [NAME...]` runs benchmarks and writes their sections of docs/benchmarks.md."""

import argparse
import inspect
import os
import platform
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
LONG = ("kills", "faults", "soak")  # 20 minutes or more each, with make targets of their own


def section(name: str) -> str:
    module = import_module(f"benchmarks.{name}")
    title, _, method = inspect.cleandoc(module.__doc__ or "").partition("\n")
    rows = module.measure()
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    footer = f"`python -m benchmarks {name}` on {hardware()}."
    return f"## {title.rstrip('.')}\n\n{method.strip()}\n\n{table}\n\n{footer}\n"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def write(name: str, text: str) -> None:
    page = PAGE.read_text()
    block = f"<!-- {name} -->\n{text}<!-- end -->\n"
    page, found = re.subn(rf"<!-- {name} -->\n.*?<!-- end -->\n", lambda _: block, page, flags=re.DOTALL)
    PAGE.write_text(page if found else f"{page}\n{block}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all but the long runs")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    names = arguments.names or [n for n in re.findall(r"<!-- (?!end )(\w+) -->", PAGE.read_text()) if n not in LONG]
    if len(names) > 1:  # a process each, so that one's memory and caches do not touch the next
        flags = ["--print"] if arguments.print else []
        sys.exit(max(subprocess.call([sys.executable, "-m", "benchmarks", *flags, name]) for name in names))
    text = section(names[0])
    print(text)
    if not arguments.print:
        write(names[0], text)


if __name__ == "__main__":
    main()
