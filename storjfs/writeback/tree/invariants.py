"""What must hold of the tree between any two transactions. It reads the whole journal, so it is for tests."""

from storjfs.writeback.state.journal import Totals
from storjfs.writeback.state.row import Claim, Row
from storjfs.writeback.tree.nodes import Displaced, Entry, File, Folder, Node, Root, Vanished
from storjfs.writeback.tree.rows import row_of
from storjfs.writeback.tree.tree import Tree


def check(tree: Tree) -> None:
    store = tree.store
    assert not store.in_transaction and not store.journal.database.in_transaction
    totals, moving = Totals(store.journal.totals.commits), 0
    claimed: set[tuple[Claim, bytes]] = set()
    displaced, displacing = set(), set()
    for node in store.all_nodes():
        row = store.journal.get(node.id)
        assert row and row == node.row, "memory and the journal differ"
        assert _essence(row) == _essence(row_of(node)), "a node changed outside a transaction"
        totals = totals.replacing(None, row)
        exclusive = {claim for claim in row.claims if claim[0] not in (Claim.UPLOADING, Claim.GROUP)}
        assert not exclusive & claimed, "a key is claimed twice"
        claimed |= exclusive
        _check_place(node)
        moving += isinstance(node, Folder) and node.move is not None
        if isinstance(node, File):
            _check_file(tree, node)
            displaced |= {node} if isinstance(node.place, Displaced) else set()
            displacing |= {node.displaced} if node.displaced else set()
    assert totals == store.journal.totals and moving == tree.moving_folders
    assert displaced == displacing, "a displaced file has no way back"
    assert all(store.journal.get(row_id) for row_id in store.loaded if row_id != tree.root.id)
    _check_children(tree.root)


def _essence(row: Row) -> Row:
    """Without what writes change between two commits."""
    content = row.data.get("content")
    data = {**row.data, "content": content and {**content, "tail": None}}
    return row._replace(data=data, unsent_bytes=0)


def _check_place(node: Node) -> None:
    assert not isinstance(node.place, Vanished | Root), "only the bucket's own nodes vanish"
    assert isinstance(node, File) or node.entry, "a removed folder has no row"
    if entry := node.entry:
        assert entry.folder.id and entry.folder.is_placed, "a tracked node is cut off from the root"
        assert entry.folder.children.get(entry.slot) is node
        assert entry.slot.endswith(b"/") == isinstance(node, Folder)


def _check_file(tree: Tree, file: File) -> None:
    assert not file.displaced or file.entry
    assert [name.copy_of for name in tree.store.copies_of(file)] == [file] * len(file.copies)
    assert file.link or not (file.copies and file.entry)
    assert not file.copy_of or (file.id in file.copy_of.copies and not (file.content or file.copies))
    if content := file.content:
        assert all(map(tree.store.journal.is_kept, content.log_names)), "a spool file has no owner"
        assert content.editing or content.evicted or content.is_acknowledged or not file.entry
        assert content.editing or not content.grows


def _check_children(folder: Folder) -> None:
    for slot, node in list(folder.children.items()):
        assert node.place == Entry(folder, slot)
        if isinstance(node, Folder):
            _check_children(node)
