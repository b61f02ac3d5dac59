"""A reader who follows a page from top to bottom, in the current folder."""

import itertools
import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

from tests.manual import files, shell
from tests.manual.pages import ROOT
from tsm_jax.cli.app import main

_WRITES = {"--out", "--export", "--plot", "--tables"}


class Reader:
    def __init__(self, page):
        self.page = page
        self.names = {"__name__": __name__}
        self.commands = {
            "tsm": self.tsm,
            "python": self.python,
            "pip": self.pip,
            "make": self.make,
            "sbatch": self.sbatch,
        }

    def follow(self, block):
        if block.file_name:
            Path(block.file_name).write_text(block.text)
            for name in re.findall(r'^data = "(.+)"', block.text, re.MULTILINE):
                self.supply(name)
        elif block.language == "python":
            for name in re.findall(r'(?<!# or tsm\.)read_\w+\(\s*"([^"]+)"', block.text):
                self.supply(name)
            exec(compile("\n" * block.line + block.text, self.page, "exec"), self.names)
        elif block.language == "sh":
            print(shell.run(block.text, self.commands))
        elif block.language == "bat":
            self.windows(block.text)

    def supply(self, name):
        if os.path.exists(name):
            return
        if name == "fit":
            fit = "tsm fit habitat yields.csv --preset anchored --out fit"
            shell.run(fit, self.commands)
        elif (content := files.content(name, self.page)) is not None:
            Path(name).write_bytes(content)

    def tsm(self, arguments):
        if arguments[:2] == ["data", "download"]:
            files.real("the publishers' files")  # The server's thread could not skip the test.
        for before, argument in itertools.pairwise(arguments):
            if before not in _WRITES:
                self.supply(argument.partition(":")[0])
        main(arguments)

    def python(self, arguments):
        match arguments:
            case ["-m", "tsm_jax", *rest]:
                self.tsm(rest)
            case ["-m", "pip", *rest]:
                self.pip(rest)
            case _:
                command = [sys.executable, *arguments]
                done = subprocess.run(command, env=os.environ, stdout=subprocess.PIPE, text=True)
                print(done.stdout, end="")
                sys.exit(done.returncode)

    def pip(self, arguments):
        """Check that the command installs this package, with extras that it has."""
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        verb, *wanted = [word for word in arguments if not word.startswith("-")]
        assert verb == "install"
        assert wanted
        for requirement in wanted:
            ours = re.match(r"(\.|\S*tsm[_-]jax[^\s\[]*)(\[(?P<extras>.*?)\])?( ?@|$)", requirement)
            assert ours, f"{requirement} is not this package"
            for extra in re.findall(r"[\w-]+", ours["extras"] or ""):
                assert extra in project["optional-dependencies"], f"There is no extra {extra}"

    def make(self, arguments):
        """Have make print the target's recipe, and run the `tsm` commands in it."""
        command = ["make", "--dry-run", "--directory", ROOT, *arguments]
        path = {"PATH": os.environ["PATH"]}  # Without the flags of a make that runs these tests.
        recipe = subprocess.check_output(command, env=path, text=True)
        makefile = (ROOT / "Makefile").read_text()
        for variable in re.findall(r"(?:^|\0)(\w+)=", "\0".join(arguments)):
            assert f"$({variable})" in makefile, f"The Makefile does not use {variable}"
        Path(".venv/bin").mkdir(parents=True, exist_ok=True)
        Path(".venv/bin/activate").touch()  # The tests' own environment is already active.
        for line in re.findall(r"^\.venv/bin/(tsm .*)", recipe, re.MULTILINE):
            print(shell.run(line, self.commands))

    def sbatch(self, arguments):
        """Run the tasks of a job array one after another, with the variables that Slurm sets."""
        script = Path(arguments[-1]).read_text()
        first, last = map(int, re.search(r"#SBATCH --array=(\d+)-(\d+)", script).groups())
        for task in range(first, last + 1):
            slurm = {"SLURM_ARRAY_TASK_ID": task, "SLURM_ARRAY_TASK_COUNT": last - first + 1}
            with mock.patch.dict(os.environ, {name: str(n) for name, n in slurm.items()}):
                print(shell.run(script, self.commands))

    def windows(self, script):
        """Check the extras, and have `tsm` parse its arguments without acting on them."""
        for line in script.splitlines():
            words = [word.strip('"') for word in shlex.split(line, posix=False)]
            assert words[:3] in (["py", "-m", "pip"], ["py", "-m", "tsm_jax"]), line
            shell.run(shlex.join(["python", *words[1:], "--help"]), self.commands)
