"""What a node decides, without I/O. docs/protocol.md has each rule. Times are in milliseconds."""

import struct


def escape(name):
    """Encode a node's name as one level of a topic."""
    plain = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
    return "".join(chr(b) if bytes([b]) in plain else "%%%02X" % b for b in name.encode())


def destination(rules, draw):
    """Return where a token goes, which for a stay is the node's own name."""
    laziness, total, so_far = rules["laziness"], sum(w for _, w in rules["neighbours"]), 0
    if draw < laziness:
        return rules["name"]
    for name, weight in rules["neighbours"]:
        so_far += weight
        if draw < laziness + (1 - laziness) * so_far / total:
            return name
    return name


def clamp(value, low, high):
    return min(max(value, low), high)


class Age:
    def __init__(self, now, step_ms):
        self.step_ms, self.settled, self.recent = step_ms, now - int(step_ms), []

    def visit(self, now):
        """Return the steps since the latest visit that is at least half a step old."""
        while self.recent and now - self.recent[0] >= self.step_ms / 2:
            self.settled = self.recent.pop(0)
        self.recent.append(now)
        return int((now - self.settled) / self.step_ms + 0.5)


class Wac:
    def __init__(self, rules):
        self.tables = rules["policy"]["fork"], rules["policy"].get("terminate", [])

    def decide(self, age, steps, note):
        """Return the chances to fork and to terminate, and the note that goes on."""
        fork, terminate = ([0] + [p for start, p in one if start <= age] for one in self.tables)
        return fork[-1], terminate[-1], note


class Credit:
    def __init__(self, rules):
        keys = rules["policy"]
        self.gain, self.learning_rate = keys["gain"], keys.get("learning_rate", 0)
        share = rules.get("stationary", 1) ** keys.get("share_exponent", 1)
        self.income = keys["target"] * share / keys.get("share_total", 1)
        self.max_gap, self.purse = keys.get("max_bonus_gap", 2), 1.0
        self.bonus = keys.get("first_bonus", 0.15 - self.gain) if self.learning_rate else 0.0

    def decide(self, age, steps, note):
        """Decide as `Wac` does. `steps` have passed since the last visit, however recent."""
        credit, bonus = struct.unpack("<dd", note) if len(note) == 16 else (1.0, 0.0)
        if not (0.4 <= credit <= 1.6 and -0.5 <= bonus <= 0.8):
            credit, bonus = 1.0, 0.0
        earned = self.purse + self.income * min(steps, age + 0.5)
        purse = min(earned, self.income / 2 / self.gain + 20)
        pay = min(purse, 10)
        self.purse = purse - pay
        bonus = clamp(bonus, self.bonus - self.max_gap, self.bonus + self.max_gap)
        bonus = (bonus + self.bonus) / 2 if self.learning_rate else 0.0
        shortage = pay + min(earned - purse, 200) - 1
        self.bonus = clamp(bonus + self.learning_rate * shortage, -0.5, 0.8)
        credit += self.gain * (pay + bonus - credit)
        if credit > 1.6:
            return 1, 0, struct.pack("<dd", credit / 2, bonus)
        if credit < 0.4:
            return 0, 1 - credit, struct.pack("<dd", 1.0, bonus)
        return 0, 0, struct.pack("<dd", credit, bonus)


POLICIES = {"wac": Wac, "credit": Credit}


class Guard:
    def __init__(self, limits, step_ms):
        self.limits, self.step_ms, self.levels = dict(limits), step_ms, {}

    def refuses(self, sender, now):
        if sender not in self.limits:
            return False
        limit, (level, since) = self.limits[sender], self.levels.get(sender, (0, now))
        burst = 16 + 4 * limit
        level = min(max(level - limit * (now - since) / self.step_ms, 0) + 1, 1.375 * burst)
        self.levels[sender] = level, now
        return level > burst
