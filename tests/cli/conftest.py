import json

import pytest

from tsm_jax.cli.app import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})
    (tmp_path / "small.csv").write_text("date,[bold]x,1y,5y\n2001-01,a,3,4\n2001-02,b,,4.5\n")

    def run(command, code=0):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        captured = capsys.readouterr()
        assert stop.value.code == code, captured.err
        return json.loads(captured.out) if "--json" in command and code < 2 else captured

    return run
