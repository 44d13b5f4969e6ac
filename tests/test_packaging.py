"""The layout of the source, and what a wheel holds of it."""

import os
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [
    path
    for folder in ("cases", "models", "scripts", "solvers")
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts
]


def run(*command, folder):
    # Only the wheel's own folder may hold the package.
    environment = os.environ | {"PYTHONPATH": str(folder / "site")}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_from_the_source_archive_holds_every_file_and_solves_a_case(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", ".", ROOT, folder=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")  # without flags, build makes it from the archive
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {f"eciopf/{path.relative_to(ROOT).as_posix()}" for path in SOURCES}

    install = "-m", "pip", "install", "--no-deps", "--no-index", "--no-compile", "--target", "site"
    run(sys.executable, *install, wheel, folder=tmp_path)
    where = "import eciopf.scripts.main as main; print(main.__file__)"
    assert Path(run(sys.executable, "-c", where, folder=tmp_path).strip()).is_relative_to(tmp_path)
    command = next((tmp_path / "site" / "bin").glob("eciopf*"))
    assert "576.892" in run(command, "solve", "case30", folder=tmp_path)  # as MATPOWER finds


def test_every_folder_of_modules_is_a_small_package_that_says_what_it_is_for():
    for folder, count in Counter(path.parent for path in SOURCES if path.suffix == ".py").items():
        assert count <= 18, folder
        assert (folder / "__init__.py").read_text(encoding="utf-8").startswith('"""'), folder
