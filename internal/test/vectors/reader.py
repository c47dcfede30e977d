"""A reader of format 1 that follows docs/format.md and shares no code with Reseal."""

import base64
import binascii
import hashlib
import hmac
import re
from contextlib import suppress
from dataclasses import dataclass

from cipher import aes256_decrypt, decrypt, hkdf
from plaintext import Refused, Session, need, read_session
from rows import Row
from versions import History, Patch, apply, read_patch, renewal

SKEW = 30_000
ANONYMOUS, REMEMBERED, LOCKED, PARTIAL = 1, 2, 4, 8
OTHER_ID = "another ID's session"


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def number(data: bytes) -> int:
    return int.from_bytes(data, "big")


def to_base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def unbase64(text: str) -> bytes:
    try:
        data = base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))
    except (binascii.Error, ValueError) as error:
        raise Refused("bad base64") from error
    need(to_base64(data) == text, "bad base64")
    return data


def trim(text: str) -> str:
    return re.sub(r"^[\s\ufeff\u200b\x1a]+|[\s\ufeff\u200b\x1a]+$", "", text)


def read_key_file(data: bytes) -> list[bytes]:
    encoding = "utf-8"
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif len(data) >= 2 and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    ring: list[bytes] = []
    for line in map(trim, re.split("[\r\n]", data.decode(encoding, "replace"))):
        if line and not line.startswith("#"):
            material = base64.b64decode(trim(line.partition(":")[2].partition("#")[0]), validate=True)
            need(16 <= len(material) <= 1024, "bad key length")
            ring = [other for other in ring if other != material] + [material]
    return ring


def key_id(material: bytes) -> bytes:
    return hkdf(material, b"reseal key id v1", 16)


def leb128(n: int) -> bytes:
    return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + leb128(n >> 7)


def derive(parent: bytes, label: bytes, a: bytes, b: bytes) -> bytes:
    return digest(parent + label + leb128(len(a)) + a + b)


def flip(key: bytes, bits: int) -> bytes:
    return key[:15] + bytes([key[15] ^ bits])


@dataclass
class Record:
    kind: int
    key: bytes
    mark: int
    grace: int
    expiry: int


def read_record(data: bytes) -> Record:
    need(len(data) == 36 and data[0] == 1 and 1 <= data[1] <= 8, "bad record")
    return Record(data[1], data[2:18], number(data[18:24]), number(data[24:30]), number(data[30:]))


def cookie_name(application: bytes) -> str:
    if application == b"default":
        return "__Host-reseal"
    if re.fullmatch(rb"[A-Za-z0-9_-]{1,32}", application):
        return "__Host-reseal-" + application.decode()
    return "__Host-reseal-" + digest(application)[:4].hex()


def split_cookies(header: str) -> dict[str, list[str]]:
    jar: dict[str, list[str]] = {}
    for pair in header.split(";"):
        name, _, value = pair.strip(" \t").partition("=")
        quoted = len(value) >= 2 and value[0] == value[-1] == '"'
        jar.setdefault(name, []).append(value[1:-1] if quoted else value)
    return jar


def join_chunks(jar: dict[str, list[str]], slot: str, first: str) -> bytes:
    need(len(first) >= 22 and first[0] in "123456789", "bad first chunk")
    text, tag = first[1:], first[17:21]
    for i in range(1, int(first[0])):
        pieces = [value[4:] for value in jar.get(f"{slot}{i}", []) if value.startswith(tag) and len(value) >= 5]
        need(bool(pieces), "missing chunk")
        text += pieces[0]
    return unbase64(text)


@dataclass
class Reader:
    ring: list[bytes]
    application: bytes
    now: int

    def subkey(self, material: bytes, algorithm: bytes, purpose: bytes) -> bytes:
        framed = b"".join(b"%d:%s" % (len(s), s) for s in (self.application, purpose))
        return hkdf(material, b"reseal subkey v1:reseal/1/" + algorithm + b"/" + framed, 32)

    def unseal(self, value: bytes, purpose: bytes, binding: bytes = b"") -> tuple[bytes, int, bytes]:
        """Returns the plaintext of a sealed value, its expiry, and the key that opened it."""
        need(len(value) >= 51 and value[0] == 1, "bad sealed value")
        candidates = [material for material in self.ring if key_id(material)[:4] == value[1:5]]
        need(bool(candidates), "unknown key")
        for material in candidates:
            subkey = self.subkey(material, b"xchacha20poly1305", purpose)
            plaintext = decrypt(subkey, value[11:35], value[35:], value[:11] + binding)
            if plaintext is not None:
                return plaintext, number(value[5:11]), material
        raise Refused("not authentic")

    def open(self, value: bytes, purpose: bytes) -> tuple[Session, bytes]:
        """Returns the session in a sealed value, and the key that opened it."""
        plaintext, expiry, material = self.unseal(value, purpose)
        need(self.now < expiry, "expired")
        return read_session(plaintext, expiry), material

    def patches(self, texts: list[str], s: Session, material: bytes) -> list[Patch]:
        """Returns those of the patch cookies that are the session's."""
        binding = s.handle + s.created.to_bytes(6, "big") + leb128(len(s.issuer)) + s.issuer + s.subject
        found = []
        for text in texts:
            with suppress(Refused):
                plaintext, expiry, key = self.unseal(unbase64(text), b"reseal patch", binding)
                if key == material and self.now < expiry + SKEW:
                    found.append(read_patch(plaintext))
        return found

    def activity(self, text: str, material: bytes, session_id: bytes) -> tuple[int, int]:
        """Returns the last use and the pause of an activity cookie, or zeros."""
        try:
            data = unbase64(text)
        except Refused:
            return 0, 0
        subkey = self.subkey(material, b"hmac-sha256", b"reseal activity")
        tag = hmac.digest(subkey, data[:11] + session_id, "sha256")[:16]
        if not hmac.compare_digest(tag, data[11:]) or data[0] != 1 or number(data[1:7]) > self.now + SKEW:
            return 0, 0
        return number(data[1:7]), number(data[7:11]) * 1000

    def session_id(self, text: str) -> bytes:
        """Returns the ID in an ID cookie, plain or masked."""
        data = unbase64(text)
        if len(data) != 24:
            return data
        for material in self.ring:
            if key_id(material)[:8] == data[:8]:
                return aes256_decrypt(self.subkey(material, b"aes-256", b"reseal device id"), data[8:])
        raise Refused("unknown key")

    def cookies(self, header: str, anonymous: bool) -> tuple[Session, bytes, int, int, History]:
        """Returns the session of a Cookie header, its key, its last use, its pause and its versions."""
        jar = split_cookies(header)
        name = cookie_name(self.application) + ".pre" * anonymous
        heads = [(name + "." + slot, first, False) for slot in "ab" for first in jar.get(f"{name}.{slot}0", [])]
        heads += [(name + "." + spare[:1], spare[8:], True) for spare in jar.get(name + ".s", [])]
        patches = [text for key, texts in jar.items() if re.fullmatch(re.escape(name) + r"\.w[\w-]{4}", key) for text in texts]
        refusal = Refused("no session")
        for text in jar.get(name, []):
            for slot, first, is_spare in heads:
                if is_spare and str(refusal) != OTHER_ID:
                    continue
                try:
                    session_id = self.session_id(text)
                    s, material = self.open(join_chunks(jar, slot, first), b"reseal recovery")
                    need(s.id_hash == digest(b"reseal/1/id" + session_id), OTHER_ID)
                    need(bool(s.flags & ANONYMOUS) == anonymous, "wrong name for the anonymous flag")
                except Refused as error:
                    refusal = error
                    continue
                history = apply(s, self.patches(patches, s, material), SKEW)
                use, pause = max(self.activity(value, material, session_id) for value in jar.get(slot + "t", [""]))
                return s, material, max(use, s.written), max(pause, s.pause), history
        raise refusal

    def row(self, row: Row) -> tuple[Session, bytes]:
        """Returns the session of a row, and its key."""
        need(not row.ended, "ended")
        s, material = self.open(row.sealed, b"reseal store")
        need(s.id_hash == row.id, "another ID's row")
        if not s.flags & PARTIAL:
            note = b"".join(s.notes.pop(b"id", []))
            need(len(note) == 17 and digest(b"reseal/1/id" + note[:16]) == row.id, "bad note id")
        return s, material

    def foreign(self, material: bytes, name: bytes) -> tuple[bytes, bytes]:
        """Returns the ID and the handle of a session taken over from another system."""
        subkey = self.subkey(material, b"hmac-sha256", b"reseal foreign id")
        return hmac.digest(subkey, name, "sha256")[:16], digest(b"reseal/1/foreign handle" + name)

    def revocation_keys(self, s: Session) -> dict[str, bytes]:
        everyone = derive(bytes(16), b"A", b"reseal/1/revocation", self.application)
        subject = derive(everyone, b"S", s.issuer, s.subject)
        found = {"everyone": everyone, "subject": subject, "session": derive(subject, b"H", b"", s.handle)}
        if s.session_index:
            found["index"] = derive(everyone, b"I", s.issuer, s.session_index)
            found["subject-index"] = derive(subject, b"X", b"", s.session_index)
        return found

    def covers(self, r: Record, s: Session) -> bool:
        """Reports whether the record ends, revokes or locks the session."""
        key = self.revocation_keys(s)
        if r.kind <= 3:
            return r.key == key["session"]
        if r.kind == 5 and r.key == flip(key["session"], 1):
            return s.generation - renewal(s)[0] <= r.mark
        if r.kind <= 5:
            in_grace = s.generation == r.mark and self.now < r.grace
            return r.key == key["session"] and s.generation <= r.mark and not in_grace
        if r.kind == 6:
            return r.key in (key["session"], key.get("index"), key.get("subject-index"))
        keys = (key["subject"], flip(key["subject"], 2)) if r.kind == 7 else (key["everyone"],)
        known = s.subject_marks if r.kind == 7 else s.everyone_marks
        return r.key in keys and s.created <= r.mark and r.mark + r.grace not in known
