"""Makes a script from a seed. Each run draws its own mix of calls and faults, and leaves the others out."""

import random

from tests.simulation.ledger import moved
from tests.simulation.script import Script, Setup

FILES, FOLDERS = "abc", "def"
PROGRAMS = 3

ACTS = {
    "save": 6, "save_by_rename": 3, "open": 5, "use": 10, "patch": 3, "log": 2, "close": 3, "cat": 2,
    "mv": 5, "rm": 3, "mkdir": 2, "rmdir": 1, "mv_folder": 3, "cd": 3, "look": 4, "attribute": 2,
    "symlink": 1, "truncate": 1, "command": 3, "outside": 6, "race": 3,
    "pull_away": 2, "write_on_bad_disk": 2, "move_edited": 3, "ln": 6, "cp": 4,
}  # fmt: skip
FAULTS = {
    "request": 12, "outage": 1, "quota": 0.5, "frozen": 0.3, "expire": 0.5, "kill": 3, "power": 2,
    "stop": 0.5, "damage": 0.5, "disk": 8, "lasting": 1.5,
}  # fmt: skip
DAMAGED = ["journal.db", "journal.db-wal", "journal.db-wal", "spool/", "spool/", "state.json", "journal.mark"]
DAMAGED += ["state.copy.json", "listings.db-wal", "blocks/"]


def generate(seed, without=()):
    return _Author(seed, without).script()


class _Author:
    """Keeps a rough idea of the tree, so that most steps meet something."""

    def __init__(self, seed, without):
        self.random = rng = random.Random(seed)
        pick = rng.choice
        self.setup = Setup(
            seed=seed,
            mounts=pick((1, 2, 2, 2, 3)),
            versioned=pick((0, 0, 0, 1, 2)),
            checked_deletes=pick((0, 1)),
            page_size=pick((2, 3, 1000, 1000)),
            segment_size=pick((32, 64, 4096)),
            latency_ms=pick((5, 20, 20, 150)),
            cache_time=pick((1, 3, 60)),
            timeout=pick((4, 4, 12)),
            slow_disk=pick((0, 0, 1)),
            look_while_open=pick((0, 0, 1)),
            refresh=pick((0, 1)),
            unprompted=pick((0, 1)),
            write_through=int(rng.random() < 0.1),
            whole_pages=pick((0, 0, 1)),
            log_size=pick((0, 0, 150)),
            shared_size=(0, 500, 5000)[seed % 3],
            room=0 if "room" in without else pick((0, 0, 0, 0, 0, 0, 6, 16)),
        )
        if self.setup.cache_time == 60:
            self.setup = Setup(**vars(self.setup) | {"refresh": 1})
        if (self.setup.cache_time, self.setup.latency_ms) == (1, 150):  # a listing would expire as it arrives
            self.setup = Setup(**vars(self.setup) | {"cache_time": 3})
        self.acts, self.faults = self._mix(ACTS, without, 0.7), self._mix(FAULTS, without, 0.6)
        self.names = FILES[: pick((2, 3))]
        self.files, self.folders = [], [""]
        self.working, self.opened, self.recent = {}, {}, []
        self.stored = []  # by the foreign client
        self.steps = []

    def _mix(self, weights, without, share):
        allowed = {name: weight for name, weight in weights.items() if name not in without}
        mix = {
            n: w * self.random.choice((1, 1, 3)) for n, w in allowed.items() if self.random.random() < share
        }
        return mix or allowed

    def _draw(self, mix):
        return self.random.choices(list(mix), list(mix.values()))[0]

    def script(self):
        rng = self.random
        for _ in range(rng.randrange(7)):
            folder = "".join(f"/{rng.choice(FOLDERS)}" for _ in range(rng.choice((0, 0, 1, 2, 3))))
            self._put(f"{folder}/{rng.choice(self.names)}")
        mounts = "ABC"[: self.setup.mounts]
        shares = [rng.choice((1, 5)) for _ in mounts]
        fault_rate, pace = rng.choice((0.15, 0.5, 1, 1.5, 2.5)), rng.choice((0.15, 0.4, 0.7))
        for _ in range(rng.randrange(15, 70)):
            self.mount = rng.choices(mounts, shares)[0]
            self.program = f"{self.mount}{rng.randrange(PROGRAMS) + 1}"
            for _ in range(int(fault_rate + rng.random()) if self.faults else 0):
                self._fault(self._draw(self.faults))
            getattr(self, f"_{self._draw(self.acts)}")()
            pause = rng.choice((0.3, 1.05, 1.2, 2, 4)) if rng.random() < pace else rng.choice((0, 0.02, 0.1))
            if pause:
                self.steps.append(f"wait {pause}")
        return Script(self.setup, tuple(self.steps))

    def _do(self, *words):
        self.steps.append(" ".join(map(str, (self.program, *words))))

    def _count(self):
        return self.random.choice((self.random.randint(1, 12), self.random.randint(1, 60)))

    def _file(self, *, existing=True):
        """An absolute path, and the same as this program would give it."""
        rng, working = self.random, self.working.get(self.program)
        if working and rng.random() < 0.5:
            name = rng.choice(self.names)
            return f"{working}/{name}", name
        if self.recent and rng.random() < 0.4:
            path = rng.choice(self.recent[-3:])
        elif self.files and rng.random() < (0.9 if existing else 0.4):
            path = rng.choice(self.files)
        else:
            path = f"{rng.choice(self.folders)}/{rng.choice(self.names)}"
        self.recent.append(path)
        return path, path

    def _new_file(self):
        path, given = self._file(existing=False)
        self.files += [path] * (path not in self.files)
        if path == given and self.random.random() < 0.7 and (folder := path.rpartition("/")[0]):
            self._do("mkdirs", folder)
        return path, given

    def _folder(self):
        in_use = [*self.working.values(), *(path.rpartition("/")[0] for path in self.opened.values())]
        if in_use and self.random.random() < 0.5 and (folder := self.random.choice(in_use)):
            return "/".join(folder.split("/")[: self.random.randint(2, folder.count("/") + 1)])
        return self.random.choice(self.folders[1:] or [f"/{FOLDERS[0]}"])

    def _new_folder(self):
        above = self.random.choice([folder for folder in self.folders if folder.count("/") < 3])
        return f"{above}/{self.random.choice(FOLDERS)}"

    def _moved(self, old, new):
        self.files = list(
            dict.fromkeys(moved(p.encode(), old.encode(), new.encode()).decode() for p in self.files)
        )
        self.folders = list(
            dict.fromkeys(moved(p.encode(), old.encode(), new.encode()).decode() for p in self.folders)
        )

    def _gone(self, path):
        self.files = [p for p in self.files if not f"{p}/".startswith(f"{path}/")]
        self.folders = [p for p in self.folders if not f"{p}/".startswith(f"{path}/")]

    def _save(self):
        count = self.random.choice((0, *(self._count() for _ in range(6))))
        self._do("save", self._new_file()[1], count, *self.random.choice(((), (), ("fsync",))))

    def _save_by_rename(self):
        given = self._new_file()[1]
        self._do("save", f"{given}.tmp", self._count(), *self.random.choice(((), ("fsync",))))
        self._do("mv", f"{given}.tmp", given)

    def _open(self):
        mode = self.random.choice(("read", "edit", "edit", "create", "empty", "excl"))
        self.opened[self.program] = (self._file() if mode in ("read", "edit") else self._new_file())[0]
        self._do("open", self.opened[self.program], mode)
        if mode != "read" and self.random.random() < 0.6:
            self._do("write", self._count())

    def _log(self):
        self.opened[self.program], given = self._new_file()
        self._do("open", given, "log")
        self._do("write", self._count())

    def _use(self):
        rng = self.random
        if not (holders := [program for program in self.opened if program[0] == self.mount]):
            self._open()
            return
        self.program = rng.choice(holders)
        self.recent.append(self.opened[self.program])
        count, at = self._count(), rng.randrange(20)
        steps = [("write", count)] * 4 + [
            ("write", count, at),
            ("resize", at),
            ("read",),
            ("flush",),
            ("fsync",),
        ]
        self._do(*rng.choice(steps))

    def _patch(self):
        self._do("open", self._file()[1], "edit")
        self._do("write", self._count(), *self.random.choice(((), (self.random.randrange(10),))))
        self._close()

    def _close(self):
        self.opened.pop(self.program, None)
        self._do("close")

    def _cat(self):
        self._do("cat", self._file()[1])

    def _mv(self):
        (old, old_given), (new, new_given) = self._file(), self._file(existing=False)
        if new == old:
            new = new_given = f"{self.random.choice(self.folders)}/{self.random.choice(self.names)}"
        flag = self.random.choice(((), (), (), (), ("noreplace",), ("exchange",)))
        self._do("mv", old_given, new_given, *flag)
        if not flag:
            self._moved(old, new)

    def _rm(self):
        path, given = self._file()
        self._do("rm", given)
        self._gone(path)

    def _ln(self):
        old, rng = self._file()[1], self.random
        new = f"{rng.choice(self.folders)}/{rng.choice(self.names)}{rng.choice(('', 'l', 'm'))}"
        self.files += [new] * (new not in self.files)
        self.recent.append(new)
        self._do("ln", old, new)

    def _cp(self):
        old = (
            self.random.choice(self.stored) if self.stored and self.random.random() < 0.5 else self._file()[1]
        )
        self._do("cp", old, self._new_file()[1], self.random.choice((4, 1000, 1000)))

    def _mkdir(self):
        path = self._new_folder()
        self._do("mkdirs", path)
        self.folders += [path] * (path not in self.folders)

    def _rmdir(self):
        folder = self._folder()
        if self.random.random() < 0.7:
            for path in self.files:
                if path.startswith(f"{folder}/"):
                    self._do("rm", path)
            self._gone(folder)
        self._do("rmdir", folder)

    def _mv_folder(self):
        old, new = self._folder(), self._new_folder()
        if self.random.random() < 0.15:
            self._do("mv", old, self._folder(), "exchange")
            return
        self._do("mv", old, new)
        if new not in self.folders and not new.startswith(old):
            self._moved(old, new)

    def _cd(self):
        self.working[self.program] = max(self._folder(), self._folder(), key=len)
        self._do("cd", self.working[self.program])

    def _look(self):
        folder = self.random.choice([*self.folders, *self.working.values()]) or "/"
        steps = [
            ("ls", folder),
            ("stat", folder),
            ("stat", self._file()[1]),
            ("opendir", folder),
            ("readdir",),
        ]
        self._do(*self.random.choice(steps))

    def _attribute(self):
        rng = self.random
        path = self._file()[1] if rng.random() < 0.8 else self._folder()
        self._do(
            *rng.choice((("chmod", path, rng.choice((600, 640, 755))), ("note", path, rng.randrange(100))))
        )

    def _symlink(self):
        self._do("symlink", self._new_file()[1], self.random.choice((0, 3, 7)))

    def _truncate(self):
        self._do("truncate", self._file()[1], self.random.randrange(20))

    def _command(self):
        self.program = f"{self.mount}0"
        steps = [("sync",)] * 4 + [("refresh",), ("refresh", self._folder()), ("forget",), ("syncdir",)]
        self._do(*self.random.choice([*steps, ("rescue",), ("rescue", "discard")]))

    def _put(self, path):
        self.steps.append(f"out put {path} {self._count()}" + " expiring" * (self.random.random() < 0.1))
        self.files += [path] * (path not in self.files)
        self.stored.append(path)
        above = [path[:end] for end in range(1, len(path)) if path[end] == "/"]
        self.folders = list(dict.fromkeys(self.folders + above))

    def _outside(self):
        self.program, kind = (
            None,
            self.random.choice(("put", "put", "put", "rm", "mv", "mv folder", "rm folder")),
        )
        old = self._folder() if "folder" in kind else self._file(existing=kind != "put")[0]
        if kind == "put":
            self._put(old)
        elif kind.startswith("rm"):
            self.steps.append(f"out rm {old}")
            self._gone(old)
        elif not (
            new := self._new_folder() if "folder" in kind else self._file(existing=False)[0]
        ).startswith(old):
            self.steps.append(f"out mv {old} {new}")
            self._moved(old, new)

    def _pull_away(self):
        """The foreign client takes a folder from under a program, which then goes on working there."""
        rng, program = self.random, self.program
        folder = "".join(f"/{rng.choice(FOLDERS)}" for _ in range(rng.randint(1, 3)))
        self._put(f"{folder}/{rng.choice(self.names)}")
        self.working[program] = folder
        self._do("refresh")
        self._do("cd", folder)
        above = "/".join(folder.split("/")[: rng.randint(2, folder.count("/") + 1)])
        self.steps += ["wait 1.5", rng.choice((f"out rm {above}", f"out mv {above} {above}x"))]
        self._gone(above)
        self._do("refresh")
        self._do("stat", above)
        getattr(self, f"_{rng.choice(('save', 'save_by_rename', 'open', 'log', 'symlink', 'mv'))}")()

    def _write_on_bad_disk(self):
        """The disk fails an open file, for longer than a writer waits or not."""
        rng = self.random
        self._do("open", self._new_file()[1], rng.choice(("create", "empty", "log")))
        self._do("write", self._count())
        seconds = rng.choice((1, self.setup.timeout + 2))
        self.steps += ["wait 0.5", f"{self.mount} {rng.choice(('full', 'broken'))} {seconds}"]
        self._do("write", self._count())
        self.steps.append(f"wait {seconds}")
        self._close()

    def _move_edited(self):
        """A file is renamed with its edit unsent, open or not, while the foreign client is about."""
        rng = self.random
        (old, old_given), (new, new_given) = self._file(), self._file()
        self.opened[self.program] = new
        self._do("open", old_given, rng.choice(("edit", "empty")))
        self._do("write", self._count())
        if rng.random() < 0.5:
            self._close()
        self._do("mv", old_given, new_given if new != old else f"{old_given}m")
        self.steps.append(f"wait {rng.choice((0.1, 1.02, 1.1))}")
        if rng.random() < 0.5:
            self._put(old)

    def _race(self):
        requests = self.random.choice(("change", "any"))
        self.steps.append(f"{self.mount} race {requests} {self.random.randrange(4)} 0")

    def _fault(self, kind):
        rng, pick = self.random, self.random.choice
        steps = pick((0, rng.randrange(6), rng.randrange(30)))
        if kind == "request":
            what = pick(("lose", "lose", "drop", "slow", "slow", "lag", "lag", "throttle", "late"))
            words = (what, pick(("change", "change", "any")), pick((0, 0, 1, 2)), pick((0.1, 0.5, 1.5, 3)))
        elif kind in ("outage", "quota", "frozen"):
            words = (kind, pick((0.5, 2, 6)))
        elif kind == "expire":
            self.steps.append("out expire")
            return
        elif kind == "damage":
            words = (kind, steps, pick(DAMAGED), pick(("flip", "flip", "empty", "missing", "short")))
        elif kind == "disk":
            words = (pick(("ENOSPC", "EIO")), pick((0, rng.randrange(4), rng.randrange(12))))
        elif kind == "lasting":
            words = (pick(("full", "full", "crowded", "broken")), pick((0.2, 1, 6)))
        else:
            words = (kind, steps)
        if kind in ("kill", "power", "stop", "damage"):
            for held in (self.opened, self.working):
                for program in [program for program in held if program[0] == self.mount]:
                    del held[program]
        self.steps.append(" ".join(map(str, (self.mount, *words))))
