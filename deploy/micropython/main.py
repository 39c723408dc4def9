"""A free-running srrw node for MicroPython, with the policies `wac` and `credit`.

On a board it reads config.json. On the Unix port: micropython main.py CONFIG. A step is a slot.
"""

import binascii
import gc
import hashlib
import json
import os
import sys
import time

import mqtt
from rules import POLICIES, Age, Guard, destination, escape

INITIAL, FORK, REGENERATION = range(3)
DEEDS = ("fork", "regeneration", "death", "termination", "removal")
OFFERS = ("senders", "guard")
KNOWN = ("name", "neighbours", "laziness", "trap_probability", "policy", "seed", "stationary")
MAX_HELD_BYTES, TOKEN_BYTES, MAX_UNCONFIRMED_BYTES, REMEMBERED_TOKENS = 24000, 200, 8000, 100


def uniform():
    return int.from_bytes(os.urandom(3), "big") / (1 << 24)


def new_id(origin):
    return int.from_bytes(os.urandom(8), "big") >> 3 << 2 | origin


def is_count(value, limit):
    return type(value) is int and 0 <= value < limit


class Node:
    def __init__(self, config):
        self.rules, self.timing, self.broker = config["rules"], config["timing"], config["broker"]
        rules, self.step_ms = self.rules, self.timing["slot_ms"]
        self.name, self.trap = rules["name"], rules["trap_probability"]
        self.root = self.broker.get("topic_prefix", "srrw") + "/" + self.broker["run"] + "/"
        senders = rules.get("senders") or [name for name, _ in rules["neighbours"]]
        self.senders = {self.topic("token", self.name, name): name for name in senders}
        self.policy = POLICIES[rules["policy"]["name"]](rules)
        self.guard = Guard(rules.get("guard", []), self.step_ms)
        self.client, self.boot = mqtt.Client(), binascii.hexlify(os.urandom(8)).decode()
        self.now, self.ticks = 0, time.ticks_ms()
        self.age = None  # Until it has begun.
        self.last_visit = self.quiet_since = self.wait_from = 0
        self.held, self.held_bytes, self.seen, self.seen_before = [], 0, {}, {}
        self.unconfirmed, self.sequence, self.deeds = [], 0, [0] * len(DEEDS)
        self.published = self.duplicates = self.rejected = 0

    def topic(self, channel, *names):
        return self.root + "/".join([channel] + [escape(name) for name in names])

    def envelope(self, body):
        self.published += 1
        return json.dumps({"version": 1, "run": self.broker["run"], "body": body})

    def read_clock(self):
        ticks = time.ticks_ms()  # Ticks wrap round, and a board's floats are too coarse for time.
        self.now, self.ticks = self.now + time.ticks_diff(ticks, self.ticks), ticks

    def run(self):
        urls, attempts, failures = self.broker["urls"], 0, 0
        while True:
            try:
                self.connect(urls[attempts % len(urls)])
                failures = 0
                while True:
                    self.serve()
            except OSError as error:
                print("node", self.name, "is offline:", error)
                self.client.close()
                time.sleep(min(0.1 * 2**failures, 4) * (0.5 + uniform() / 2))
                attempts, failures = attempts + 1, min(failures + 1, 6)

    def connect(self, url):
        presence, topic = {"online": False, "boot": self.boot}, self.topic("presence", self.name)
        secret = mqtt.read_file(self.broker["cert_file"]) if "cert_file" in self.broker else b""
        identifier = binascii.hexlify(hashlib.sha256(topic.encode() + secret).digest())[:23]
        self.client.connect(url, self.broker, identifier.decode(), topic, self.envelope(presence))
        commands = [self.topic("command", self.name)] if self.timing.get("wait_for_begin") else []
        self.client.subscribe([self.topic("token", self.name) + "/+"] + commands)
        presence.update({"online": True, "offers": OFFERS})
        self.client.publish(topic, self.envelope(presence), True)
        self.read_clock()
        self.echoed = self.quiet_since = self.wait_from = self.now
        self.pinged = None
        for report in self.unconfirmed:
            report[0] = self.client.publish(self.topic("report", self.name), report[1])
        if self.age:  # The outage says nothing of how many tokens there are.
            self.age, self.last_visit = Age(self.now, self.step_ms), self.now
        elif not commands:
            self.begin()

    def begin(self):
        self.age, self.last_visit = Age(self.now, self.step_ms), self.now - int(self.step_ms)
        self.quiet_since = self.wait_from = self.now
        for _ in range(self.timing.get("initial_tokens", 0)):
            self.visit({"token": new_id(INITIAL), "visit": 0})

    def serve(self):
        """Wait for one packet or until something is due, and deal with it."""
        keepalive_ms = 1000 * self.broker.get("keepalive_s", 15)
        ping_at = self.echoed + keepalive_ms // 2
        if self.waiting_steps():
            ping_at = min(ping_at, self.wait_from + int(self.waiting_steps() * self.step_ms))
        due = ping_at if self.pinged is None else self.pinged + keepalive_ms
        due = min(due, self.held[0][0]) if self.held else due
        kind, content = self.client.receive(max(0, due - self.now))
        self.read_clock()
        if kind == mqtt.PUBLISH:
            self.take(*content)
        elif kind == mqtt.PUBACK:
            self.unconfirmed = [one for one in self.unconfirmed if one[0] != content]
        elif kind == mqtt.PINGRESP and self.pinged is not None:
            self.hear_echo()
        elif self.pinged is None and ping_at <= self.now:
            self.pinged = self.now
            self.client.ping()
        elif self.pinged is not None and self.pinged + keepalive_ms <= self.now:
            raise OSError("the broker does not answer")
        while self.held and self.held[0][0] <= self.now:
            self.release(*self.held.pop(0)[1:])

    def waiting_steps(self):
        return self.age and self.trap is None and self.timing.get("regenerate_after_slots")

    def hear_echo(self):
        steps, echo_ms, self.pinged = self.waiting_steps(), self.now - self.pinged, None
        self.echoed = self.now
        if steps and self.now - self.wait_from >= int(steps * self.step_ms):
            self.wait_from = self.now
            if self.now - self.quiet_since >= steps * echo_ms:
                self.deeds[1] += 1
                self.visit({"token": new_id(REGENERATION), "visit": 0})

    def take(self, topic, data):
        try:
            message = json.loads(data)
            body = message["body"]
            if message["version"] != 1 or message["run"] != self.broker["run"]:
                raise ValueError
            if topic == self.topic("command", self.name) and body["type"] == "begin":
                return self.age or self.begin()
            sender, token = self.senders[topic], {"token": body["token"], "visit": body["visit"]}
            if not (is_count(token["token"], 1 << 63) and is_count(token["visit"], 1 << 53)):
                raise ValueError
            token["note"] = binascii.a2b_base64(body.get("note", ""))
            token["payload"] = binascii.a2b_base64(body.get("payload", ""))
            if len(token["note"]) > 256 or self.held_bytes > MAX_HELD_BYTES:
                raise ValueError
        except (ValueError, TypeError, KeyError, MemoryError):
            self.rejected += 1
            return
        key = token["token"]
        if token["visit"] <= self.seen.get(key, self.seen_before.get(key, -1)):
            self.duplicates += 1
        elif self.guard.refuses(sender, self.now):
            self.remember(token)
            self.deeds[4] += 1
            self.report({"removed": [key], "refused": [[key, sender]]})
        else:
            self.visit(token, sender)

    def remember(self, token):
        if len(self.seen) >= REMEMBERED_TOKENS:
            self.seen, self.seen_before = {}, self.seen
        self.seen[token["token"]] = token["visit"]

    def visit(self, token, sender=None):
        self.remember(token)
        age = (self.age or Age(self.now, self.step_ms)).visit(self.now)
        steps, draw = (self.now - self.last_visit) / self.step_ms, uniform()
        self.last_visit = self.quiet_since = self.wait_from = self.now
        note = token.get("note", b"")
        if self.trap is not None:
            outcome = "death" if draw < self.trap else "pass"
        else:
            fork, terminate, note = self.policy.decide(age, steps, note)
            outcome = (
                "fork" if draw < fork else "termination" if draw < fork + terminate else "pass"
            )
        ids = {"pass": [token["token"]], "fork": [token["token"], new_id(FORK)]}.get(outcome, [])
        moves = [[one, destination(self.rules, uniform())] for one in ids]
        for one, to in moves:
            payload = token.get("payload", b"")
            onward = {"token": one, "visit": token["visit"] + 1, "note": note, "payload": payload}
            self.held.append((self.now + int(self.step_ms), to, onward))
            self.held_bytes += TOKEN_BYTES + len(payload)
        if outcome in DEEDS:
            self.deeds[DEEDS.index(outcome)] += 1
        visit = [self.name, token["token"], token["visit"], age, outcome, moves]
        self.report({"visits": [visit], "senders": [sender]})

    def release(self, to, token):
        self.held_bytes -= TOKEN_BYTES + len(token["payload"])
        if to == self.name:
            return self.visit(token)
        for key in ("note", "payload"):
            token[key] = binascii.b2a_base64(token[key]).decode().strip()
        self.client.publish(self.topic("token", to, self.name), self.envelope(token))

    def report(self, body):
        traffic = [self.boot, self.published + 1, self.duplicates, self.rejected, 0]
        body.update({"sequence": self.sequence, "traffic": traffic, "deeds": self.deeds})
        self.sequence += 1
        self.unconfirmed.append(report := [None, self.envelope(body)])
        while sum(len(text) for _, text in self.unconfirmed) > MAX_UNCONFIRMED_BYTES:
            self.unconfirmed.pop(0)
        report[0] = self.client.publish(self.topic("report", self.name), report[1])


def read_config(path):
    """Return the config, or exit if it asks for something that this node cannot do."""
    config = json.loads(mqtt.read_file(path))
    rules, broker = config["rules"], config["broker"]
    lacking = [key for key in rules if key not in KNOWN + OFFERS]
    lacking += [key for key in ("peers", "alpn", "proxy") if key in config or key in broker]
    lacking += [url for url in broker["urls"] if url.split(":")[0] not in ("mqtt", "mqtts")]
    lacking += [] if rules["policy"]["name"] in POLICIES else [rules["policy"]["name"]]
    lacking += [] if config["timing"]["mode"] == "free" else ["lockstep"]
    if lacking:
        print("error: this node does not have", ", ".join(lacking))
        sys.exit(2)
    for key in broker:
        if key.endswith("_file") and not broker[key].startswith("/"):
            broker[key] = path[: path.rfind("/") + 1] + broker[key]
    return config


if __name__ == "__main__":
    gc.threshold(4096)  # Collecting early keeps a small heap from falling into pieces.
    Node(read_config(sys.argv[1] if len(sys.argv) > 1 else "config.json")).run()
