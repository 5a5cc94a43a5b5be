"""The metrics of an export by Storm, for the tests and as the benchmarks' peer."""

import numpy as np

_WAIT = 'R{"slots"}=? [F "refresh"]'


def load(path):
    """Storm's model of a .drn or PRISM export, reduced by its own bisimulation, which makes solving free."""
    import stormpy

    wanted = f'{_WAIT}; P=? [F "slot_start"]'
    if str(path).endswith(".drn"):
        properties, model = stormpy.parse_properties(wanted), stormpy.build_model_from_drn(str(path))
    else:
        program = stormpy.parse_prism_program(str(path))
        properties = stormpy.parse_properties(wanted, program)
        model = stormpy.build_model(program, properties)
    return stormpy.transformations.perform_bisimulation(model, properties)


def long_run_mean(model, formula):
    """The value of a formula at the start of a slot, averaged over the stationary law."""
    import stormpy

    environment = stormpy.Environment()
    # Eigen's LU. The iterative solvers are no faster on the quotient, and stop near 1e-7.
    environment.solver().set_linear_equation_solver_type(stormpy.environments.EquationSolverType.EIGEN)
    environment.solver().force_exact = True
    law = stormpy.analysis.compute_steady_state_distribution(model, environment=environment)
    values = stormpy.model_checking(model, stormpy.parse_properties(formula)[0], environment=environment)
    starts = list(model.labeling.get_states("slot_start"))
    return np.average([values.get_value(s) for s in starts], weights=[law.get_value(s) for s in starts])


def average_aoi(path):
    """From the file to the answer. Storm counts a wait of 0 just after a refresh, which takes 1 off μ·N·1."""
    return 1.5 + long_run_mean(load(path), _WAIT)
