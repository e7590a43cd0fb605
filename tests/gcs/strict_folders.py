"""What a bucket with a hierarchical namespace does besides, as documented."""

from dataclasses import dataclass, field

from tests.gcs.strict_store import Bucket, require, timestamp


def _above(name):
    return [name[: at + 1] for at, letter in enumerate(name) if letter == "/"]


@dataclass
class HierarchicalBucket(Bucket):
    folders: dict = field(default_factory=dict)  # name: when it was made
    keeps_generations: bool = True  # in a folder's rename. Google does not say.

    def store(self, name, *args, **options):
        folder, _, base = name.rpartition("/")
        require(len(base.encode()) <= 512, 400, "a long name")
        self._make(folder + "/" if "/" in name else "")
        return super().store(name, *args, **options)

    def _make(self, name):
        require(len(name.encode()) <= 512 and name.count("/") <= 50, 400, "a long or deep folder")
        for folder in _above(name):
            self.folders.setdefault(folder, self._tick())

    def _more_prefixes(self, query):
        if not ("delimiter" in query and "includeFoldersAsPrefixes" in query):
            return ()
        return [name for name in self.folders if ["", *_above(name)][-2] == query.get("prefix", "")]

    def get_folder(self, name, *_):
        require(name in self.folders, 404, "no such folder")
        return {"name": name, "createTime": timestamp(self.folders[name])}

    def make_folder(self, query, body):
        name = body["name"]
        require(name not in self.folders, 409, "the folder exists")
        require("recursive" in query or set(_above(name)[:-1]) <= self.folders.keys(), 409, "no parent")
        self._make(name)
        return self.get_folder(name)

    def delete_folder(self, name, *_):
        self.get_folder(name)
        others = (*self.live, *self.folders.keys() - {name})
        require(not any(other.startswith(name) for other in others), 409, "the folder is not empty")
        del self.folders[name]
        return {}

    def list_folders(self, query, _):
        start, end = query.get("startOffset", ""), query.get("endOffset", "\U0010ffff")
        rest = sorted(
            name
            for name in self.folders
            if name.startswith(query.get("prefix", "")) and start <= name < end
            if name > query.get("pageToken", "")
        )
        page = rest[: self.page_size]
        token = {"nextPageToken": page[-1]} if len(page) < len(rest) else {}
        return {"items": [*map(self.get_folder, page)], **token}

    def rename_folder(self, name, new_name, *_):
        self.get_folder(name)
        require(new_name not in self.folders and not new_name.startswith(name), 409, "the folder exists")
        require(set(_above(new_name)[:-1]) <= self.folders.keys(), 409, "no parent")
        for table in (self.folders, self.live):
            for old in [old for old in table if old.startswith(name)]:
                new = new_name + old.removeprefix(name)
                found = table[new] = table.pop(old)
                if table is self.live:
                    found.name, found.generation = (
                        new,
                        found.generation if self.keeps_generations else self._tick(),
                    )
        return {"name": "projects/_/buckets/b/operations/1", "done": False}

    def get_operation(self, name, *_):
        return {"name": f"projects/_/buckets/b/operations/{name}", "done": True}
