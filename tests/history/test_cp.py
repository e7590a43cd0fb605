"""`storjfs cp`, as people type `cp`."""

from tests.history.desk import on_both_stores, refusal, run
from tests.support.mounts import tree_of

TREE = {"f": b"f", "sub/g": b"g"}


@on_both_stores
def test_a_dot_copies_what_is_in_a_folder(desk, monkeypatch):
    for name, content in TREE.items():
        desk.write(f"d/{name}", content)
    desk.write("e/own", b"own")
    monkeypatch.chdir(desk.path)
    run("cp", "d/.", "e")
    run("cp", "-r", "d/./", "new")
    run("cp", "-a", "d/", "e")
    assert tree_of(desk / "new") == tree_of(desk / "e/d") == TREE
    assert sorted(tree_of(desk / "e")) == ["d/f", "d/sub/g", "f", "own", "sub/g"]
    run("cp", "d/sub/.", ".")
    assert (desk / "g").read_bytes() == b"g"
    assert "is not a folder" in refusal("cp", "d/f/.", "e")
    assert "onto or into itself" in refusal("cp", "d/.", "d")


def test_several_sources_go_into_a_folder(desk, monkeypatch):
    for name in ("a", "b", "d/a"):
        desk.write(name, name.encode())
    (desk / "e").mkdir()
    monkeypatch.chdir(desk.path)
    assert "several sources need one" in refusal("cp", "a", "d", "b")
    assert "two sources are named a" in refusal("cp", "a", "d/a", "e")
    assert tree_of(desk / "e") == {}
    run("cp", "-rp", "a", "b", "d", "e")
    assert tree_of(desk / "e") == {"a": b"a", "b": b"b", "d/a": b"d/a"}
    assert "only the sources before" in refusal("cp", "a", "typo", "b", "e")
