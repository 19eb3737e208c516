import pytest

from dbcd_sklearn.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def dbcd(capsys):
    """Run the command in this process, check its exit code, and return what it printed."""

    def run(arguments, code=0):
        found = main(arguments.split() if isinstance(arguments, str) else arguments)
        output = capsys.readouterr()
        assert found == code, output.err
        return output

    return run
