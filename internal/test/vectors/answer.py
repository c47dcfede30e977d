"""Answers the Go tests with reader.py: a JSON list of questions in, a list of answers out."""

import ipaddress
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TypedDict

from device import Ticket, check_challenge, judge, proof_name, read_identifier, read_offer
from plaintext import Refused, Session, need
from reader import ANONYMOUS, REMEMBERED, Reader, Record, digest, key_id, read_key_file, read_record, to_base64
from restrictions import Copy, read_tags
from rows import Row, read_redis, read_sqlite
from versions import History, read_history, read_versions

IDLE_TIMEOUT = 3_600_000


class Question(TypedDict, total=False):
    key_file: str  # hex
    application: str
    now: int
    cookies: str
    anonymous: bool
    record: str  # hex
    foreign: str
    store: str  # a path
    device: bool  # judge the cookies' device, given the record
    offer: str
    identifier: str
    challenge: str
    address: str  # judge a request from there, given the records
    records: list[str]  # hex
    logout: str  # a tenant that is logged out first


def latin(data: bytes) -> str:
    return data.decode("latin-1")


def table(entries: dict[bytes, list[bytes]]) -> dict[str, list[str]]:
    return {latin(name): [latin(value) for value in values] for name, values in entries.items()}


def show_session(s: Session, material: bytes) -> dict[str, object]:
    texts = ("issuer", "subject", "subject_format", "session_index", "authn_context")
    numbers = ("created", "expires", "authenticated", "level", "idle_timeout")
    return {
        **{name: latin(getattr(s, name)) for name in texts},
        **{name: getattr(s, name) for name in numbers},
        "handle": s.handle.hex(),
        "key": key_id(material)[:8].hex(),
        "addresses": s.addresses,
        "anonymous": bool(s.flags & ANONYMOUS),
        "remembered": bool(s.flags & REMEMBERED),
        "attributes": table(s.attributes),
        "notes": table({name: values for name, values in s.notes.items() if name not in (b"v", b"renewals")}),
    }


def show_row(reader: Reader, row: Row) -> dict[str, object]:
    shown: dict[str, object] = {name: v.hex() if isinstance(v, bytes) else v for name, v in vars(row).items()}
    if not row.ended:
        s, material = reader.row(row)
        if (row.subject, row.revision) != (reader.revocation_keys(s)["subject"], s.revision):
            raise Refused("the columns disagree with the sealed value")
        shown["session"] = show_session(s, material)
    return shown


def show_ticket(reader: Reader, t: Ticket) -> dict[str, str | int]:
    shown: dict[str, str | int] = {"session_key": t.session_key.hex(), "created": t.created, "expires": t.expires}
    if t.public_key:
        shown["public_key"], shown["digest"] = t.public_key.hex(), t.device().hex()
        shown["proof_name"] = proof_name(reader.application, t.session_key)
    return shown


def show_record(r: Record) -> str:
    return f"01{r.kind:02x}{r.key.hex()}{r.mark:012x}{r.grace:012x}{r.expiry:012x}"


def show_history(s: Session) -> dict[str, object] | None:
    if b"v" not in s.notes:
        return None
    history = read_history(s)
    return asdict(history) | {"listed": [asdict(v) | {"check": v.check.hex()} for v in history.listed] or None}


def judge_request(q: Question, copy: Copy, last_use: int, history: History) -> dict[str, object]:
    s, address = copy.s, ipaddress.ip_address(q["address"])
    tags = {key.hex(): {"marks": tag.marks or None, "attribute": latin(tag.attribute)} for key, tag in read_tags(s).items()}
    shown = {"history": show_history(s), "tags": tags or None, "records": [show_record(r) for r in copy.makes()]}
    if "foreign" in q:
        need(s.notes[b"secret"] == [digest(b"reseal/1/foreign secret" + q["foreign"].encode())], "another secret")
    copy.restrict(history)
    need(not copy.revoked() and not ("logout" in q and copy.has_tag(b"tenant", q["logout"].encode())), "revoked")
    need(copy.reader.now < last_use + (s.idle_timeout or IDLE_TIMEOUT), "idle")
    need(copy.accepts(address), "address")
    copy.bind(address)
    s.notes = {name: values for name, values in s.notes.items() if name not in (b"claims", b"secret") and not name.startswith(b"#")}
    return shown | {"session": show_session(s, copy.material), "inner": {"pause": s.pause}}


def answer(q: Question) -> dict[str, object]:
    reader = Reader(read_key_file(bytes.fromhex(q["key_file"])), q["application"].encode(), q["now"])
    if "store" in q:
        path = Path(q["store"])
        rows, records = read_redis(path) if path.suffix == ".json" else read_sqlite(path)
        return {"rows": [show_row(reader, row) for row in rows], "records": [record.hex() for record in records]}
    if "offer" in q:
        return {"ticket": show_ticket(reader, read_offer(reader, q["offer"]))}
    if "identifier" in q:
        ticket = read_identifier(reader, q["identifier"])
        if "challenge" in q:
            check_challenge(reader, q["challenge"], ticket)
        return {"ticket": show_ticket(reader, ticket)}
    if "cookies" not in q:
        return {"keys": [key_id(material)[:8].hex() for material in reader.ring]}

    s, material, last_use, pause, history = reader.cookies(q["cookies"], q.get("anonymous", False))
    if "address" in q:
        records_held = [read_record(bytes.fromhex(text)) for text in q.get("records", [])]
        return judge_request(q, Copy(reader, s, material, records_held, [b"tenant"]), last_use, history)
    if "device" in q:
        record = read_record(bytes.fromhex(q["record"])) if "record" in q else None
        verdict = judge(reader, q["cookies"], s, material, record)
        return {"session": show_session(s, material), "verdict": verdict, "digest": s.device.hex()}
    if "record" in q:
        return {"covered": reader.covers(read_record(bytes.fromhex(q["record"])), s)}
    if "foreign" in q:
        session_id, handle = reader.foreign(material, q["foreign"].encode())
        return {"id": to_base64(session_id), "handle": handle.hex()}
    inner = {"flags": s.flags, "generation": s.generation, "channel": s.channel.hex(), "last_use": last_use, "pause": pause}
    marks = {"subject_marks": s.subject_marks or None, "everyone_marks": s.everyone_marks or None}
    versions = [vars(v) for v in read_versions(s)] or None
    return {"session": show_session(s, material), "inner": inner | marks, "versions": versions}


def answer_or_refusal(q: Question) -> dict[str, object]:
    try:
        return answer(q)
    except Refused as refusal:
        return {"refused": str(refusal)}


if __name__ == "__main__":
    json.dump([answer_or_refusal(q) for q in json.load(sys.stdin.buffer)], sys.stdout)
