"""The grammars of models and of properties, for Lark."""

FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log")

# From the weakest operator to the strongest. Chains are flat, so that they can be long. Where the
# grammar is ambiguous the longest match is taken, as in PRISM: so !a=b is !(a=b), wherever it is.
_EXPRESSIONS = rf"""
?expr: implies | implies "?" expr ":" expr -> choice
?implies: iff | iff "=>" implies
?iff: either ("<=>" either)*
?either: both ("|" both)*
?both: equality ("&" equality)*
?equality: relation ((EQ | NE) relation)*
?relation: sum ((LT | LE | GT | GE) sum)*
?sum: product ((PLUS | MINUS) product)*
?product: power ((STAR | SLASH) power)*
?power: signed | signed "^" power
?signed: atom | MINUS signed -> negative | "!" equality -> complement
?atom: NUMBER -> number
    | (TRUE | FALSE) -> truth
    | NAME -> name
    | FUNCTION "(" expr ("," expr)* ")" -> call
    | "func" "(" NAME ("," expr)+ ")" -> call

constant: "const" [INT | DOUBLE | BOOL | RATE | PROB] NAME ["=" expr] ";"
    | (RATE | PROB) NAME ["=" expr] ";"
formula: "formula" NAME "=" expr ";"
label: "label" STRING "=" expr ";"

EQ: "="
NE: "!="
LT: "<"
LE: "<="
GT: ">"
GE: ">="
PLUS: "+"
MINUS: "-"
STAR: "*"
SLASH: "/"
TRUE: "true"
FALSE: "false"
INT: "int"
DOUBLE: "double"
BOOL: "bool"
RATE: "rate"
PROB: "prob"
FUNCTION.2: /({"|".join(FUNCTIONS)})(?=\s*\()/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
NUMBER: /([0-9]*\.[0-9]+|[0-9]+(\.(?!\.))?)([eE][+-]?[0-9]+)?/
STRING: /"[^"\n]*"/
%ignore /\s+/
"""

MODEL = rf"""{_EXPRESSIONS}
%extend atom: "(" expr ")"
start: (time | constant | formula | label | shared | module | copy | rewards | init | system)*
!time: "ctmc" | "stochastic" | "dtmc" | "probabilistic"
shared: "global" variable
module: "module" NAME (variable | command)* "endmodule"
copy: "module" NAME "=" NAME "[" [renaming ("," renaming)*] "]" "endmodule"
renaming: NAME "=" NAME
variable: NAME ":" (bounds | INT | BOOL) ["init" expr] ";"
bounds: "[" expr ".." expr "]"
command: "[" [NAME] "]" expr "->" (sure | weighted ("+" weighted)*) ";"
sure: changes | expr
weighted: expr ":" (changes | TRUE)
changes: change ("&" change)*
change: "(" PRIMED "=" expr ")"
rewards: "rewards" [STRING] (in_state | on_action)* "endrewards"
in_state: expr ":" expr ";"
on_action: "[" [NAME] "]" expr ":" expr ";"
init: "init" expr "endinit"

system: "system" STRING? apart "endsystem"
?apart: in_step (_APART in_step)*
?in_step: sharing (_IN_STEP sharing)*
?sharing: process ("|" "[" actions "]" "|" process)*
?process: NAME -> member
    | STRING -> subsystem
    | "(" apart ")"
    | process "/" "{{" actions "}}" -> hiding
    | process "{{" relabelling ("," relabelling)* "}}" -> relabelled
actions: NAME ("," NAME)*
relabelling: NAME "<-" NAME

_APART.3: /\|\s*\|\s*\|/
_IN_STEP.2: /\|\s*\|/
PRIMED.2: /[A-Za-z_][A-Za-z0-9_]*\s*'/
"""

# The declared terminals are words that may also be names. `property_syntax` tells which they are.
PROPERTY = rf"""{_EXPRESSIONS}
start: constant | formula | label | property
property: [NAMED] expr ";"
%extend atom: STRING -> labelled
    | "(" path ")"
    | CHANCE [EXTREME] asked "[" path [older] "]" -> chance
    | LONG_RUN [EXTREME] asked "[" expr [older] "]" -> long_run
    | REWARD [structure] [EXTREME] asked "[" earning [older] "]" -> reward
    | TIME [EXTREME] asked "[" earning [older] "]" -> duration
    | "filter" "(" (NAME | PLUS | AND | OR) "," expr ["," expr] ")" -> filter
asked: "=" "?" | (LT | LE | GT | GE) expr
structure: "{{" expr "}}"
older: "{{" expr "}}" ("{{" EXTREME "}}")*

%extend signed: TEMPORAL [window] expr -> temporal
?path: expr | expr (UNTIL | WEAK_UNTIL | RELEASE) [window] path -> temporal
window: (LT | LE | GT | GE | EQ) expr | "[" expr "," expr "]"
?earning: path
    | "C" [LE expr] -> cumulative
    | "I" "=" expr -> instantaneous
    | ("S" | "LRA") -> steady

AND: "&"
OR: "|"
UNTIL: "U"
WEAK_UNTIL: "W"
RELEASE: "R"
EXTREME: "min" | "max"
NAMED.2: /"[^"\n]*"\s*:/
%declare CHANCE LONG_RUN REWARD TIME TEMPORAL
"""
