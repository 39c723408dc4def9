"""The MicroPython node as a command, whole or with one planted bug."""

import shlex
import shutil
import sys
from pathlib import Path

from tests.support.tools import ROOT, require

SOURCE = ROOT / "deploy/micropython"
DAEMON = f"{shlex.quote(sys.executable)} -m node_daemon {{config}}"

BUGS = {
    "strips payloads": ("payloads", 'payload = token.get("payload", b"")', 'payload = b""'),
    "drops notes": ("notes", "return fork[-1], terminate[-1], note", "return fork[-1], terminate[-1], b''"),
    "takes the first neighbour": ("neighbours", "so_far += weight", "so_far += total"),
    "ignores weights": ("neighbours", "so_far += weight", "so_far += total / 3"),
    "never stays": ("neighbours", 'rules["laziness"], sum', "0, sum"),
    "moves copies alike": ("neighbours", "[[one, destination(self.rules, uniform())] for one in ids]", "[[one, to] for to in [destination(self.rules, uniform())] for one in ids]"),
    "cuts the age off": ("ages", "/ self.step_ms + 0.5)", "/ self.step_ms)"),
    "lets every visit reset the age": ("ages", ">= self.step_ms / 2", ">= 0"),
    "forks an age late": ("odds", "start <= age", "start < age"),
    "draws again to terminate": ("odds", "draw < fork + terminate", "uniform() < terminate"),
    "spares too many at a trap": ("traps", "draw < self.trap", "draw < self.trap / 2"),
    "regenerates at a trap": ("traps", "self.age and self.trap is None and", "self.age and"),
    "does not hold": ("holds", "(self.now + int(self.step_ms), to", "(self.now, to"),
    "holds for two steps": ("holds", "(self.now + int(self.step_ms), to", "(self.now + int(2 * self.step_ms), to"),
    "takes a visit twice": ("duplicates", 'token["visit"] <= self.seen', 'token["visit"] < self.seen'),
    "takes another run's tokens": ("garbage", ' or message["run"] != self.broker["run"]', ""),
    "takes a retained token": ("garbage", " and not first & 1", ""),
    "dies of garbage": ("garbage", "ValueError, TypeError, KeyError", "TypeError, KeyError"),
    "repeats no report": ("reconnect", "for report in self.unconfirmed:", "for report in []:"),
    "gives copies the wrong origin": ("ids", "new_id(FORK)", "new_id(INITIAL)"),
    "keeps the visit's number": ("visits", 'token["visit"] + 1', 'token["visit"]'),
    "rounds ids to doubles": ("ids", '{"token": body["token"],', '{"token": int(float(body["token"])),'),
    "counts no deaths": ("reports", "if outcome in DEEDS:", 'if outcome == "fork":'),
    "does not encode names": ("topics", 'to, self.name), self.envelope(token)', 'to) + "/" + self.name, self.envelope(token)'),
    "does not retain its presence": ("session", "self.envelope(presence), True", "self.envelope(presence)"),
    "does not wait for begin": ("begin", "elif not commands:", "else:"),
    "regenerates early": ("regeneration", 'self.timing.get("regenerate_after_slots")', '(self.timing.get("regenerate_after_slots") or 0) * 0.6'),
    "keeps its boot": ("restart", "binascii.hexlify(os.urandom(8)).decode()", '"one"'),
    "does not halve the credit": ("credit", '"<dd", credit / 2', '"<dd", credit'),
    "gambles the wrong way": ("credit", "return 0, 1 - credit", "return 0, credit"),
    "pays by the age": ("credit", "min(steps, age + 0.5)", "age"),
    "lets nothing spill": ("credit", "min(earned - purse, 200)", "0"),
    "has a wider guard": ("guard", "16 + 4 * limit", "20 + 4 * limit"),
    "has no cap on the guard": ("guard", "1.375 * burst", "999"),
    "ignores the prefix": ("topics", 'self.broker.get("topic_prefix", "srrw")', '"srrw"'),
    "ignores its senders": ("walks", 'rules.get("senders") or ', ""),
    "begins again": ("begin", "self.age or self.begin()", "self.begin()"),
    "ignores the bonus gap": ("credit", 'keys.get("max_bonus_gap", 2)', "2"),
    "takes a first bonus of 0 for none": ("credit", 'keys.get("first_bonus", 0.15 - self.gain)', '(keys.get("first_bonus") or 0.15 - self.gain)'),
    "takes a trap of 0 for none": ("traps", 'rules["trap_probability"]', 'rules["trap_probability"] or None'),
    "sends no envelope": ("messages", "self.name), self.envelope(token))", "self.name), json.dumps(token))"),
    "offers a fault that it lacks": ("faults", '"offers": OFFERS', '"allows_faults": True, "offers": ["trap"]'),
}  # fmt: skip
"""By name: the rule that it breaks, and the text that it replaces with another."""


def micropython():
    return [require(shutil.which("micropython"), "micropython"), "-X", "heapsize=100k"]


def board(bug=None):
    """With a bug, the changed node is written to the working folder."""
    folder = SOURCE
    if bug:
        folder, (_, old, new) = Path(bug).absolute(), BUGS[bug]
        texts = {path.name: path.read_text() for path in SOURCE.glob("*.py")}
        assert sum(text.count(old) for text in texts.values()) == 1
        folder.mkdir()
        for name, text in texts.items():
            (folder / name).write_text(text.replace(old, new))
    return shlex.join([*micropython(), str(folder / "main.py"), "{config}"])
