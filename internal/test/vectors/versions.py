"""The section "Versions" of docs/format.md, for reader.py."""

import hashlib
from dataclasses import dataclass, field

from plaintext import Input, Refused, Session

LOCKED = 4
RANDOM_BITS = 14


@dataclass
class Version:
    key: int
    order: int
    local: bool
    awaited: bool


@dataclass
class Stamp:
    epoch: int  # 0 if unknown
    order: int  # -1 if nothing is known

    def later_than(self, other: "Stamp") -> bool:
        if self.epoch and other.epoch and self.epoch != other.epoch:
            return self.epoch > other.epoch
        return self.order > other.order


@dataclass
class Listed:
    key: int
    check: bytes  # empty if there is none
    stamp: Stamp
    part: bool = False
    absent: bool = False
    meanwhile: Stamp | None = None


@dataclass
class History:
    """Both values of the note v."""

    unlisted: Stamp
    unlisted_local: Stamp = field(default_factory=lambda: Stamp(0, -1))
    forgotten: Stamp = field(default_factory=lambda: Stamp(0, 0))
    forgotten_local: Stamp = field(default_factory=lambda: Stamp(0, 0))
    forgotten_parts: Stamp = field(default_factory=lambda: Stamp(0, 0))
    listed: list[Listed] = field(default_factory=list)

    def stamp(self, kind: bytes, name: bytes, part: bytes, present: bool) -> Stamp:
        """Returns the stamp of the value that this copy has for a field."""
        for check in (field_check(kind, name, part), b""):
            for v in self.listed:
                if (v.key, v.check) == (field_key(kind, name, part), check):
                    return v.meanwhile or v.stamp
        forgotten = self.forgotten_parts if kind == b"p" else self.forgotten
        return forgotten if not present and forgotten.later_than(self.unlisted) else self.unlisted

    def put(self, kind: bytes, name: bytes, part: bytes, stamp: Stamp) -> None:
        self.listed.insert(0, Listed(field_key(kind, name, part), field_check(kind, name, part), stamp))


@dataclass
class Write:
    version: Version
    kind: bytes
    name: bytes
    part: bytes
    values: list[bytes] | None  # None for a deletion


@dataclass
class Patch:
    id_hash: bytes
    generation: int
    time: int
    locked: int
    idle_timeout: int
    writes: list[Write]  # those that are not awaited


def field_text(kind: bytes, name: bytes, part: bytes) -> bytes:
    return b"%s%d:%s%s" % (kind, len(name), name, part)


def field_check(kind: bytes, name: bytes, part: bytes) -> bytes:
    return hashlib.sha256(field_text(kind, name, part)).digest()[:6]


def field_key(kind: bytes, name: bytes, part: bytes) -> int:
    h = 0x811C9DC5
    for byte in field_text(kind, name, part):
        h = (h ^ byte) * 0x01000193 % 2**32
    return h


def read_version(data: Input) -> Version:
    key, n = int.from_bytes(data.take(4), "big"), data.uint()
    return Version(key, n >> 2, bool(n & 2), bool(n & 1))


def read_versions(s: Session) -> list[Version]:
    """Returns the first value of the note v: the version of the unlisted fields, and then the others."""
    data, found = Input(b"".join(s.notes.get(b"v", [])[:1])), []
    while data.rest:
        found.append(read_version(data))
    return found


def read_stamp(data: Input) -> Stamp:
    return Stamp(data.uint(), data.uint() - 1)


def read_listed(v: Version, data: Input) -> Listed:
    n = data.uint()
    check = b"" if n & 1 else data.take(6)
    meanwhile = read_stamp(data) if v.awaited else None
    return Listed(v.key, check, Stamp(n >> 3, v.order), bool(n & 4), bool(n & 2), meanwhile)


def read_history(s: Session) -> History:
    found = read_versions(s)
    if not found and s.revision >> 32 <= 1:
        return History(Stamp(0, 0))
    if not found or found[0].key != s.revision % 2**32:
        latest = max([s.written - s.created] + [v.order >> RANDOM_BITS for v in found])
        return History(Stamp(0, (latest + 1) << RANDOM_BITS))
    data = Input(b"".join(s.notes[b"v"][1:2]))
    try:
        stamps = read_stamp(data), read_stamp(data), read_stamp(data), read_stamp(data), read_stamp(data)
        return History(*stamps, [read_listed(v, data) for v in found[1:]])
    except Refused:
        return History(Stamp(0, found[0].order), listed=[Listed(v.key, b"", Stamp(0, v.order)) for v in found[1:]])


def renewal(s: Session) -> tuple[int, int | None]:
    """Returns the count of renewals, and the milliseconds from creation to the latest."""
    data = Input(b"".join(s.notes.get(b"renewals", [])))
    if not data.rest or data.uint() != s.generation:
        return 0, None
    return data.uint(), data.uint()


def has_grace(s: Session) -> bool:
    """Tells whether the ID before a known renewal may still read."""
    data = Input(b"".join(s.notes[b"renewals"]))
    for _ in range(3):
        data.uint()
    return not data.rest


def read_patch(plaintext: bytes) -> Patch:
    data = Input(plaintext)
    patch = Patch(data.take(8), data.uint(), data.uint(), data.uint(), data.uint(), [])
    while data.rest:
        version = read_version(data)
        if not version.awaited:
            kind, name, part = data.take(1), data.take(data.uint()), data.take(data.uint())
            count = data.uint()
            values = [data.take(data.uint()) for _ in range(count - 1)] if count else None
            patch.writes.append(Write(version, kind, name, part, values))
    return patch


def flash_parts(s: Session) -> list[bytes]:
    messages = s.notes.get(b"flash", [])
    return [b"%d:%s" % (messages[:i].count(message), message) for i, message in enumerate(messages)]


def has(s: Session, w: Write) -> bool:
    if w.kind == b"p":
        return w.name == b"flash" and w.part in flash_parts(s)
    return w.name in (s.attributes if w.kind == b"a" else s.notes)


def put(s: Session, w: Write) -> None:
    """Changes one field. Of the notes that have parts, it knows only flash."""
    values = w.values
    if w.kind == b"p":
        if w.name != b"flash":
            return
        parts = flash_parts(s)
        if w.values is None:
            parts = [part for part in parts if part != w.part]
        elif w.part not in parts:
            parts.append(w.part)
        values = [part.partition(b":")[2] for part in parts] or None
    table = s.attributes if w.kind == b"a" else s.notes
    if values is None:
        table.pop(w.name, None)
    else:
        table[w.name] = values


def apply(s: Session, patches: list[Patch], skew: int) -> History:
    """Joins the patches to s, and returns the versions of the result."""
    history = read_history(s)
    renewals, renewed = renewal(s)
    for patch in patches:
        if patch.locked > s.generation - renewals:
            s.flags |= LOCKED
        if patch.idle_timeout:
            s.idle_timeout = min(s.idle_timeout or patch.idle_timeout, patch.idle_timeout)
        parallel = renewed is not None and abs(patch.time - s.created - renewed) <= 60_000 + skew
        if patch.id_hash != s.id_hash[:8] and not (patch.generation + 1 == s.generation and parallel):
            continue
        for w in patch.writes:
            stamp = Stamp(patch.generation + 1, w.version.order)
            if stamp.later_than(history.stamp(w.kind, w.name, w.part, has(s, w))):
                put(s, w)
                history.put(w.kind, w.name, w.part, stamp)
    return history
