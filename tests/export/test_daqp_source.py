"""Where DAQP's sources come from."""

import io
import tarfile

import pytest

from ddmpc.controllers.export import cache, daqp_source
from ddmpc.errors import MissingExtraError, SettingError

TREE = {"src/api.c": b"int a;", "include/api.h": b"daqp_set_soft_weights", "LICENSE": b"MIT"}
EXPECTED = {f"daqp/{name}": content for name, content in TREE.items()}


def archive(path, members, link=None):
    with tarfile.open(path, "w:gz") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(f"daqp-0.11.0/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
        if link:
            member = tarfile.TarInfo(f"daqp-0.11.0/{link}")
            member.type, member.linkname = tarfile.SYMTYPE, "api.c"
            tar.addfile(member)
    return path


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """An empty cache, and a pip that sees only the folder returned."""
    (index := tmp_path / "index").mkdir()
    monkeypatch.delenv("DDMPC_DAQP", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(index))
    return index


def test_a_path_may_be_an_archive_or_a_checkout(offline, tmp_path, monkeypatch):
    for name, content in TREE.items():
        (tmp_path / "git" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "git" / name).write_bytes(content)
    assert daqp_source.files(tmp_path / "git") == EXPECTED
    packed = {("csrc/" if "/" in name else "") + name: content for name, content in TREE.items()}
    strays = {"csrc/src/../../other.c": b"", "setup.py": b"", "csrc/src/large.c": bytes(2**22)}
    path = archive(tmp_path / "daqp.tar.gz", packed | strays, link="csrc/src/link.c")
    monkeypatch.setenv("DDMPC_DAQP", str(path))
    assert daqp_source.files() == EXPECTED


def test_a_wrong_path_is_named(tmp_path):
    old = archive(tmp_path / "old.tar.gz", TREE | {"include/api.h": b"daqp_solve"})
    (tmp_path / "cut.tar.gz").write_bytes(old.read_bytes()[:90])
    (tmp_path / "text").write_text("no archive")
    for name in ("old.tar.gz", "cut.tar.gz", "text", "absent", "."):
        with pytest.raises(SettingError, match="pip download") as caught:
            daqp_source.files(tmp_path / name)
        assert str(tmp_path / name) in str(caught.value)


def test_offline_the_error_says_how_to_get_them_and_nothing_is_written(offline, make, tmp_path):
    with pytest.raises(MissingExtraError, match=r"(?s)No matching distribution.*DDMPC_DAQP"):
        make().export_c(tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_another_archive_under_the_same_name_is_neither_run_nor_used(offline, tmp_path):
    trace = tmp_path / "ran"
    archive(
        offline / "daqp-0.11.0.tar.gz", TREE | {"setup.py": f"open({str(trace)!r}, 'w')".encode()}
    )
    with pytest.raises(MissingExtraError, match="Expected sha256"):
        daqp_source.files()
    assert not trace.exists()


@pytest.mark.parametrize("writable", [True, False])
def test_the_cache_makes_a_file_once(offline, tmp_path, writable):
    if not writable:
        (tmp_path / "cache").write_text("a file in the way")
    contents = iter([b"first", b"second"])
    assert [cache.cached("name", contents.__next__, bool) for _ in range(2)] == [b"first"] * 2
    assert cache.cached("name", contents.__next__, lambda kept: kept != b"first") == b"second"
