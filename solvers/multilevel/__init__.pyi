from .adjoint import cost_solver as cost_solver
from .adjoint import hitting_times as hitting_times
from .downwind import Downwind as Downwind
from .iteration import proposals as proposals
from .iteration import rough_solution as rough_solution
