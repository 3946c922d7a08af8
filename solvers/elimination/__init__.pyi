from .substructuring import Elimination as Elimination
from .substructuring import most_states as most_states
from .substructuring import stationary as stationary
