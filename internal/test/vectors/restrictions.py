"""The sections "Restrictions" and "Tags" of docs/format.md, on top of reader.py."""

import hashlib
import hmac
import ipaddress
from dataclasses import dataclass

from cipher import xor
from device import STEP_UP_GRACE
from plaintext import MAX_TIME, Input, Session
from reader import SKEW, Reader, Record, derive, flip, number, unbase64
from versions import History, field_check, has_grace, renewal

RENEWED = 4
IPV4, IPV6, IDLE_TIMEOUT, PAUSE, OVERWRITE = 3, 4, 5, 6, 7

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


@dataclass
class Tag:
    marks: list[int]
    attribute: bytes  # empty if the note does not name it


def read_claims(s: Session) -> dict[int, tuple[int, int]]:
    """Returns the mark and the grace of each claim, by the number of its restriction key."""
    data, claims = Input(b"".join(s.notes.get(b"claims", []))), {}
    while data.rest:
        family = data.take(1)[0]
        claims[IPV4 + family] = number(data.take(6)), number(data.take(6))
    return claims


def read_tags(s: Session) -> dict[bytes, Tag]:
    """Returns what the notes of tags hold, by tag key."""
    tags = {}
    for name, values in s.notes.items():
        if name.startswith(b"#") and name != b"#":
            data, marks = Input(values[0]), []
            while data.rest:
                marks.append(data.uint())
            tags[unbase64(name[1:].decode())] = Tag(marks, b"".join(values[1:2]))
    return tags


@dataclass
class Copy:
    """One copy of a session, on a node that has some records."""

    reader: Reader
    s: Session
    material: bytes
    records: list[Record]
    indexed: list[bytes]  # Index.Attributes

    def key(self, n: int) -> bytes:
        return flip(self.reader.revocation_keys(self.s)["session"], n)

    def find(self, key: bytes) -> Record | None:
        found = [r for r in self.records if (r.kind, r.key) == (RENEWED, key)]
        return max(found, key=lambda r: (r.mark, -r.grace), default=None)

    def address_grace(self, address: Address, bits: int) -> int:
        first = ipaddress.ip_network((address, bits), strict=False).network_address.packed
        mapped = first if address.version == 6 else bytes(10) + b"\xff\xff" + first
        if b"secret" in self.s.notes:
            return bits << 40 | number(hashlib.sha256(self.s.notes[b"secret"][0] + mapped + self.s.handle).digest()[:5])
        subkey = self.reader.subkey(self.material, b"hmac-sha256", b"reseal address")
        return bits << 40 | number(hmac.digest(subkey, mapped + self.s.handle, "sha256")[:5])

    def accepts(self, address: Address) -> bool:
        """Judges an address as a node does that counts each address as one client."""
        family = IPV4 if address.version == 4 else IPV6
        record, claim = self.find(self.key(family)), read_claims(self.s).get(family)
        if record and not (claim and claim[1] == record.grace):
            return self.address_grace(address, record.grace >> 40) == record.grace
        return all(own == address for own in map(ipaddress.ip_address, self.s.addresses) if own.version == address.version)

    def bind(self, address: Address) -> None:
        """Makes an accepted address that of its family."""
        others = [own for own in map(ipaddress.ip_address, self.s.addresses) if own.version != address.version]
        self.s.addresses = [str(own) for own in sorted([*others, address], key=lambda own: own.version)]

    def restrict(self, history: History) -> None:
        """Gives the copy the idle timeout, the pause and the deletions that the records call for."""
        s = self.s
        if idle := self.find(self.key(IDLE_TIMEOUT)):
            s.idle_timeout = min(s.idle_timeout or idle.grace, idle.grace)
        pause = self.find(self.key(PAUSE))
        if pause and pause.mark == s.generation:
            s.pause = max(s.pause, MAX_TIME - pause.grace)
        for name in list(s.attributes):
            overwrite = self.find(xor(self.key(OVERWRITE), bytes(4) + field_check(b"a", name, b"") + bytes(6)))
            if overwrite and s.generation >= overwrite.mark:
                stamp = history.stamp(b"a", name, b"", True)
                if stamp.order == 0 or 0 < stamp.epoch <= overwrite.mark:
                    del s.attributes[name]

    def tags(self) -> dict[bytes, Tag]:
        everyone = self.reader.revocation_keys(self.s)["everyone"]
        values = [(name, value) for name in self.indexed for value in self.s.attributes.get(name, [])]
        return {derive(everyone, b"T", name, value): Tag([], name) for name, value in values} | read_tags(self.s)

    def revoked(self) -> bool:
        tags = self.tags()
        for r in self.records:
            if r.kind == 8 and r.key in tags and self.s.created <= r.mark and r.mark + r.grace not in tags[r.key].marks:
                return True
        return any(self.reader.covers(r, self.s) for r in self.records)

    def has_tag(self, name: bytes, value: bytes) -> bool:
        """Reports whether the copy or a record gives the session the tag of a value."""
        tag = derive(self.reader.revocation_keys(self.s)["everyone"], b"T", name, value)
        r = self.find(xor(self.key(0), tag))
        return tag in self.tags() or r is not None and (r.mark, r.grace) == (number(tag[:6]), number(tag[6:12]))

    def makes(self) -> list[Record]:
        """Returns the records that a node without any, and without routes, makes for an unlocked, unbound copy."""
        s = self.s
        made = {self.key(family): claim for family, claim in read_claims(s).items()}
        if s.idle_timeout:
            made[self.key(IDLE_TIMEOUT)] = 0, s.idle_timeout
        if b"#" in s.notes:
            made |= {xor(self.key(0), tag): (number(tag[:6]), number(tag[6:12])) for tag in self.tags()}
        _, renewed = renewal(s)
        if renewed is not None:
            made[self.key(0)] = s.generation - 1, (s.created + renewed + STEP_UP_GRACE if has_grace(s) else 0)
        return [Record(RENEWED, key, mark, grace, s.expires + SKEW) for key, (mark, grace) in made.items()]
