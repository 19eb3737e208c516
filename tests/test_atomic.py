import errno
import os
import stat

import pytest

from dbcd_sklearn.atomic import atomic_write


def test_old_contents_stand_until_the_block_ends(tmp_path):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    with atomic_write(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"
    assert path.read_bytes() == b"new"
    assert os.listdir(tmp_path) == ["model"]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_an_error_leaves_no_trace(tmp_path, error):
    path = tmp_path / "model"
    path.write_bytes(b"old")
    with pytest.raises(error), atomic_write(path) as file:
        file.write(b"half")
        raise error
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["model"]


def test_modes_are_those_of_a_plain_write(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / ("m" * 255)
    plain.write_bytes(b"")
    with atomic_write(path):
        pass
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    with atomic_write(path):
        pass
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_link_is_followed(tmp_path):
    link = tmp_path / "latest"
    link.symlink_to("model")
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (tmp_path / "model").read_bytes() == b"new"


def test_a_pipe_is_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with atomic_write(pipe) as file:
        file.write(b"new")
    assert os.read(reader, 10) == b"new"
    os.close(reader)


def test_a_file_behind_a_descriptor_is_not_replaced(tmp_path, capfd):
    with open(tmp_path / "log", "wb", buffering=0) as log:
        for path, descriptor in [("/dev/stdout", 1), (f"/dev/fd/{log.fileno()}", log.fileno())]:
            os.write(descriptor, b"before ")
            with atomic_write(path) as file:
                file.write(b"new")
            os.write(descriptor, b" after")
    assert capfd.readouterr().out == (tmp_path / "log").read_text() == "before new after"


def test_errors_name_the_target(tmp_path):
    path = tmp_path / "missing" / "model"
    with pytest.raises(FileNotFoundError) as caught, atomic_write(path):
        pass
    assert caught.value.filename == str(path)
    with pytest.raises(OSError, match="No space") as caught, atomic_write(tmp_path / "model"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(tmp_path / "model")


def test_a_file_that_vanishes_meanwhile_is_not_written_in_place(tmp_path, monkeypatch):
    path, look = tmp_path / "model", os.stat

    def look_and_remove(name, **options):
        found = look(name, **options)
        if os.fspath(name) == str(path):
            os.unlink(path)
        return found

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "stat", look_and_remove)
    with atomic_write(path) as file:
        file.write(b"new")
        assert "model" not in os.listdir(tmp_path)
    monkeypatch.undo()
    assert path.read_bytes() == b"new"
