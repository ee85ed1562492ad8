import ast
import subprocess
import sys

import pytest

from powderavg_cli.cli import main
from tests.support import COMMAND, ROOT, run

LAYERS = [
    "__main__",
    "cli",
    "study",
    "report simulate signal_table",
    "pipeline",
    "fitting scan",
    "folder",
    "averaging",
    "powder",
    "noise",
    "acquisition images models output",
    "shell",
    "series btensor limits",
    "arrays errors flags interrupts maps messages options __init__",
]
"""A part imports only from the lines below its own."""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def modules():
    paths = list((ROOT / "powderavg_cli").rglob("*.py"))
    assert paths
    return [(path.relative_to(ROOT).parts[1].removesuffix(".py"), path) for path in paths]


def test_imports_go_one_way():
    depth = {part: index for index, line in enumerate(LAYERS) for part in line.split()} | {"__version__": len(LAYERS)}
    for part, path in modules():
        for target in (name.split(".")[1] for name in imports(path) if name.startswith("powderavg_cli.")):
            assert target == part or depth[target] > depth[part], f"{path} imports {target}"


def test_series_and_models_know_arrays_only():
    for part, path in modules():
        if part in ("series", "models"):
            assert not {name.split(".")[0] for name in imports(path)} & {"click", "nibabel", "pathlib", "os", "io"}, (
                path
            )


def test_help_imports_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in loaded and not loaded & {"numpy", "scipy", "nibabel", "matplotlib", "tqdm"}


@pytest.mark.parametrize("name", main.commands)
def test_help_shows_an_example(name):
    assert f"    powderavg {name} " in run(name, "--help").stdout


def test_shell_completion():
    from click.testing import CliRunner

    words = {"_POWDERAVG_COMPLETE": "bash_complete", "COMP_WORDS": "powderavg fit --sig", "COMP_CWORD": "2"}
    assert CliRunner().invoke(main, prog_name="powderavg", env=words).stdout == "plain,--sigma\n"
