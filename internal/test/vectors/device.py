"""The section "Device binding" of docs/format.md, on top of reader.py."""

import hmac
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from plaintext import Input, Refused, Session, need
from reader import SKEW, Reader, Record, cookie_name, digest, number, split_cookies, to_base64, unbase64

STEP_UP_GRACE = 10_000

Verdict = Literal["proven", "unbound", "excused", "refused"]


@dataclass
class Ticket:
    session_key: bytes
    created: int
    expires: int
    public_key: bytes  # empty in an offer

    def device(self) -> bytes:
        return digest(b"reseal/1/device" + self.session_key + self.public_key)


def proof_name(application: bytes, session_key: bytes) -> str:
    return cookie_name(application) + ".d" + to_base64(session_key[:3])


def read_proof(reader: Reader, header: str, session_key: bytes, material: bytes) -> bytes | None:
    """Returns the device digest of a request's proof."""
    start = cookie_name(reader.application) + ".d"
    subkey = reader.subkey(material, b"hmac-sha256", b"reseal device proof")
    for name, values in split_cookies(header).items():
        for text in values if name[:-4] == start else []:
            with suppress(Refused):
                data = unbase64(text)
                tag = hmac.digest(subkey, data[:23] + session_key, "sha256")[:16]
                if hmac.compare_digest(tag, data[23:]) and data[0] == 1 and reader.now < number(data[1:7]):
                    return data[7:23]
    return None


def judge(reader: Reader, header: str, s: Session, material: bytes, record: Record | None) -> Verdict:
    """Judges a request with one ID, as a node does that has no copy of the session."""
    session_key = reader.revocation_keys(s)["session"]
    if record and (record.kind, record.key) != (4, session_key[:15] + bytes([session_key[15] ^ 2])):
        record = None
    masked = len(split_cookies(header)[cookie_name(reader.application)][0]) == 32
    if proof := read_proof(reader, header, session_key, material):
        has_mark = not record or record.mark == number(proof[:6])
        if s.device and (not record or record.mark == number(s.device[:6])):
            return "proven" if proof == s.device else "refused"
        return "proven" if has_mark else "refused"
    if masked:
        return "refused"
    if not s.device and not record:
        return "unbound"
    return "excused" if reader.now < max(record.grace if record else 0, s.created + STEP_UP_GRACE) else "refused"


def unseal(reader: Reader, value: bytes, purpose: bytes, binding: bytes) -> bytes:
    plaintext, expiry, _ = reader.unseal(value, b"reseal device " + purpose, binding)
    need(reader.now < expiry + SKEW, "expired")
    return plaintext


def read_ticket(plaintext: bytes) -> Ticket:
    data = Input(plaintext)
    return Ticket(data.take(16), number(data.take(6)), number(data.take(6)), data.rest)


def read_offer(reader: Reader, text: str) -> Ticket:
    return read_ticket(unseal(reader, unbase64(text), b"offer", b""))


def read_identifier(reader: Reader, text: str) -> Ticket:
    data = unbase64(text)
    return read_ticket(unseal(reader, data[6:], b"identifier", data[:6]))


def check_challenge(reader: Reader, text: str, identified: Ticket) -> None:
    need(not unseal(reader, unbase64(text), b"challenge", identified.device()), "a challenge with content")
