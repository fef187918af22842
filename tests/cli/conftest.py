import json
import sys

import pytest

from plmp_gym.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and give what it prints, as data under --json."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["plmp-gym", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert ended.value.code == status, err
        assert "\x1b" not in out + err
        run.said = err
        if status:
            return err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else out

    return run
