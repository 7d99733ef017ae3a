"""The plan and the rules that use it, written straight from their definitions, with no tree."""

from math import inf, sqrt

PHI = (1 + sqrt(5)) / 2


class LiteralPlan:
    """`d` is a last usable slot, as in the published rules."""

    def __init__(self, pending, t):
        self.t, self.packets = t, []
        for p in sorted(pending, key=lambda p: (-p.weight, p.expires, p.number)):
            trial = sorted([*self.packets, p])
            if all(q.expires > t + rank for rank, q in enumerate(trial)):
                self.packets = trial
        self.outside = [p for p in pending if p not in self.packets]
        full = [u for u in range(t, t + len(pending)) if len(self.due_by(u)) == u - t + 1]
        self.tight = [t - 1, *full, inf]

    def due_by(self, u):
        return [p for p in self.packets if p.expires - 1 <= u]

    def next(self, u):
        return min(slot for slot in self.tight if slot >= u)

    def prev(self, u):
        return max(slot for slot in self.tight if slot < u)

    def minwt(self, u):
        return 0 if self.next(u) == inf else min(p.weight for p in self.due_by(self.next(u)))

    def out_weight(self, p):
        floor = self.prev(p.expires - 1)
        return max((q.weight for q in self.outside if q.expires - 1 > floor), default=0)


def modified_greedy(plan, level):
    e, h = plan.packets[0].weight, max(p.weight for p in plan.packets)
    floor = 0 if PHI * e >= h else max(PHI * e, h / PHI)
    return next(p for p in plan.packets if p.weight >= floor)


def englert_westermann(plan, level, beta=1.8608058531):
    def v(p):
        return p.weight + (beta - 1) * plan.out_weight(p)

    e, m = plan.packets[0], max(plan.packets, key=v)
    return e if beta * max(e.weight, level) >= v(m) else m


RULES = {
    "plan-edf": lambda plan, level: plan.packets[0],
    "modified-greedy": modified_greedy,
    "englert-westermann": lambda plan, level: englert_westermann(plan, 0),
    "englert-westermann:memory=true": lambda plan, level: englert_westermann(
        plan, level, 1 + 1 / sqrt(2)
    ),
}
