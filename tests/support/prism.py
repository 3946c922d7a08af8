"""PRISM models from text, and seeded random ones with their properties."""

import numpy as np

import sparsenet as sn


def model(text, **constants):
    return sn.from_dict({"kind": "prism", "source": text}, **constants)


def value(text, asked, **options):
    """The value of one property of the model with this text."""
    return sn.check(model(text), asked, **options)[0].value


def walk(kind="ctmc", top=10, up=1, down=2, start=0):
    """A birth-and-death chain; with no `top`, an unbounded one."""
    domain, room = (f"[0..{top}]", f"x<{top}") if top else ("int", "true")
    body = f"[up] {room} -> {up} : (x'=x+1); [down] x>0 -> {down} : (x'=x-1);"
    if kind == "dtmc":
        higher = f"min(x+1,{top})" if top else "x+1"
        body = f"[] true -> {up} : (x'={higher}) + {down} : (x'=max(x-1,0));"
    return f"""{kind} module m x : {domain} init {start}; {body} endmodule
        label "empty" = x=0; rewards "length" true : x; endrewards
"""


def ring(count, kind="ctmc"):
    """A token goes round so many modules, each with a variable of its own."""
    rate = "(1+mod({k},3)) : " if kind == "ctmc" else ""
    modules = (
        f"module m{k} t{k} : bool init {str(k == 0).lower()}; "
        f"[a{k}] t{k} -> {rate.format(k=k)}(t{k}'=false); "
        f"[a{(k - 1) % count}] true -> (t{k}'=true); endmodule"
        for k in range(count)
    )
    return "\n".join([kind, *modules, ""])


def coins(count, kind="dtmc"):
    """So many coins, all tossed at once. One that shows heads keeps it with probability 0.9."""
    copies = "".join(f"module c{k} = c0 [x0=x{k}] endmodule\n" for k in range(1, count))
    return f"""{kind} module c0 x0 : [0..1];
        [toss] x0=0 -> 0.7 : (x0'=0) + 0.3 : (x0'=1);
        [toss] x0=1 -> 0.1 : (x0'=0) + 0.9 : true;
        endmodule {copies}
        formula heads = {"+".join(f"x{k}" for k in range(count))};
        rewards "heads" true : heads; endrewards"""


class Random:
    """Modules with shared actions, a global variable, negative ranges and both kinds of reward."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.rng = rng
        self.is_discrete = bool(seed % 2)
        lows = rng.choice([0, 0, 1, -2], rng.integers(2, 5)).tolist()
        self.ranges = {f"v{k}": (low, low + int(rng.integers(1, 5))) for k, low in enumerate(lows)}
        self.ranges["g"] = (0, 2)
        self.actions = set()
        modules = "".join(map(self.module, list(self.ranges)[:-1]))
        on_actions = "".join(f"[{a}] {self.condition()} : 1.5;" for a in sorted(self.actions))
        self.text = (
            f"{'dtmc' if self.is_discrete else 'ctmc'}\nglobal g : [0..2] init 1;\n{modules}"
            f'label "a" = {self.condition()};\nlabel "b" = {self.test()} & {self.test()};\n'
            f'rewards "r" {self.condition()} : 2; true : g; {on_actions} endrewards\n'
        )

    def pick(self, items):
        return list(items)[self.rng.integers(len(items))]

    def test(self):
        name = self.pick(self.ranges)
        other = self.rng.integers(self.ranges[name][0], self.ranges[name][1] + 1)
        other = self.pick([other, other, self.pick(self.ranges)])
        return f"({name} {self.pick(['<', '<=', '=', '!=', '>=', '>'])} {other})"

    def condition(self):
        a = self.test()
        b = self.test()
        return self.pick([a, f"({a} | {b})", f"(!{a} | {b})", f"({a} => {b})", f"!({a} & {b})"])

    def change(self, name):
        low, high = self.ranges[name]
        other = self.pick(self.ranges)
        value = self.pick(
            [
                f"min({name}+1, {high})",
                f"max({name}-1, {low})",
                f"({self.test()} ? {low} : {high})",
                f"{low}+mod({other}+{name}+7, {high - low + 1})",
                f"max({low}, min({high}, floor({other}/2)))",
            ]
        )
        return f"({name}'={value})"

    def command(self, name):
        action = self.pick(["", "", "s", "s", "t"])
        count = int(self.rng.integers(1, 5))
        self.actions.add(action)
        if self.is_discrete:
            weights = np.diff([0, *sorted(self.rng.choice(15, count - 1, False) + 1), 16]) / 16
        else:
            weights = [self.pick([0.5, 3, "g+1", f"pow(1.5, {name})"]) for _ in range(count)]
        shared = [f" & {self.change('g')}", ""] if not action else [""]
        updates = (f"{w} : {self.change(name)}{self.pick(shared)}" for w in weights)
        return f"  [{action}] {self.condition()} -> {' + '.join(updates)};\n"

    def module(self, name):
        low, high = self.ranges[name]
        commands = "".join(self.command(name) for _ in range(self.rng.integers(2, 6)))
        step = f"  [] {name}<{high} & {self.test()} -> 1 : ({name}'={name}+1);\n"
        self.actions.add("")
        return f"module m{name}\n  {name} : [{low}..{high}];\n{commands}{step}endmodule\n"

    @property
    def properties(self):
        t, u = (2, 5) if self.is_discrete else (0.3, 1.1)
        return [
            'P=? [ "a" U "b" ]',
            f'P=? [ "a" U<={u} "b" ]',
            *[
                f'P=? [ "a" U{when} "b" ]'
                for when in (f"[{t},{u}]", f">={t}")
                if not self.is_discrete
            ],
            'P=? [ X "a" ]',
            'P=? [ G "a" ]',
            'S=? [ "b" ]',
            'P=? [ F P>0.37 [ X "b" ] ]',
            f'P=? [ P<0.83 [ F<={u} "b" ] U S>0.11 [ "a" ] ]',
            'R{"r"}=? [ S ]',
            f'R{{"r"}}=? [ I={u} ]',
            f'R{{"r"}}=? [ C<={u} ]',
            'R{"r"}=? [ F "b" ]',
            'R{"r"}=? [ C ]',
            'T=? [ F "b" ]',
        ]
